"""A term with its meaning, read from canonical text and written back."""

from __future__ import annotations

import re
from decimal import Decimal
from enum import IntEnum
from typing import Any, NamedTuple

from atlas.rdf.terms import XSD, XSD_STRING, Term, iri, literal, split_literal, split_triple, tagged_datatype
from atlas.rdf.xsd import numbers, times


class ValueKind(IntEnum):
    """The families of values. The numeric ones are in the order in which they are promoted."""

    BLANK = 1
    IRI = 2
    INTEGER = 3
    DECIMAL = 4
    FLOAT = 5
    DOUBLE = 6
    BOOLEAN = 7
    MOMENT = 8
    DURATION = 9
    STRING = 10
    TAGGED = 11
    OPAQUE = 12  # of an unknown datatype, or ill-typed
    TRIPLE = 13  # its data is its canonical text


# Reading a member from an enum class costs several times as much as reading a global.
BLANK, IRI, INTEGER, DECIMAL, FLOAT, DOUBLE, BOOLEAN, *_OTHERS = ValueKind
MOMENT, DURATION, STRING, TAGGED, OPAQUE, TRIPLE = _OTHERS

NUMERIC = frozenset({INTEGER, DECIMAL, FLOAT, DOUBLE})
TEXTUAL = frozenset({STRING, TAGGED})

XSD_BOOLEAN, XSD_INTEGER, XSD_DECIMAL = XSD + "boolean", XSD + "integer", XSD + "decimal"
XSD_FLOAT, XSD_DOUBLE = XSD + "float", XSD + "double"
XSD_DATE_TIME, XSD_DATE, XSD_TIME = XSD + "dateTime", XSD + "date", XSD + "time"
XSD_DATE_TIME_STAMP = XSD + "dateTimeStamp"
XSD_DURATION, XSD_DAY_TIME, XSD_YEAR_MONTH = (
    XSD + "duration",
    XSD + "dayTimeDuration",
    XSD + "yearMonthDuration",
)

_NUMBER_TYPES = {INTEGER: XSD_INTEGER, DECIMAL: XSD_DECIMAL, FLOAT: XSD_FLOAT, DOUBLE: XSD_DOUBLE}
KINDS: dict[str, ValueKind] = {
    XSD_STRING: STRING,
    XSD_BOOLEAN: BOOLEAN,
    **{datatype: kind for kind, datatype in _NUMBER_TYPES.items()},
    **dict.fromkeys(numbers.INTEGER_RANGES, INTEGER),
    **dict.fromkeys([XSD_DATE_TIME_STAMP, *(XSD + name for name in times.LAYOUTS)], MOMENT),
    **dict.fromkeys([XSD_DURATION, XSD_DAY_TIME, XSD_YEAR_MONTH], DURATION),
}

_INTEGER = re.compile(numbers.INTEGER_FORM).fullmatch
_DECIMAL = re.compile(numbers.DECIMAL_FORM).fullmatch
_DOUBLE = re.compile(numbers.DOUBLE_FORM).fullmatch
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}


class Value(NamedTuple):
    """A term with its meaning.

    `data` is a str, bool, Decimal, float, Moment or Duration, by `kind`.

    `tag` is the language of a tagged string, and the datatype of any other literal. `written` is the lexical
    form where one was given; a computed value is spelled canonically when asked.
    """

    kind: ValueKind
    data: Any
    tag: str = ""
    written: str | None = None

    @property
    def lexical(self) -> str:
        kind, data = self.kind, self.data
        if self.written is not None:
            return self.written
        if isinstance(data, str):
            return data
        if kind is BOOLEAN:
            return "true" if data else "false"
        if kind is MOMENT:
            return times.spell_moment(data, layout(self.tag))
        if kind is DURATION:
            return times.spell_duration(data, layout(self.tag))
        return numbers.spell_decimal(data) if kind <= DECIMAL else numbers.spell_double(data, kind is FLOAT)

    @property
    def datatype(self) -> str:
        return tagged_datatype(self.tag) if self.kind is TAGGED else self.tag

    @property
    def term(self) -> Term:
        if self.kind <= IRI:
            return iri(self.data) if self.kind is IRI else f"_:{self.data}"
        if self.kind is TAGGED:
            return literal(self.data, language=self.tag)
        return self.data if self.kind is TRIPLE else literal(self.lexical, self.tag)

    @property
    def is_literal(self) -> bool:
        return IRI < self.kind < TRIPLE

    @property
    def parts(self) -> list[Value]:
        """The subject, the predicate and the object of a triple term."""
        return list(map(value_of, split_triple(self.data)))


TRUE, FALSE = Value(BOOLEAN, True, XSD_BOOLEAN), Value(BOOLEAN, False, XSD_BOOLEAN)


def boolean(truth: bool | None) -> Value | None:
    return None if truth is None else TRUE if truth else FALSE


def string(text: str) -> Value:
    return Value(STRING, text, XSD_STRING)


def integer(whole: int) -> Value:
    return Value(INTEGER, Decimal(whole), XSD_INTEGER)


def number(kind: ValueKind, data: Any) -> Value:
    return Value(kind, numbers.to_single(data) if kind is FLOAT else data, _NUMBER_TYPES[kind])


def layout(datatype: str) -> str:
    """The name of the primitive form in which a date, time or duration is written."""
    return "dateTime" if datatype == XSD_DATE_TIME_STAMP else datatype[len(XSD) :]


def value_of(term: Term) -> Value:
    if term[0] == "<":
        return Value(TRIPLE, term) if term[1] == "<" else Value(IRI, term[1:-1])
    if term[0] == "_":
        return Value(BLANK, term[2:])
    lexical, datatype, language = split_literal(term)
    return Value(TAGGED, lexical, language) if language else typed(lexical, datatype)


def typed(lexical: str, datatype: str) -> Value:
    """The literal of this form and datatype, which is opaque unless it is well typed."""
    kind = KINDS.get(datatype)
    if kind is STRING:
        return Value(STRING, lexical, XSD_STRING)
    data = None if kind is None else _read(kind, lexical.strip(" \t\r\n"), datatype)
    if kind is None or data is None:
        return Value(OPAQUE, lexical, datatype)
    return Value(kind, data, datatype, lexical)


def _read(kind: ValueKind, text: str, datatype: str) -> Any:
    if kind is INTEGER:
        if not _INTEGER(text):
            return None
        whole = Decimal(text) or Decimal(0)
        low, high = numbers.INTEGER_RANGES[datatype]
        return whole if datatype == XSD_INTEGER or low <= whole <= high else None
    if kind is DECIMAL:
        return (Decimal(text) or Decimal(0)) if _DECIMAL(text) else None
    if kind is DOUBLE:
        return float(text) if _DOUBLE(text) else None
    if kind is FLOAT:
        return numbers.to_single(float(text)) if _DOUBLE(text) else None
    if kind is BOOLEAN:
        return _BOOLEANS.get(text)
    if kind is DURATION:
        return times.read_duration(text, layout(datatype))
    moment = times.read_moment(text, layout(datatype))
    return None if moment and datatype == XSD_DATE_TIME_STAMP and moment.zone is None else moment


def effective_boolean(value: Value | None) -> bool | None:
    if value is None:
        return None
    kind, data = value.kind, value.data
    if kind is BOOLEAN or kind in TEXTUAL:
        return bool(data)
    if kind in NUMERIC:
        return bool(data) and data == data
    if kind is OPAQUE and KINDS.get(value.tag) in (*NUMERIC, BOOLEAN):
        return False
    return None
