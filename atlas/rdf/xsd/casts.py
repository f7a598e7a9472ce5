"""XPath's casts between the datatypes that Atlas knows."""

from __future__ import annotations

import math
from decimal import ROUND_DOWN, Decimal

from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.arithmetic import promoted
from atlas.rdf.xsd.numbers import shortest_decimal, spell_decimal
from atlas.rdf.xsd.times import Duration, spell_moment
from atlas.rdf.xsd.values import BOOLEAN, DURATION, FLOAT, INTEGER, MOMENT, NUMERIC, STRING, Value, ValueKind


def cast(datatype: str, value: Value) -> Value | None:
    """`value` as a canonically spelled literal of `datatype`, which is one of `KINDS`."""
    kind = v.KINDS[datatype]
    if kind is STRING:
        return _to_string(value)
    if value.kind is STRING:
        return _from_text(value.data, datatype)
    if value.kind is BOOLEAN:
        value = v.integer(value.data)
    if value.kind in NUMERIC:
        if kind is BOOLEAN:
            return v.boolean(v.effective_boolean(value))
        return _to_number(value, kind, datatype) if kind in NUMERIC else None
    if value.kind is kind is MOMENT:
        source, target = v.layout(value.tag), v.layout(datatype)
        if source in (target, "dateTime") or (source == "date" and target != "time"):
            return _from_text(spell_moment(value.data, target), datatype)
    if value.kind is kind is DURATION:
        months = 0 if datatype == v.XSD_DAY_TIME else value.data.months
        seconds = Decimal(0) if datatype == v.XSD_YEAR_MONTH else value.data.seconds
        return Value(DURATION, Duration(months, seconds), datatype)
    return None


def _from_text(text: str, datatype: str) -> Value | None:
    value = v.typed(text, datatype)
    return None if value.kind is v.OPAQUE else value._replace(written=None)


def _to_string(value: Value) -> Value | None:
    if value.kind in (v.BLANK, v.TRIPLE):
        return None
    if isinstance(value.data, float):
        if not value.data:
            return v.string("-0" if math.copysign(1, value.data) < 0 else "0")
        if 1e-6 <= abs(value.data) < 1e6:
            return v.string(spell_decimal(shortest_decimal(value.data, value.kind is FLOAT)))
    return v.string(value._replace(written=None).lexical)


def _to_number(value: Value, kind: ValueKind, datatype: str) -> Value | None:
    if kind >= FLOAT:
        return v.number(kind, promoted(value, kind))
    data = value.data
    if isinstance(data, float):
        if not math.isfinite(data):
            return None
        data = Decimal(data) if kind is INTEGER else shortest_decimal(data, value.kind is FLOAT)
    if kind is INTEGER:
        return _from_text(spell_decimal(data.to_integral_value(ROUND_DOWN)), datatype)
    return v.number(kind, data)
