"""An expression's value for each row, with each distinct combination of inputs evaluated once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
import polars as pl

from atlas.algebra.functions import VOLATILE
from atlas.algebra.query import Call, Expression, Var
from atlas.engine.expressions import kernels, patterns, vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.exact import Column, Exact
from atlas.engine.expressions.program import NO, YES, Program
from atlas.engine.expressions.vectors import UNSURE, Vector
from atlas.engine.rows import Rows
from atlas.limits import INLINE_ROWS, Budget
from atlas.rdf.columns import NO_TERMS, UNBOUND, Ids, Mask, Positions, Terms, distinct
from atlas.rdf.terms import Term
from atlas.rdf.xsd.values import BOOLEAN, FALSE, TRUE, effective_boolean, value_of

_VECTOR_BATCH_ROWS = 250_000
_EXACT_BATCH_ROWS = 4_000
_EXACT_BATCH_CELLS = 200_000
# How many rows of array work cost as much as one step of Python on one row, or on 100 bytes of text.
_PYTHON_WEIGHT = 4


async def holds(expression: Expression, rows: Rows, context: Context) -> Mask:
    """Which rows pass FILTER(expression)."""
    if not len(rows):
        return np.zeros(0, np.bool_)
    program = await context.budget.run(lambda: Program.of(expression, rows), len(rows))
    if not program.needs_text:
        return await context.budget.run(lambda: _passed(_logic(program, context.budget)), len(rows))
    if program.tests and isinstance(expression, Call) and expression.function == "&&":
        return await _holds_in_stages(expression, program, rows, context)
    return await _holds(program, rows, context)


async def _holds(program: Program, rows: Rows, context: Context) -> Mask:
    work = await _Evaluation.prepare(program, rows, context)
    return await context.budget.run(work.truths, work.weight)


async def _holds_in_stages(conjunction: Call, program: Program, rows: Rows, context: Context) -> Mask:
    """Tests on ids go first, so that no text is fetched for the rows that they reject."""
    sample = rows.slice(0, 0)
    on_ids: list[Expression] = []
    on_text: list[Expression] = []
    for operand in conjunction.arguments:
        (on_text if Program.of(operand, sample).needs_text else on_ids).append(operand)
    if not on_ids:
        return await _holds(program, rows, context)
    keep = await holds(Call("&&", tuple(on_ids)), rows, context)
    keep[keep.copy()] = await holds(Call("&&", tuple(on_text)), rows.filter(keep), context)
    return keep


async def compute(expression: Expression, rows: Rows, context: Context) -> Ids:
    """The id of each row's value, or UNBOUND where evaluating it is an error."""
    if isinstance(expression, Var):
        return rows[expression.name]
    if isinstance(expression, str):
        return np.full(len(rows), context.lexicon.add(expression), np.uint64)
    if not len(rows):
        return np.zeros(0, np.uint64)
    program = await context.budget.run(lambda: Program.of(expression, rows), len(rows))
    work = await _Evaluation.prepare(program, rows, context)
    ids = await context.ids(await context.budget.run(work.terms, work.weight))
    return ids if work.numbers is None else ids[work.numbers]


def _test_vector(outcomes: Ids) -> Vector:
    return kernels.truths(outcomes == YES, outcomes != UNBOUND)


def _logic(program: Program, budget: Budget) -> Vector:
    tests = {name: _test_vector(column) for name, column in program.inputs.columns.items()}
    return _stretched(program.run(tests, _constant, partial(kernels.apply, budget)), len(program.inputs))


def _passed(truth: Vector) -> Mask:
    passed: Mask = (truth.kinds == BOOLEAN) & (truth.numbers != 0)
    return passed


def _constant(term: Term) -> Vector:
    return _short_constant(term) if len(term) < 200 else vectors.read(pl.Series([term]))


@lru_cache(maxsize=1024)
def _short_constant(term: Term) -> Vector:
    return vectors.read(pl.Series([term]))


def _stretched(vector: Vector, length: int) -> Vector:
    return vector if len(vector.kinds) == length else vector.take(np.zeros(length, np.intp))


class _Evaluation:
    """A program with the text that it needs. `numbers` leads from each row to its place among `cases`."""

    def __init__(self, program: Program, cases: Rows, numbers: Positions | None, context: Context) -> None:
        self.numbers = numbers
        self._program = program
        self._cases = cases
        self._context = context
        self._terms: Terms = NO_TERMS
        self._solutions_name = ""

    @classmethod
    async def prepare(cls, program: Program, rows: Rows, context: Context) -> _Evaluation:
        cases, numbers, functions = program.inputs, None, program.functions
        if len(cases) > 16 and not functions & VOLATILE:
            first, numbers = await context.budget.run(cases.groups, len(cases))
            cases = cases.take(first)
        work = cls(program, cases, numbers, context)
        if "BNODE" in functions:
            work._solutions_name = context.solutions_name(rows)
        if named := [ids for name, ids in cases.columns.items() if name not in program.tests]:
            work._terms = await context.lexicon.terms(np.concatenate(named))
        return work

    @property
    def weight(self) -> int:
        """How many rows of array work this is worth, for `Budget.run`."""
        if self._program.functions & patterns.FUNCTIONS:
            return max(INLINE_ROWS, len(self._program.inputs))  # a short pattern can be slow on a short text
        cells = len(self._cases) * (len(self._program.inputs.columns) + self._program.calls)
        texts = int(self._terms.texts.estimated_size()) + sum(
            len(s) for s in self._program.steps if isinstance(s, str)
        )
        return len(self._program.inputs) + (cells + texts // 100) * _PYTHON_WEIGHT

    def truths(self) -> Mask:
        passed = np.zeros(len(self._cases), np.bool_)
        left = np.ones(len(self._cases), np.bool_)
        for span, vector in self._by_kernels():
            truth = kernels.effective_boolean(vector)
            passed[span], left[span] = _passed(truth), truth.kinds == UNSURE
        for places, values in self._exactly(left):
            passed[places] = [bool(effective_boolean(value)) for value in values]
        return passed if self.numbers is None else passed[self.numbers]

    def terms(self) -> pl.Series | list[Term | None]:
        left = np.ones(len(self._cases), np.bool_)
        parts = []
        for span, vector in self._by_kernels():
            parts.append(vectors.write(vector))
            left[span] = vector.kinds == UNSURE
        rest: list[Term | None] = []
        size = 0
        for _, values in self._exactly(left):
            terms = [value.term if value else None for value in values]
            size += sum(len(term) for term in terms if term)
            self._context.budget.afford(size, "the values of an expression")
            rest += terms
        if not parts:
            return rest
        parts.append(pl.repeat(None, len(left) - sum(map(len, parts)), dtype=pl.String, eager=True))
        return pl.concat(parts).scatter(np.flatnonzero(left), pl.Series(rest, dtype=pl.String))

    def _by_kernels(self) -> Iterator[tuple[slice, Vector]]:
        program = self._program
        if len(self._cases) < self._context.vector_from or not program.functions <= kernels.SUPPORTED:
            return
        for start in range(0, len(self._cases), _VECTOR_BATCH_ROWS):
            batch = self._cases.slice(start, start + _VECTOR_BATCH_ROWS)
            variables = {name: self._vector(name, ids) for name, ids in batch.columns.items()}
            try:
                result = program.run(variables, _constant, partial(kernels.apply, self._context.budget))
            except kernels.Unsupported:
                return
            yield slice(start, start + len(batch)), _stretched(result, len(batch))

    def _vector(self, name: str, ids: Ids) -> Vector:
        if name in self._program.tests:
            return _test_vector(ids)
        each = distinct(ids)
        if len(each) * 2 > len(ids):
            return vectors.read(self._terms.lookup(ids))
        return vectors.read(self._terms.lookup(each)).take(each.searchsorted(ids))

    def _exactly(self, wanted: Mask) -> Iterator[tuple[Positions, Column]]:
        places = np.flatnonzero(wanted)
        size = max(1, min(_EXACT_BATCH_ROWS, _EXACT_BATCH_CELLS // len(self._program.steps)))
        for start in range(0, len(places), size):
            some = places[start : start + size]
            variables = {name: self._values(name, ids[some]) for name, ids in self._cases.columns.items()}
            exact = Exact(self._context, some.tolist(), self._solutions_name)
            yield some, exact.run(self._program, variables)

    def _values(self, name: str, ids: Ids) -> Column:
        if name in self._program.tests:
            return [{NO: FALSE, YES: TRUE}.get(outcome) for outcome in ids.tolist()]
        texts = self._terms.listed(ids)
        values = {text: value_of(text) for text in set(texts) if text}
        return [values[text] if text else None for text in texts]
