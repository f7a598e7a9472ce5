"""The common functions on whole columns, in NumPy and Polars.

Invariant: a kernel gives what `exact.py` would, or marks the row as unsure. Start reading at `apply` below.
"""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from operator import or_

import numpy as np
import polars as pl

from atlas.engine.expressions import vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.exact import Exact
from atlas.engine.expressions.kernels import logic, numbers, texts
from atlas.engine.expressions.kernels.logic import effective_boolean
from atlas.engine.expressions.kernels.results import Unsupported, truths
from atlas.engine.expressions.vectors import UNSURE, Vector
from atlas.rdf.xsd.values import value_of

__all__ = ["SUPPORTED", "apply", "effective_boolean", "truths"]

_KERNELS = logic.KERNELS | numbers.KERNELS | texts.KERNELS
SUPPORTED = frozenset({*_KERNELS, *texts.BUDGETED})
_EXACT_BATCH_ROWS = 20_000


def apply(context: Context, function: str, arguments: list[Vector]) -> Vector:
    """Any function that gives equal results for equal arguments, by its kernel if it has one."""
    context.budget.check()
    # Rows of other kinds take part in the arithmetic too, and their results are never used.
    with suppress(Unsupported), np.errstate(all="ignore"):
        if function in texts.BUDGETED:
            return texts.BUDGETED[function](context.budget, *arguments)
        if function in _KERNELS:
            return _KERNELS[function](*arguments)
    return _exactly(context, function, arguments)


def _exactly(context: Context, function: str, arguments: list[Vector]) -> Vector:
    """One call by the exact code, once for each distinct row of its arguments."""
    length = max((argument.length for argument in arguments), default=1)
    columns = [vectors.write(argument).to_list() * (length // argument.length) for argument in arguments]
    cases: dict[tuple[str | None, ...], int] = {}
    places = np.array([cases.setdefault(row, len(cases)) for row in list(zip(*columns, strict=True)) or [()]])
    rows, terms, size = list(cases), [], 0
    for start in range(0, len(rows), _EXACT_BATCH_ROWS):
        batch = rows[start : start + _EXACT_BATCH_ROWS]
        values = {term: value_of(term) for term in set().union(*batch) if term}
        given = [[values.get(term) for term in column] for column in zip(*batch, strict=True)]
        terms += [
            value.term if value else None for value in Exact(context, range(len(batch))).call(function, given)
        ]
        size += sum(len(term) for term in terms[start:] if term)
        context.budget.check_memory(size, "the values of an expression")
    result = vectors.read(pl.Series(terms, dtype=pl.String)).take(places)
    unsure = reduce(or_, (argument.coarse == UNSURE for argument in arguments), np.zeros(1, np.bool_))
    if unsure.any():
        result.kinds, result.coarse = (
            np.where(unsure, np.int8(UNSURE), own) for own in (result.kinds, result.coarse)
        )
    return result
