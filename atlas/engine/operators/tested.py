"""Joins whose pairs must pass a test: by value where the test is an equality, and never all at once."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from atlas.algebra.analysis import conjuncts, equated, mentioned
from atlas.algebra.query import Call, Expression
from atlas.engine.expressions import compute, equality_keys
from atlas.engine.operators.compatible import meetings, merged, shared
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.pairs import Pairs
from atlas.engine.rows import Rows
from atlas.rdf.columns import UNBOUND, Mask, Positions

RowTest: TypeAlias = Callable[[Rows], Awaitable[Mask]]

# Fewer pairs than this are quicker to test than to find by value.
_KEYED_FROM_PAIRS = 2_000


def equalities(
    condition: Expression, left: Collection[str], right: Collection[str]
) -> Iterator[tuple[str, Expression, Expression]]:
    """The function and sides of each test that equates a value of left variables with one of right ones."""
    for test in conjuncts(condition):
        if isinstance(test, Call) and (sides := equated(test)):
            for ours, theirs in (sides, sides[::-1]):
                if all(name in left and name not in right for name in mentioned(ours)) and all(
                    name in right and name not in left for name in mentioned(theirs)
                ):
                    yield test.function, ours, theirs


class TestedJoin:
    """A join with a condition. `test` is true where `condition` is, and is given the columns in `reads`."""

    def __init__(self, run: Evaluation, condition: Expression, reads: set[str], test: RowTest) -> None:
        self._run = run
        self._condition = condition
        self._reads = reads
        self._test = test

    async def pairs(self, left: Rows, right: Rows, enough: int | None = None) -> tuple[Positions, Positions]:
        """The places of the compatible rows that pass: all of them, or at least `enough`."""
        budget, width = self._run.budget, len(left.columns | right.columns)
        lefts, rights, total = [np.empty(0, np.intp)], [np.empty(0, np.intp)], 0
        for left_places, right_places, pairs in await self._meetings(left, right):
            batches = pairs.batches(growing=enough is not None)
            while (enough is None or total < enough) and (
                batch := await budget.run(lambda: next(batches, None), pairs.total)  # noqa: B023
            ):
                ours, theirs = left_places[batch[0]], right_places[batch[1]]
                passing = await self._passing(left, right, ours, theirs)
                lefts.append(ours[passing])
                rights.append(theirs[passing])
                total += len(lefts[-1])
                budget.check_memory(total * 8 * (3 + width), f"a join of {total:,} rows")
        return np.concatenate(lefts), np.concatenate(rights)

    async def has_partner(self, left: Rows, right: Rows) -> Mask:
        """Which rows of `left` pass with some compatible row of `right`."""
        found = np.zeros(len(left), np.bool_)
        for left_places, right_places, pairs in await self._meetings(left, right):

            def test(ours: Positions, theirs: Positions) -> Awaitable[Mask]:
                return self._passing(left, right, left_places[ours], right_places[theirs])  # noqa: B023

            found[left_places] |= await pairs.any_passing(test, np.arange(len(left_places)), self._run.budget)
        return found

    async def _passing(self, left: Rows, right: Rows, ours: Positions, theirs: Positions) -> Mask:
        sides = left.select(self._reads), right.select(self._reads)
        return await self._test(await self._run.budget.run(lambda: merged(*sides, ours, theirs), len(ours)))

    async def _meetings(self, left: Rows, right: Rows) -> Sequence[tuple[Positions, Positions, Pairs]]:
        budget, size = self._run.budget, len(left) + len(right)

        def meet() -> list[tuple[Positions, Positions, Pairs]]:
            return [
                (
                    np.arange(len(left)) if our_places is None else our_places,
                    np.arange(len(right)) if their_places is None else their_places,
                    Pairs(ours, theirs, shared(ours, theirs)),
                )
                for our_places, ours, their_places, theirs in meetings(left, right, budget)
            ]

        found = await budget.run(meet, size)
        if sum(pairs.total for _, _, pairs in found) < max(_KEYED_FROM_PAIRS, 2 * size):
            return found
        tests = list(equalities(self._condition, left.columns, right.columns))
        for function, *sides in tests:
            values = [
                await compute(side, rows, self._run.context)
                for side, rows in zip(sides, (left, right), strict=True)
            ]
            keys = np.concatenate(values)
            if function == "=":
                keys = await equality_keys(keys, self._run.context)
            # An error equals nothing, so each side's gets a reserved id of its own.
            name = self._run.new_variable()
            left = left.with_column(name, np.where(values[0] == UNBOUND, np.uint64(1), keys[: len(left)]))
            right = right.with_column(name, np.where(values[1] == UNBOUND, np.uint64(2), keys[len(left) :]))
        return await budget.run(meet, size) if tests else found
