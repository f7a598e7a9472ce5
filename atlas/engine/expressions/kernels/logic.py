"""Kernels that compare values, combine truths, or choose between values."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from atlas.engine.expressions.builtins import COMPARISONS
from atlas.engine.expressions.kernels.results import (
    Kernel,
    as_mask,
    truths,
)
from atlas.engine.expressions.vectors import (
    ERROR,
    FIELDS,
    UNSURE,
    Floats,
    Vector,
    single,
)
from atlas.rdf.columns import Mask
from atlas.rdf.xsd.times import ZONE_REACH_SECONDS
from atlas.rdf.xsd.values import (
    BOOLEAN,
    FLOAT,
    IRI,
    MOMENT,
    OPAQUE,
    STRING,
    TAGGED,
)


def effective_boolean(value: Vector) -> Vector:
    passed = (value.numbers != 0) & ~np.isnan(value.numbers)
    if value.is_text.any():
        passed |= value.is_text & as_mask(value.texts != "")
    return truths(passed, value.is_number | value.is_text | (value.kinds == BOOLEAN), value)


def _not(value: Vector) -> Vector:
    truth = effective_boolean(value)
    return Vector.of(truth.kinds, numbers=1 - truth.numbers)


def _settle(decisive: bool, *operands: Vector) -> Vector:
    settled, failed, unsure = np.zeros((3, 1), np.bool_)
    for truth in map(effective_boolean, operands):
        settled = settled | ((truth.kinds == BOOLEAN) & (truth.numbers == decisive))
        failed, unsure = failed | (truth.kinds == ERROR), unsure | (truth.kinds == UNSURE)
    return truths(settled == decisive, settled | ~failed, unsure=unsure & ~settled)


def promoted(left: Vector, right: Vector) -> tuple[Any, Floats, Floats]:
    kinds = np.maximum(left.kinds, right.kinds)
    if not (narrow := kinds == FLOAT).any():
        return kinds, left.numbers, right.numbers
    first, second = (np.where(narrow, single(side.numbers), side.numbers) for side in (left, right))
    return kinds, first, second


def _by_value(test: Callable[[Any, Any], Any], left: Vector, right: Vector, texts: Mask) -> tuple[Any, Any]:
    """The outcome of `test`, and the rows in which it applies. `texts` says where it applies to text."""
    passed = valid = (left.is_number & right.is_number) | ((left.kinds == BOOLEAN) & (right.kinds == BOOLEAN))
    if valid.any():
        passed = valid & test(*promoted(left, right)[1:])
    moments = (left.kinds == MOMENT) & (right.kinds == MOMENT)
    if moments.any():
        apart = abs(left.micros - right.micros) > ZONE_REACH_SECONDS * 1_000_000
        moments &= as_mask(left.tags == right.tags) & ((left.zoned == right.zoned) | apart)
        passed, valid = passed | (moments & test(left.micros, right.micros)), valid | moments
    texts = texts & (left.kinds == right.kinds)
    if (texts & (left.kinds == TAGGED)).any():
        texts &= as_mask(left.tags == right.tags)
    if texts.any():
        passed, valid = passed | (texts & as_mask(test(left.texts, right.texts))), valid | texts
    return passed, valid


def _ordered(test: Callable[[Any, Any], Any], left: Vector, right: Vector) -> Vector:
    return truths(*_by_value(test, left, right, left.is_text & right.is_text), left, right)


def _equal(left: Vector, right: Vector) -> Vector:
    lowest, highest = np.minimum(left.kinds, right.kinds), np.maximum(left.kinds, right.kinds)
    by_text = (left.kinds == right.kinds) & (lowest > ERROR) & ((lowest <= IRI) | left.is_text)
    passed, decided = _by_value(operator.eq, left, right, by_text)
    doubtful = ((highest == OPAQUE) & (lowest > IRI)) | ((lowest == MOMENT) & (highest == MOMENT) & ~decided)
    return truths(passed, lowest > ERROR, left, right, unsure=doubtful)


def _differs(left: Vector, right: Vector) -> Vector:
    unequal = _not(_equal(left, right))
    alike = (left.kinds == right.kinds) & (left.kinds != MOMENT) | (left.is_number & right.is_number)
    return Vector.of(np.where(alike, unequal.kinds, UNSURE), numbers=unequal.numbers)


def _among(tested: Vector, *listed: Vector) -> Vector:
    if len(listed) > 1 and all(item.length == 1 and item.kinds[0] == STRING for item in listed):
        found = as_mask(tested.texts.is_in([item.texts[0] for item in listed])) & (tested.kinds == STRING)
        return truths(found, tested.kinds > ERROR, tested, unsure=tested.kinds == OPAQUE)
    return reduce(lambda found, item: _settle(True, found, _equal(tested, item)), listed, _settle(True))


def _chosen(first: Mask, one: Vector, other: Vector, settled: Any) -> Vector:
    """`one` where `first`, else `other`. Where `settled` is an error or unsure, so is the result."""
    length = max(len(first), one.length, other.length)
    first, one, other = np.broadcast_to(first, length), one.stretched(length), other.stretched(length)

    def field(name: str) -> Any:
        ours, theirs = getattr(one, name), getattr(other, name)
        if isinstance(ours, pl.Series):
            return ours.zip_with(pl.Series(first.copy()), theirs)
        chosen = np.where(first, ours, theirs)
        return np.where(settled > ERROR, chosen, settled).astype(np.int8) if name in FIELDS[:2] else chosen

    names = FIELDS[:-2] if one.is_computed and other.is_computed else FIELDS
    return Vector(length, **{name: partial(field, name) for name in names})


def _if(condition: Vector, then: Vector, otherwise: Vector) -> Vector:
    truth = effective_boolean(condition)
    return _chosen(truth.numbers != 0, then, otherwise, truth.kinds)


def _coalesce(*choices: Vector) -> Vector:
    if len(choices) < 2:
        return choices[0] if choices else Vector.of(np.full(1, ERROR))
    # In halves, because each level is a call deep when a field is read.
    one, other = _coalesce(*choices[: len(choices) // 2]), _coalesce(*choices[len(choices) // 2 :])
    return _chosen(one.coarse != ERROR, one, other, np.int8(BOOLEAN))


KERNELS: dict[str, Kernel] = {
    "!": _not,
    "||": partial(_settle, True),
    "&&": partial(_settle, False),
    **{symbol: partial(_ordered, test) for symbol, test in COMPARISONS.items()},
    "=": _equal,
    "!=": lambda left, right: _not(_equal(left, right)),
    "DIFFERS": _differs,
    "IN": _among,
    "NOT IN": lambda *arguments: _not(_among(*arguments)),
    "IF": _if,
    "COALESCE": _coalesce,
    "BOUND": lambda value: truths(value.coarse != ERROR, True, unsure=value.coarse == UNSURE),
}
