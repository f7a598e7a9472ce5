"""Equality and order: the partial ones of SPARQL's operators, and the total one of ORDER BY."""

from __future__ import annotations

import math
from decimal import Decimal
from enum import IntEnum
from typing import Any

from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.arithmetic import promoted
from atlas.rdf.xsd.numbers import EXACT, shortest_decimal
from atlas.rdf.xsd.times import DAY_SECONDS, ZONE_REACH_SECONDS, Duration, Moment, read_moment
from atlas.rdf.xsd.values import BOOLEAN, DURATION, IRI, MOMENT, NUMERIC, OPAQUE, STRING, TAGGED, Value

# XSD orders two durations only if they agree from each of these days.
_DURATION_STARTS = [
    moment
    for day in ("1696-09", "1697-02", "1903-03", "1903-07")
    if (moment := read_moment(day, "gYearMonth"))
]
_MEAN_MONTH_SECONDS = 146_097 * DAY_SECONDS // 4_800


def compare(left: Value, right: Value) -> float | None:
    """Negative, zero or positive; NaN if either is NaN; None if the two have no order."""
    kind = left.kind
    if kind in NUMERIC and right.kind in NUMERIC:
        kind = max(kind, right.kind)
        return _sign(promoted(left, kind), promoted(right, kind))
    if kind is not right.kind:
        return None
    if kind is STRING or kind is BOOLEAN or (kind is TAGGED and left.tag == right.tag):
        return _sign(left.data, right.data)
    if kind is MOMENT and v.layout(left.tag) == v.layout(right.tag):
        return _compare_moments(left.data, right.data)
    return _compare_durations(left.data, right.data) if kind is DURATION else None


def _sign(left: Any, right: Any) -> float:
    return -1 if left < right else 1 if left > right else 0 if left == right else math.nan


def _compare_moments(left: Moment, right: Moment) -> float | None:
    gap = EXACT.subtract(left.instant, right.instant)
    if (left.zone is None) != (right.zone is None) and gap.copy_abs() <= ZONE_REACH_SECONDS:
        return None
    return _sign(gap, 0)


def _compare_durations(left: Duration, right: Duration) -> float | None:
    if left.months == right.months:
        return _sign(left.seconds, right.seconds)
    signs = {_sign(start.plus(left).clock, start.plus(right).clock) for start in _DURATION_STARTS}
    return signs.pop() if len(signs) == 1 and 0 not in signs else None


def same_term(left: Value, right: Value) -> bool:
    return left.kind is right.kind and left.tag == right.tag and left.lexical == right.lexical


def equal(left: Value, right: Value) -> bool | None:
    """Whether two values are equal, or None where that cannot be known, as with an unknown datatype."""
    kinds = left.kind, right.kind
    if kinds == (v.TRIPLE, v.TRIPLE):
        outcomes = set(map(equal, left.parts, right.parts))
        return False if False in outcomes else None if None in outcomes else True
    if min(kinds) <= IRI or TAGGED in kinds or v.TRIPLE in kinds:
        return same_term(left, right)
    if OPAQUE in kinds:
        return same_term(left, right) or None
    if not same_family(left, right):
        return False
    if left.kind is DURATION:
        return bool(left.data == right.data)
    sign = compare(left, right)
    return None if sign is None else sign == 0


def same_family(left: Value, right: Value) -> bool:
    """Whether both are resources, or numbers, or texts, or of one other primitive datatype."""
    return _family(left) == _family(right)


def _family(value: Value) -> object:
    if value.kind is MOMENT:
        return v.layout(value.tag)
    return Rank.IRI if value.kind <= IRI else _RANKS[value.kind]


class Rank(IntEnum):
    """ORDER BY's sequence of the things that `<` cannot compare with one another."""

    UNBOUND = 0
    BLANK = 1
    IRI = 2
    NAN = 3
    NUMBER = 4
    BOOLEAN = 5
    MOMENT = 6
    DURATION = 7
    TEXT = 8
    OPAQUE = 9
    TRIPLE = 10


_RANKS = {
    **{kind: Rank[kind.name] for kind in (v.BLANK, IRI, BOOLEAN, MOMENT, DURATION, OPAQUE, v.TRIPLE)},
    **dict.fromkeys(NUMERIC, Rank.NUMBER),
    **dict.fromkeys(v.TEXTUAL, Rank.TEXT),
}


def sort_key(value: Value | None) -> tuple[Rank, Any]:
    """Extends `compare` to all values. Equal values tie, so that a later sort key decides."""
    if value is None:
        return Rank.UNBOUND, 0
    kind, data = value.kind, value.data
    if isinstance(data, float):
        if math.isnan(data):
            return Rank.NAN, 0
        data = shortest_decimal(data)
    elif kind is MOMENT:
        data = data.instant
    elif kind is DURATION:
        data = EXACT.add(Decimal(data.months * _MEAN_MONTH_SECONDS), data.seconds)
    elif kind is v.TRIPLE:
        data = tuple(map(sort_key, value.parts))
    elif kind >= STRING:
        data = data, "" if kind is STRING else value.tag
    return _RANKS[kind], data
