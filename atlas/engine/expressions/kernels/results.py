"""What all kernels use to read their arguments and to make their results."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from atlas.engine.expressions.vectors import (
    ERROR,
    UNSURE,
    Vector,
    repeated_text,
)
from atlas.rdf.columns import Mask
from atlas.rdf.terms import XSD_STRING
from atlas.rdf.xsd.values import (
    BOOLEAN,
    STRING,
)

Kernel = Callable[..., Vector]


class Unsupported(Exception):
    """The kernel does not take these arguments, so this one call is for the exact code."""


def kinds_of(result: Any, valid: Any, *arguments: Vector, unsure: Any = False) -> Any:
    """`result` where `valid`, and otherwise an error, unless something is unsure."""
    doubt = reduce(operator.or_, (argument.kinds == UNSURE for argument in arguments), unsure)
    return np.where(doubt, np.int8(UNSURE), np.where(valid, np.asarray(result, np.int8), np.int8(ERROR)))


def truths(passed: Any, valid: Any, *arguments: Vector, unsure: Any = False) -> Vector:
    kinds, passed = np.broadcast_arrays(kinds_of(BOOLEAN, valid, *arguments, unsure=unsure), passed)
    return Vector.of(kinds, numbers=passed.astype(np.float64))


def as_mask(series: pl.Series) -> Mask:
    return (series.fill_null(False) if series.has_nulls() else series).to_numpy()


def constant_text(vector: Vector) -> str:
    if vector.length != 1 or vector.kinds[0] != STRING:
        raise Unsupported
    return str(vector.texts[0])


def plain(kinds: Any, texts: Callable[[], pl.Series], tag: str = XSD_STRING) -> Vector:
    """Strings with no language, or with "" for `tag` IRIs."""
    return Vector.of(kinds, texts=texts, tags=lambda: repeated_text(tag, len(kinds)))
