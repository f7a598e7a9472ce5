"""An expression's value for each row, with each distinct combination of inputs evaluated once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import polars as pl

from atlas.algebra.query import Call, Expression, Var
from atlas.algebra.recent import Recent
from atlas.engine.expressions import kernels, patterns, vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.exact import Column, Exact, parsed
from atlas.engine.expressions.program import NO, YES, Invoke, Program
from atlas.engine.expressions.vectors import UNSURE, Vector
from atlas.engine.rows import IDS_A_ROW, Rows
from atlas.limits import INLINE_ROWS, MB
from atlas.rdf.columns import UNBOUND, Ids, Mask, Positions, Terms, factorized
from atlas.rdf.terms import TRIPLE_OPENING, Term
from atlas.rdf.xsd.values import BOOLEAN, FALSE, TRUE, effective_boolean

_VECTOR_BATCH_ROWS = 250_000
_LONG_PROGRAM = 10
_EXACT_BATCH_ROWS = 4_000
_EXACT_BATCH_CELLS = 200_000
# How many rows of array work cost as much as one step of Python on one row, or on 100 bytes of text.
_PYTHON_WEIGHT = 4
# For these, finding the equal rows of several columns costs more than evaluating them all.
_CHEAP = frozenset({"&&", "||", "!", "=", "!=", "<", "<=", ">", ">=", "+", "-", "*"})

_ENCODED_FROM_ROWS = 2_000
_ENCODINGS: Recent[tuple[Ids, Ids, Positions]] = Recent(32 * MB, largest=8 * MB)


async def holds(expression: Expression, rows: Rows, context: Context) -> Mask:
    """Which rows pass FILTER(expression)."""
    if not len(rows):
        return np.zeros(0, np.bool_)
    expression = await _by_identity(expression, rows, context)
    program = await _program(expression, rows, context)
    if not program.needs_text:
        return await context.budget.run(lambda: _passed(_logic(program, context)), rows.weight)
    if program.tests and isinstance(expression, Call) and expression.function == "&&":
        return await _holds_in_stages(expression, program, rows, context)
    return await _holds(program, rows, context)


async def _by_identity(test: Expression, rows: Rows, context: Context) -> Expression:
    """The test with `=` as sameness where one side has only resources, so that no text is read."""
    match test:
        case Call("=" | "!=" as function, (Var() as left, Var() as right)) if len(rows) > context.vector_from:
            samples = {
                side: len(set(rows[side.name][:: len(rows) // 100 + 1].tolist())) for side in (left, right)
            }
            terms = await context.lexicon.terms(rows[min(samples, key=samples.__getitem__).name])
            if not terms.starting('"').any() and not terms.starting(TRIPLE_OPENING).any():
                same = Call("SAMETERM", (left, right))
                return same if function == "=" else Call("!", (same,))
    return test


async def _holds(program: Program, rows: Rows, context: Context) -> Mask:
    work = await _ExpressionRun.prepare(program, rows, context)
    return await context.budget.run(work.truths, work.weight)


async def _holds_in_stages(conjunction: Call, program: Program, rows: Rows, context: Context) -> Mask:
    """Evaluate `&&` with its tests on ids first, so that no text is fetched for the rows that they reject."""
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
    work = await _ExpressionRun.prepare(await _program(expression, rows, context), rows, context)
    texts, places = await context.budget.run(work.terms, work.weight)
    ids = await context.ids(texts)
    if places is not None:
        ids = ids.take(places)
    return ids if work.numbers is None else ids.take(work.numbers)


async def numeric(expression: Expression, rows: Rows, context: Context) -> tuple[Vector, Positions | None]:
    """The kinds and numbers of the distinct values, never written as terms, and each row's place among them.

    A value that a double cannot hold exactly is unsure.
    """
    work = await _ExpressionRun.prepare(await _program(expression, rows, context), rows, context)
    return await context.budget.run(work.vector, work.weight), work.numbers


async def _program(expression: Expression, rows: Rows, context: Context) -> Program:
    return await context.budget.run(lambda: Program.of(expression, rows), rows.weight)


def _encoded(ids: Ids) -> tuple[Ids, Positions]:
    """`factorized`, remembered, since many queries apply different functions to one property's values."""
    if len(ids) < _ENCODED_FROM_ROWS:
        return factorized(ids)
    key = len(ids), int(ids.sum())
    known = _ENCODINGS.get(key)
    if known is None or not np.array_equal(known[0], ids):
        known = ids.copy(), *factorized(ids)  # a view would keep a larger array alive
        _ENCODINGS.put(key, known, sum(part.nbytes for part in known), replace=True)
    return known[1:]


def _test_vector(outcomes: Ids) -> Vector:
    return kernels.truths(outcomes == YES, outcomes != UNBOUND)


def _logic(program: Program, context: Context) -> Vector:
    tests = {name: _test_vector(column) for name, column in program.inputs.columns.items()}
    return program.run(tests, _constant, partial(kernels.apply, context)).stretched(len(program.inputs))


def _passed(truth: Vector) -> Mask:
    passed: Mask = (truth.kinds == BOOLEAN) & (truth.numbers != 0)
    return passed


def _constant(term: Term) -> Vector:
    return _short_constant(term) if len(term) < 200 else vectors.read(pl.Series([term]))


@lru_cache(maxsize=1024)
def _short_constant(term: Term) -> Vector:
    return vectors.read(pl.Series([term]))


@dataclass(frozen=True, slots=True)
class _Input:
    """A variable's distinct ids, their terms, and each case's place among the ids unless they are in step."""

    ids: Ids
    terms: Terms
    places: Positions | None

    def vectors(self, spans: list[slice]) -> Iterator[Vector]:
        """The values of each span of cases."""
        if self.places is None and len(spans) > 1:
            return (vectors.read(self.terms.lookup(self.ids[span])) for span in spans)
        all_bound = len(self.terms) == len(self.ids)
        whole = vectors.of_terms(self.terms) if all_bound else vectors.read(self.terms.lookup(self.ids))
        return (whole if self.places is None else whole.take(self.places[span]) for span in spans)

    def values(self, cases: Positions) -> Column:
        texts = self.terms.listed(self.ids.take(cases if self.places is None else self.places.take(cases)))
        values = {text: parsed(text) for text in set(texts) if text}
        return [values[text] if text else None for text in texts]


class _ExpressionRun:
    """A program with the text that it needs. `numbers` leads from each row to its place among `cases`."""

    def __init__(self, program: Program, cases: Rows, numbers: Positions | None, context: Context) -> None:
        self.numbers = numbers
        self._program = program
        self._cases = cases
        self._context = context
        self._inputs: dict[str, _Input] = {}
        self._solutions_name = ""

    @classmethod
    async def prepare(cls, program: Program, rows: Rows, context: Context) -> _ExpressionRun:
        cases, numbers, functions, run = program.inputs, None, program.functions, context.budget.run
        merges = len(cases) > 16 and not program.is_volatile
        if in_step := merges and len(cases.columns) == 1:
            [(name, ids)] = cases.columns.items()
            each, numbers = await run(partial(_encoded, ids), cases.weight)
            cases = Rows({name: each}, len(each))
        elif merges and (len(cases) < context.vector_from or not functions <= _CHEAP):
            first, numbers = await run(cases.groups, cases.weight)
            cases = cases.take(first)
        work = cls(program, cases, numbers, context)
        if "BNODE" in functions:
            work._solutions_name = context.solutions_name(rows)
        for name, ids in cases.columns.items():
            if name not in program.tests:
                each, places = (ids, None) if in_step else await run(partial(_encoded, ids), cases.weight)
                work._inputs[name] = _Input(each, await context.lexicon.terms(each), places)
        return work

    @property
    def weight(self) -> int:
        """How many rows of array work this is worth, for `Budget.run`."""
        if self._program.functions & patterns.FUNCTIONS:
            return max(INLINE_ROWS, len(self._program.inputs))  # a short pattern can be slow on a short text
        cells = len(self._cases) * (len(self._program.inputs.columns) + self._program.calls)
        texts = sum(each.terms.size for each in self._inputs.values())
        texts += sum(len(step) for step in self._program.steps if isinstance(step, str))
        return len(self._program.inputs) // IDS_A_ROW + (cells + texts // 100) * _PYTHON_WEIGHT

    def truths(self) -> Mask:
        passed = np.zeros(len(self._cases), np.bool_)
        left = np.ones(len(self._cases), np.bool_)
        for span, vector in self._by_kernels():
            truth = kernels.effective_boolean(vector)
            passed[span], left[span] = _passed(truth), truth.kinds == UNSURE
        for places, values in self._exactly(left):
            passed[places] = [bool(effective_boolean(value)) for value in values]
        return passed if self.numbers is None else passed.take(self.numbers)

    def vector(self) -> Vector:
        parts = [vector for _, vector in self._by_kernels()]
        every = np.ones(len(self._cases), np.bool_)
        parts = parts or [vectors.of_numbers(values) for _, values in self._exactly(every)]
        names = ("kinds", "numbers", "scales")
        return Vector(
            len(self._cases),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
        )

    def terms(self) -> tuple[pl.Series | list[Term | None], Positions | None]:
        """The results, and each case's place among them unless they are in step."""
        left, places = np.ones(len(self._cases), np.bool_), np.empty(len(self._cases), np.intp)
        parts: list[pl.Series] = []
        for span, vector in self._by_kernels():
            left[span] = vector.coarse == UNSURE
            different, numbers = vectors.compacted(vector)
            places[span] = sum(map(len, parts)) + (np.arange(vector.length) if numbers is None else numbers)
            parts.append(vectors.write(different))
        rest: list[Term | None] = []
        size = 0
        for _, values in self._exactly(left):
            terms = [value.term if value else None for value in values]
            size += sum(len(term) for term in terms if term)
            self._context.budget.check_memory(size, "the values of an expression")
            rest += terms
        if not parts:
            return rest, None
        places[left] = sum(map(len, parts)) + np.arange(len(rest))
        return pl.concat([*parts, pl.Series(rest, dtype=pl.String)]), places

    def _by_kernels(self) -> Iterator[tuple[slice, Vector]]:
        program = self._program
        # Reading the inputs and writing the result cost the same however many calls lie between.
        least = self._context.vector_from // (3 if program.calls >= _LONG_PROGRAM else 1)
        if len(self._cases) < least or program.is_volatile:
            return
        # A call with no kernel has its arguments written out and its result read in, which others must repay.
        lacking = sum(
            isinstance(step, Invoke) and step.function not in kernels.SUPPORTED for step in program.steps
        )
        if 3 * lacking > program.calls and self._context.vector_from:
            return
        length = len(self._cases)
        spans = [
            slice(at, min(at + _VECTOR_BATCH_ROWS, length)) for at in range(0, length, _VECTOR_BATCH_ROWS)
        ]
        inputs = {name: each.vectors(spans) for name, each in self._inputs.items()}
        for span in spans:
            variables = {name: _test_vector(self._cases[name][span]) for name in program.tests}
            variables |= {name: next(batches) for name, batches in inputs.items()}
            result = program.run(variables, _constant, partial(kernels.apply, self._context))
            yield span, result.stretched(span.stop - span.start)

    def _exactly(self, wanted: Mask) -> Iterator[tuple[Positions, Column]]:
        places = np.flatnonzero(wanted)
        size = max(1, min(_EXACT_BATCH_ROWS, _EXACT_BATCH_CELLS // len(self._program.steps)))
        for start in range(0, len(places), size):
            some = places[start : start + size]
            variables = {name: self._values(name, some) for name in self._cases.columns}
            exact = Exact(self._context, some.tolist(), self._solutions_name)
            yield some, exact.run(self._program, variables)

    def _values(self, name: str, cases: Positions) -> Column:
        if name in self._program.tests:
            return [{NO: FALSE, YES: TRUE}.get(outcome) for outcome in self._cases[name][cases].tolist()]
        return self._inputs[name].values(cases)
