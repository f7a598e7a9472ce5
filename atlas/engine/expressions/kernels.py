"""The common functions on whole columns. Each gives what `exact` would, or marks the row unsure."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from atlas.engine.expressions import patterns
from atlas.engine.expressions.builtins import COMPARISONS
from atlas.engine.expressions.vectors import ERROR, EXACT_BELOW, EXACT_DIGITS, UNSURE, Floats, Vector, single
from atlas.limits import Budget
from atlas.rdf.columns import Mask
from atlas.rdf.terms import RDF_LANG_STRING, XSD_STRING
from atlas.rdf.xsd.times import ZONE_REACH_SECONDS
from atlas.rdf.xsd.values import (
    BLANK,
    BOOLEAN,
    DECIMAL,
    DOUBLE,
    FLOAT,
    INTEGER,
    IRI,
    MOMENT,
    OPAQUE,
    STRING,
    TAGGED,
)


class Unsupported(Exception):
    """No kernel takes these arguments, so the whole batch is for the exact code."""


def _kinds(result: Any, valid: Any, *arguments: Vector, unsure: Any = False) -> Any:
    """`result` where `valid`, and otherwise an error, unless something is unsure."""
    doubt = reduce(operator.or_, (argument.kinds == UNSURE for argument in arguments), unsure)
    return np.where(doubt, UNSURE, np.where(valid, result, ERROR))


def truths(passed: Any, valid: Any, *arguments: Vector, unsure: Any = False) -> Vector:
    kinds, passed = np.broadcast_arrays(_kinds(BOOLEAN, valid, *arguments, unsure=unsure), passed)
    return Vector.of(kinds, numbers=passed.astype(np.float64))


def _mask(series: pl.Series) -> Mask:
    return series.fill_null(False).to_numpy()


def _written(vector: Vector) -> tuple[pl.Series, pl.Series]:
    if vector.texts is None or vector.tags is None:
        raise Unsupported
    return vector.texts, vector.tags


def _constant(vector: Vector) -> str:
    if len(vector.kinds) != 1 or vector.kinds[0] != STRING:
        raise Unsupported
    return str(_written(vector)[0][0])


def _plain(kinds: Any, texts: pl.Series, tag: str = XSD_STRING) -> Vector:
    return Vector.of(kinds, texts=texts, tags=pl.repeat(tag, len(texts), eager=True))


# Logic


def effective_boolean(value: Vector) -> Vector:
    passed = (value.numbers != 0) & ~np.isnan(value.numbers)
    if value.is_text.any():
        passed |= value.is_text & _mask(_written(value)[0] != "")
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


# Comparison


def _promoted(left: Vector, right: Vector) -> tuple[Any, Floats, Floats]:
    kinds = np.maximum(left.kinds, right.kinds)
    if not (narrow := kinds == FLOAT).any():
        return kinds, left.numbers, right.numbers
    first, second = (np.where(narrow, single(side.numbers), side.numbers) for side in (left, right))
    return kinds, first, second


def _by_value(test: Callable[[Any, Any], Any], left: Vector, right: Vector, texts: Mask) -> tuple[Any, Any]:
    """The outcome of `test`, and the rows in which it applies. `texts` says where it applies to text."""
    _, first, second = _promoted(left, right)
    valid = (left.is_number & right.is_number) | ((left.kinds == BOOLEAN) & (right.kinds == BOOLEAN))
    passed = valid & test(first, second)
    moments = (left.kinds == MOMENT) & (right.kinds == MOMENT)
    if texts.any() or moments.any():
        (left_texts, left_tags), (right_texts, right_tags) = _written(left), _written(right)
        same_tag = _mask(left_tags == right_tags)
        apart = abs(left.micros - right.micros) > ZONE_REACH_SECONDS * 1_000_000
        texts, moments = texts & same_tag, moments & same_tag & ((left.zoned == right.zoned) | apart)
        passed |= (texts & _mask(test(left_texts, right_texts))) | (moments & test(left.micros, right.micros))
        valid |= texts | moments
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
    return reduce(lambda found, item: _settle(True, found, _equal(tested, item)), listed, _settle(True))


# Arithmetic


def _calculate(symbol: str, left: Vector, right: Vector | None = None) -> Vector:
    if right is None:
        negated = np.where(left.kinds >= FLOAT, -left.numbers, 0.0 - left.numbers)
        kinds = _kinds(left.kinds, left.is_number, left)
        return Vector.of(kinds, numbers=negated if symbol == "-" else left.numbers, scales=left.scales)
    apply = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[symbol]
    kinds, first, second = _promoted(left, right)
    if symbol == "*":
        scales, operands = left.scales + right.scales, [left.digits, right.digits]
    else:
        scales = np.maximum(left.scales, right.scales)
        operands = [side.digits * 10.0 ** (scales - side.scales) for side in (left, right)]
    digits = apply(*operands)
    fits = (scales <= EXACT_DIGITS) & (symbol != "/")
    for part in (*operands, digits):
        fits = fits & (abs(part) < EXACT_BELOW)
    valid, exact = left.is_number & right.is_number, kinds <= DECIMAL
    doubles = apply(first, second)
    numbers = np.where(exact, digits / 10.0**scales + 0.0, np.where(kinds == FLOAT, single(doubles), doubles))
    kinds = _kinds(kinds, valid, left, right, unsure=(valid & exact & ~fits) | (kinds == MOMENT))
    return Vector.of(kinds, numbers=numbers, scales=np.where(exact & fits, scales, 0))


def _year(moment: Vector) -> Vector:
    years = _written(moment)[0].str.slice(0, 4).cast(pl.Float64, strict=False).fill_null(0).to_numpy()
    return Vector.of(_kinds(INTEGER, moment.kinds == MOMENT, moment), numbers=years)


# Terms and text


def _is(low: int, high: int, value: Vector) -> Vector:
    return truths((value.kinds >= low) & (value.kinds <= high), value.kinds != ERROR, value)


def _lang(value: Vector) -> Vector:
    tags = _written(value)[1]
    languages = tags.zip_with(pl.Series(value.kinds == TAGGED), pl.Series([""]))
    return _plain(_kinds(STRING, value.kinds > IRI, value), languages)


def _datatype(value: Vector) -> Vector:
    datatypes = _written(value)[1].zip_with(pl.Series(value.kinds != TAGGED), pl.Series([RDF_LANG_STRING]))
    return _plain(_kinds(IRI, value.kinds > IRI, value), datatypes, "")


def _language_matches(language: Vector, wanted: Vector) -> Vector:
    texts, prefix = _written(language)[0], _constant(wanted).lower()
    passed = texts != "" if prefix == "*" else (texts.str.to_lowercase() + "-").str.starts_with(prefix + "-")
    return truths(_mask(passed), language.kinds == STRING, language)


def _has(test: Callable[[pl.Series, str], pl.Series], text: Vector, part: Vector) -> Vector:
    return truths(_mask(test(_written(text)[0], _constant(part))), text.is_text, text)


def _search(function: str, budget: Budget, text: Vector, *settings: Vector) -> Vector:
    found = patterns.search(_written(text)[0], patterns.for_test(function, *map(_constant, settings)), budget)
    if found is None:
        raise Unsupported
    return truths(_mask(found), text.is_text if function == "REGEX" else text.kinds > BLANK, text)


def _recase(change: Callable[[pl.Series], pl.Series], text: Vector) -> Vector:
    texts, tags = _written(text)
    # Polars and Python may follow different versions of Unicode.
    foreign = _mask(texts.str.len_bytes() != texts.str.len_chars())
    return Vector.of(_kinds(text.kinds, text.is_text, text, unsure=foreign), texts=change(texts), tags=tags)


def _length(text: Vector) -> Vector:
    lengths = _written(text)[0].str.len_chars().fill_null(0).to_numpy().astype(np.float64)
    return Vector.of(_kinds(INTEGER, text.is_text, text), numbers=lengths)


_KERNELS: dict[str, Callable[..., Vector]] = {
    "!": _not,
    "||": partial(_settle, True),
    "&&": partial(_settle, False),
    **{symbol: partial(_ordered, test) for symbol, test in COMPARISONS.items()},
    "=": _equal,
    "!=": lambda left, right: _not(_equal(left, right)),
    "DIFFERS": _differs,
    "IN": _among,
    "NOT IN": lambda *arguments: _not(_among(*arguments)),
    **{symbol: partial(_calculate, symbol) for symbol in "+-*/"},
    "YEAR": _year,
    "ISBLANK": partial(_is, BLANK, BLANK),
    "ISIRI": partial(_is, IRI, IRI),
    "ISLITERAL": partial(_is, INTEGER, OPAQUE),
    "ISNUMERIC": partial(_is, INTEGER, DOUBLE),
    "STR": lambda value: _plain(_kinds(STRING, value.kinds > BLANK, value), _written(value)[0]),
    "LANG": _lang,
    "DATATYPE": _datatype,
    "LANGMATCHES": _language_matches,
    "CONTAINS": partial(_has, lambda texts, part: texts.str.contains(part, literal=True)),
    "STRSTARTS": partial(_has, lambda texts, part: texts.str.starts_with(part)),
    "STRENDS": partial(_has, lambda texts, part: texts.str.ends_with(part)),
    "LCASE": partial(_recase, lambda texts: texts.str.to_lowercase()),
    "UCASE": partial(_recase, lambda texts: texts.str.to_uppercase()),
    "STRLEN": _length,
}
_SEARCHES = ("REGEX", "LIKE")
SUPPORTED = frozenset({*_KERNELS, *_SEARCHES})


def apply(budget: Budget, function: str, arguments: list[Vector]) -> Vector:
    budget.check()
    if function in _SEARCHES:
        return _search(function, budget, *arguments)
    # Rows of other kinds take part in the arithmetic too, and their results are never used.
    with np.errstate(all="ignore"):
        return _KERNELS[function](*arguments)
