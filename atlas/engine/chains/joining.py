"""Joining a step's rows with its matches, and testing the result.

A join that multiplies its rows is made a batch at a time. Only what passes and is needed stays in
memory, and the step stops as soon as a limit, or the question whether any pair passes, is settled.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from atlas.engine.chains.job import ChainJob
from atlas.engine.chains.plan import COUNT
from atlas.engine.expressions import Context, holds
from atlas.engine.lexicon import Lexicon
from atlas.engine.pairs import BATCH_PAIRS, Pairs
from atlas.engine.rows import Rows, count_pairs, few_pairs, paired
from atlas.rdf.columns import Mask, Positions, as_ids, factorized, is_sorted, run_starts


class StepJoin:
    """One step's join on one node.

    `made` counts the rows that passed, and `capped` says that some were never tried.
    """

    def __init__(self, job: ChainJob, number: int, rows: Rows) -> None:
        self._job = job
        self._rows = rows
        self._step = job.plan.steps[number]
        self._is_last = number + 1 == len(job.plan.steps)
        self.made = 0
        self.capped = False

    def at_once(self, matches: Rows) -> Rows | Pairs:
        """The untested rows, or where they would be many, their pairs. It can run in a thread."""
        rows, job, needed = self._rows, self._job, self._step.needed
        if not rows.columns and len(rows) == 1:
            return matches
        on = [name for name in rows.columns if name in matches.columns]
        if self._is_last and job.plan.counting and not needed and len(on) < 2:
            self.made = count_pairs(rows, matches, on)
            return Rows({COUNT: as_ids([self.made])}, 1) if self.made else Rows.empty()
        most = max(min(job.cap or BATCH_PAIRS, BATCH_PAIRS), 2 * (len(rows) + len(matches)))
        places = few_pairs(rows, matches, on, job.budget, most)
        return Pairs(rows, matches, on) if places is None else paired(rows, matches, *places, needed)

    async def finish(self, joined: Rows | Pairs) -> Rows:
        """The columns that the step keeps, of the rows that pass."""
        if isinstance(joined, Rows):
            return joined if COUNT in joined.columns else await self._tested(joined)
        job = self._job
        if job.plan.distinct and not any(
            name in joined.right.columns for name in self._fresh(self._step.keep)
        ):
            return await self._with_partners(joined)
        if job.cap is not None and job.limit is None and not self._is_last:
            each = max(1, job.cap // len(self._rows))
            self.capped = each < joined.most_partners
            return await self._tested(
                await job.budget.run(lambda: self._made(joined, *joined.sample(each)), job.cap)
            )
        return await self._in_batches(joined)

    def _fresh(self, names: Collection[str]) -> list[str]:
        return [name for name in names if name not in self._rows.columns]

    def _made(self, pairs: Pairs, ours: Positions, theirs: Positions) -> Rows:
        return paired(self._rows, pairs.right, ours, theirs, self._step.needed)

    async def _tested(self, rows: Rows) -> Rows:
        for test in self._step.tests:
            if rows:
                rows = rows.filter(await holds(test, rows, Context(Lexicon(self._job), self._job.budget)))
        self.made += len(rows)
        return rows.select(self._step.keep)

    async def _with_partners(self, pairs: Pairs) -> Rows:
        """The distinct rows that have a partner, where nothing of the partner is kept."""
        budget, kept = self._job.budget, self._rows.select(self._step.keep)
        first, groups = await budget.run(kept.groups, kept.weight)

        async def test(ours: Positions, theirs: Positions) -> Mask:
            rows = await budget.run(lambda: self._made(pairs, ours, theirs), len(ours))
            passing = np.ones(len(rows), np.bool_)
            for each in self._step.tests:
                passing[passing.copy()] = await holds(
                    each, rows.filter(passing), Context(Lexicon(self._job), budget)
                )
            return passing

        rows = kept.take(first[await pairs.any_passing(test, groups, budget)])
        self.made += len(rows)
        return rows

    async def _in_batches(self, pairs: Pairs) -> Rows:
        job, plan, budget, width = self._job, self._job.plan, self._job.budget, len(self._step.keep)
        enough = None if job.limit is None else job.limit if self._is_last else job.cap
        shrink = counted if plan.counting and self._is_last else Rows.distinct if plan.distinct else None
        if enough is None and shrink is None and not self._step.tests:
            budget.check_memory(pairs.total * 8 * (3 + width), f"a join of {pairs.total:,} rows")
        batches = pairs.batches(growing=enough is not None)
        parts: list[Rows] = []

        def next_rows() -> Rows | None:
            places = next(batches, None)
            return None if places is None else self._made(pairs, *places)

        def add(rows: Rows) -> None:
            parts.append(shrink(rows) if shrink else rows)
            if shrink and (enough is not None or sum(map(len, parts[1:])) > len(parts[0])):
                parts[:] = [shrink(Rows.concat(parts))]

        while (rows := await budget.run(next_rows, pairs.total)) is not None:
            rows = await self._tested(rows)
            await budget.run(lambda: add(rows), pairs.total if shrink else 0)  # noqa: B023
            total = sum(map(len, parts))
            budget.check_memory(total * 8 * (3 + width), f"a join of {total:,} rows")
            if enough is not None and total >= enough:
                self.capped = True
                break
        return await budget.run(lambda: Rows.concat(parts), pairs.total)


def counted(rows: Rows) -> Rows:
    """Each distinct row once, with COUNT: how many there were, or the sum of their COUNTs."""
    keys = rows.select(name for name in rows.columns if name != COUNT)
    if not rows or (not rows.columns):
        return rows.slice(0, 1).with_column(COUNT, np.full(min(len(rows), 1), len(rows), np.uint64))
    if len(rows.columns) == len(keys.columns) == 1:
        [(name, column)] = keys.columns.items()
        if is_sorted(column):
            starts = run_starts(column).nonzero()[0]
            each, counts = column[starts], np.diff(starts, append=len(rows))
        else:
            each, places = factorized(column)
            counts = np.bincount(places)
        return Rows({name: each, COUNT: counts.astype(np.uint64)}, len(each))
    first, numbers = keys.groups()
    totals = np.zeros(len(first), np.uint64)
    np.add.at(totals, numbers, rows.columns.get(COUNT, np.uint64(1)))
    return keys.take(first).with_column(COUNT, totals)
