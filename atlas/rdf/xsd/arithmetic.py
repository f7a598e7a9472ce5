"""XPath's arithmetic on numbers, and on dates, times and durations."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_DOWN, ROUND_HALF_UP, Decimal
from functools import reduce
from typing import Any

from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import EXACT, divide_decimals, divide_doubles, to_single
from atlas.rdf.xsd.times import Duration, read_moment, spell_moment
from atlas.rdf.xsd.values import DECIMAL, DOUBLE, DURATION, FLOAT, MOMENT, NUMERIC, Value, ValueKind, number

_ON_DECIMALS: dict[str, Callable[[Decimal, Decimal], Decimal | None]] = {
    "+": EXACT.add,
    "-": EXACT.subtract,
    "*": EXACT.multiply,
    "/": divide_decimals,
}
_ON_DOUBLES = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": divide_doubles}
_ON_TIMELINE = ("dateTime", "date", "time")


def promoted(value: Value, kind: ValueKind) -> Any:
    """A number's data as that of a kind at least as wide."""
    if kind <= DECIMAL or value.kind >= FLOAT:
        return value.data
    double = float(value.data) if value.data else 0.0  # a Decimal can be -0, but no xsd:decimal is
    return double if kind is DOUBLE else to_single(double)


def calculate(symbol: str, left: Value, right: Value) -> Value | None:
    if left.kind not in NUMERIC or right.kind not in NUMERIC:
        return _calculate_time(symbol == "-", left, right) if symbol in "+-" else None
    kind = max(left.kind, right.kind)
    if kind >= FLOAT:
        return number(kind, _ON_DOUBLES[symbol](promoted(left, kind), promoted(right, kind)))
    result = _ON_DECIMALS[symbol](left.data, right.data)
    return None if result is None else number(DECIMAL if symbol == "/" else kind, result)


def total(addends: Sequence[Value]) -> Value | None:
    """The sum, taken in order after every number is promoted to the widest kind among them."""
    kinds = {addend.kind for addend in addends}
    if not kinds <= NUMERIC:
        return None
    kind = max(kinds, default=v.INTEGER)
    data = [promoted(addend, kind) for addend in addends]
    if kind <= DECIMAL:
        return number(kind, reduce(EXACT.add, data, Decimal(0)))
    return number(kind, reduce(operator.add if kind is DOUBLE else lambda a, b: to_single(a + b), data, 0.0))


def _calculate_time(subtract: bool, left: Value, right: Value) -> Value | None:
    if left.kind is DURATION and right.kind is MOMENT and not subtract:
        left, right = right, left
    if right.kind is DURATION:
        step: Duration = right.data.negated() if subtract else right.data
        if left.kind is DURATION:
            months, seconds = left.data.months + step.months, EXACT.add(left.data.seconds, step.seconds)
            if (months < 0 < seconds) or (seconds < 0 < months):
                return None
            return Value(
                DURATION, Duration(months, seconds), left.tag if left.tag == right.tag else v.XSD_DURATION
            )
        if left.kind is MOMENT and (layout := v.layout(left.tag)) in _ON_TIMELINE:
            # Writing it out drops the fields that the datatype lacks.
            moved = read_moment(spell_moment(left.data.plus(step), layout), layout)
            return None if moved is None else Value(MOMENT, moved, left.tag)
    elif subtract and left.kind is right.kind is MOMENT:
        layout = v.layout(left.tag)
        zones_agree = (left.data.zone is None) == (right.data.zone is None)
        if layout == v.layout(right.tag) and layout in _ON_TIMELINE and zones_agree:
            seconds = EXACT.subtract(left.data.instant, right.data.instant)
            return Value(DURATION, Duration(0, seconds), v.XSD_DAY_TIME)
    return None


def negate(value: Value) -> Value | None:
    if value.kind is DURATION:
        return Value(DURATION, value.data.negated(), value.tag)
    if value.kind not in NUMERIC:
        return None
    return number(value.kind, -value.data if value.kind >= FLOAT else value.data.copy_negate())


def affirm(value: Value) -> Value | None:
    if value.kind is DURATION:
        return value
    return number(value.kind, value.data) if value.kind in NUMERIC else None


def absolute(value: Value) -> Value | None:
    if value.kind not in NUMERIC:
        return None
    return number(value.kind, abs(value.data) if value.kind >= FLOAT else value.data.copy_abs())


def ceiling(value: Value) -> Value | None:
    return _whole(value, ROUND_CEILING, ROUND_CEILING)


def floor(value: Value) -> Value | None:
    return _whole(value, ROUND_FLOOR, ROUND_FLOOR)


def nearest(value: Value) -> Value | None:
    """Round to a whole number, with halves going towards positive infinity."""
    return _whole(value, ROUND_HALF_DOWN, ROUND_HALF_UP)


def _whole(value: Value, below_zero: str, above_zero: str) -> Value | None:
    if value.kind not in NUMERIC:
        return None
    if value.kind >= FLOAT and not math.isfinite(value.data):
        return number(value.kind, value.data)
    whole = Decimal(value.data).to_integral_value(below_zero if value.data < 0 else above_zero)
    return number(value.kind, float(whole) if value.kind >= FLOAT else whole)
