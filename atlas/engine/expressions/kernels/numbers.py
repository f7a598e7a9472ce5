"""Kernels for arithmetic, the fields of dates, and casts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from atlas.engine.expressions import vectors
from atlas.engine.expressions.kernels.logic import promoted
from atlas.engine.expressions.kernels.results import (
    Kernel,
    as_mask,
    kinds_of,
    plain,
    truths,
)
from atlas.engine.expressions.vectors import (
    EXACT_BELOW,
    EXACT_DIGITS,
    Floats,
    Vector,
    single,
)
from atlas.rdf.terms import XSD_STRING, iri
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.values import (
    BLANK,
    BOOLEAN,
    DECIMAL,
    DOUBLE,
    FLOAT,
    INTEGER,
    MOMENT,
    STRING,
)


def _calculate(symbol: str, left: Vector, right: Vector | None = None) -> Vector:
    if right is None:
        negated = np.where(left.kinds >= FLOAT, -left.numbers, 0.0 - left.numbers)
        kinds = kinds_of(left.kinds, left.is_number, left)
        return Vector.of(kinds, numbers=negated if symbol == "-" else left.numbers, scales=left.scales)
    apply = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[symbol]
    kinds, first, second = promoted(left, right)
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
    kinds = kinds_of(kinds, valid, left, right, unsure=(valid & exact & ~fits) | (kinds == MOMENT))
    return Vector.of(kinds, numbers=numbers, scales=np.where(exact & fits, scales, 0))


def _absolute(value: Vector) -> Vector:
    return Vector.of(
        kinds_of(value.kinds, value.is_number, value), numbers=abs(value.numbers), scales=value.scales
    )


def _nearest(numbers: Floats) -> Floats:
    below = np.floor(numbers)
    nearest: Floats = np.copysign(below + (numbers - below >= 0.5), numbers)
    return nearest


def _whole(rounding: Callable[[Floats], Floats], value: Vector) -> Vector:
    whole = rounding(value.numbers)
    numbers = np.where(
        value.kinds >= FLOAT, whole, whole + 0.0
    )  # only floats and doubles have a negative zero
    return Vector.of(kinds_of(value.kinds, value.is_number, value), numbers=numbers)


def _field(start: int, width: int, moment: Vector) -> Vector:
    """A kernel for one field of a date, which has a fixed place in the texts that a vector holds."""
    is_moment = moment.kinds == MOMENT
    if not is_moment.any():
        return Vector.of(kinds_of(INTEGER, is_moment, moment))
    if start > 10:
        is_moment &= as_mask(moment.tags == v.XSD_DATE_TIME)
    fields = moment.texts.str.slice(start, width).cast(pl.Float64, strict=False).fill_null(0).to_numpy()
    return Vector.of(kinds_of(INTEGER, is_moment, moment), numbers=np.where(is_moment, fields, 0.0))


def _to_number(datatype: str, value: Vector) -> Vector:
    kind, numeric = v.KINDS[datatype], value.is_number | (value.kinds == BOOLEAN)
    numbers, scales, unsure = value.numbers.copy(), np.zeros(value.length, np.int64), value.kinds == STRING
    if kind is FLOAT:
        numbers = single(numbers)
    elif kind is INTEGER:
        numbers = np.trunc(numbers) + 0.0
        unsure = unsure | (numeric & ~(abs(numbers) < EXACT_BELOW))
    elif kind is DECIMAL:
        scales = value.scales.copy()
        unsure = unsure | (value.kinds == FLOAT) | (value.kinds == DOUBLE)
    result = Vector.of(kinds_of(kind, numeric, value, unsure=unsure), numbers=numbers, scales=scales)
    if len(places := np.flatnonzero(value.kinds == STRING)):
        vectors.read_numbers(result, places, value.texts.gather(places), datatype)
    return result


def _to_boolean(value: Vector) -> Vector:
    passed = (value.numbers != 0) & ~np.isnan(value.numbers)
    return truths(passed, value.is_number | (value.kinds == BOOLEAN), value, unsure=value.kinds == STRING)


def _to_string(value: Vector) -> Vector:
    respelled = (value.kinds == INTEGER) | (value.kinds == DECIMAL) | (value.kinds == BOOLEAN)
    unsure = (value.kinds == FLOAT) | (value.kinds == DOUBLE) | (value.kinds == MOMENT)

    def texts() -> pl.Series:
        if not len(places := np.flatnonzero(respelled)):
            return value.texts
        return value.texts.clone().scatter(places, vectors.spelled(value.take(places)))

    return plain(kinds_of(STRING, value.kinds > BLANK, value, unsure=unsure), texts)


KERNELS: dict[str, Kernel] = {
    **{symbol: partial(_calculate, symbol) for symbol in "+-*/"},
    "ABS": _absolute,
    "CEIL": partial(_whole, np.ceil),
    "FLOOR": partial(_whole, np.floor),
    "ROUND": partial(_whole, _nearest),
    "YEAR": partial(_field, 0, 4),
    "MONTH": partial(_field, 5, 2),
    "DAY": partial(_field, 8, 2),
    "HOURS": partial(_field, 11, 2),
    "MINUTES": partial(_field, 14, 2),
    **{
        iri(name): partial(_to_number, name)
        for name in (v.XSD_INTEGER, v.XSD_DECIMAL, v.XSD_FLOAT, v.XSD_DOUBLE)
    },
    iri(v.XSD_BOOLEAN): _to_boolean,
    iri(XSD_STRING): _to_string,
}
