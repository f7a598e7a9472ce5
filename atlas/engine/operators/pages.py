"""A conjunction's solutions in an order that depends only on the query and the data, for stable pages.

The order is that of the ids of its variables, taken in a sequence that the patterns alone decide. It
does not depend on plans, counts or nodes. To stop early, the first variable's values are read from an
index in order, and the conjunction is matched for a few of them at a time. A value with too many
solutions is put into the patterns, and the next variable is treated in the same way.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Collection, Sequence

import numpy as np

from atlas.algebra.query import Conjunction, OneOf, Pattern, Var
from atlas.algebra.rewrites.equalities import substituted
from atlas.engine.operators.demand import GRAPH, Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows, matching_pairs
from atlas.engine.source import Scope, index_order
from atlas.rdf.columns import distinct
from atlas.rdf.terms import RDF_TYPE

# So many solutions are simply found by the best plan, and sorted.
_FEW_SOLUTIONS = 256
# Past this many solutions more than are wanted, fewer values are matched at a time.
_SPARE_SOLUTIONS = 20_000
# Distinct rows come first as they appear among so many solutions, and then in the order of their ids.
_DISTINCT_PREFIX = 4_096
_GROWTH = 8
_MAX_FIXED = 12


async def ordered(run: Evaluation, conjunction: Conjunction, keep: Sequence[str], demand: Demand) -> Rows:
    """The first solutions in the stable order.

    With a seed, its distinct rows lead the order, as they appear in it.
    """
    scope, limit = demand.scope, demand.limit
    if demand.seed is not None:
        seed = await run.budget.run(demand.seed.distinct, len(demand.seed))
        return (await _Enumeration(run, conjunction, scope).of_seed(seed, limit)).select(keep)
    enumeration = _Enumeration(run, conjunction, scope)
    if not demand.distinct or len(keep) == len(enumeration.names):
        return (await enumeration.first(limit)).select(keep)
    size = _DISTINCT_PREFIX if limit is None else min(4 * limit, _DISTINCT_PREFIX)
    while True:
        read = (await enumeration.first(size)).select(keep)
        head = read.distinct()
        if len(read) < size or (limit is not None and len(head) >= limit):
            return head.slice(0, limit)
        if size == _DISTINCT_PREFIX:
            break
        size = min(size * _GROWTH**2, _DISTINCT_PREFIX)
    rest = await run.source.match(conjunction, scope, keep=keep, distinct=True)
    rows = await run.budget.run(lambda: Rows.concat([head, rest.sorted_by(keep)]).distinct(), len(rest))
    return rows.slice(0, limit)


def pattern_rank(pattern: Pattern, fixed: Collection[str] = ()) -> int:
    """A rank that is low for a pattern that is likely to have few matches, judged without counting them."""
    subject, predicate, object_ = (not isinstance(slot, Var) or slot.name in fixed for slot in pattern.slots)
    if subject:
        return 0 if predicate else 1
    if object_:
        return 3 if pattern.predicate == RDF_TYPE else 2
    return 4 if predicate else 5


def _lead(patterns: Sequence[Pattern], fixed: Collection[str]) -> tuple[Pattern, str] | None:
    """The next variable in the sequence, and the pattern whose index lists its values."""
    open_ = [each for each in patterns if any(name not in fixed for name in each.variables)]
    if not open_:
        return None
    pattern = min(open_, key=lambda each: pattern_rank(each, fixed))
    return pattern, index_order(pattern, fixed)[0]


class _Enumeration:
    """Lists a conjunction's solutions in the stable order, reading little more than are asked for."""

    def __init__(self, run: Evaluation, conjunction: Conjunction, scope: Scope, depth: int = 0) -> None:
        self._run = run
        self._conjunction = conjunction
        self._scope = scope
        self._depth = depth
        self.names = (*conjunction.variables, *([GRAPH] if scope.variable else []))

    async def first(self, limit: int | None) -> Rows:
        """The first `limit` solutions, with all their variables."""
        conjunction, source = self._conjunction, self._run.source
        patterns = conjunction.patterns
        lead = _lead(patterns, ())
        if limit is None or lead is None or self._depth > _MAX_FIXED:
            return (await self._sorted(await source.match(conjunction, self._scope))).slice(0, limit)
        if (
            len(patterns) == 1
            and not conjunction.constraints
            and not any(isinstance(slot, OneOf) for slot in patterns[0].slots)
        ):
            return await source.first(patterns[0], self._scope, limit)
        few = max(2 * limit, _FEW_SOLUTIONS)
        if len(rows := await source.match(conjunction, self._scope, limit=few)) < few:
            return (await self._sorted(rows)).slice(0, limit)
        return await self._of_values(self._values(*lead, limit), limit)

    async def of_seed(self, seed: Rows, limit: int | None) -> Rows:
        async def once() -> AsyncIterator[Rows]:
            yield seed

        if limit is None:
            return await self._sorted(
                await self._run.source.match(self._conjunction, self._scope, seed=seed), seed
            )
        return await self._of_values(once(), limit)

    async def _values(self, pattern: Pattern, name: str, limit: int) -> AsyncIterator[Rows]:
        """The values that the pattern has for its leading variable, in order, ever more at a time."""
        size, last = 2 * limit + 16, 0
        while True:
            head = await self._run.source.first(pattern, self._scope, size)
            values = distinct(head[name])
            if len(values := values[values > last]):
                yield Rows({name: values}, len(values))
                last = values[-1]
            if len(head) < size:
                return
            size *= _GROWTH

    async def _of_values(self, values: AsyncIterator[Rows], limit: int) -> Rows:
        parts, size, lacking = [Rows.empty(self.names)], 2 * limit + 16, limit
        async for waiting in values:
            while len(waiting) and lacking > 0:
                some, most = waiting.slice(0, size), 2 * lacking + _SPARE_SOLUTIONS
                if len(some) == 1 and GRAPH not in some.columns:
                    rows = await self._with_fixed(some, lacking)
                else:
                    if len(some) < _GROWTH:  # a few values with many solutions each are best taken singly
                        most = 2 * lacking + _FEW_SOLUTIONS // 4
                    cap = most if len(some) > 1 else None
                    rows = await self._run.source.match(self._conjunction, self._scope, seed=some, limit=cap)
                    if len(rows) == cap:
                        size = max(1, len(rows.select(some.columns).distinct()) // 2)
                        continue
                    rows = await self._sorted(rows, some)
                parts.append(rows)
                waiting, lacking, size = waiting.slice(len(some), None), lacking - len(rows), 4 * len(some)
            if lacking <= 0:
                break
        return Rows.concat(parts).slice(0, limit)

    async def _with_fixed(self, row: Rows, limit: int) -> Rows:
        conjunction = self._conjunction
        for name, column in row.columns.items():
            [term] = await self._run.lexicon.listed(column)
            conjunction = substituted(conjunction, name, str(term))
        rows = await _Enumeration(self._run, conjunction, self._scope, self._depth + 1).first(limit)
        return Rows(rows.columns | row.take(np.zeros(len(rows), np.intp)).columns, len(rows))

    async def _sorted(self, rows: Rows, seed: Rows | None = None) -> Rows:
        def work() -> Rows:
            fixed = dict.fromkeys(seed.columns if seed else ())
            given = len(fixed)
            while lead := _lead(self._conjunction.patterns, fixed):
                self._run.budget.check()
                fixed[lead[1]] = None
            names = [*list(fixed)[given:], GRAPH]
            if seed is None:
                return rows.sorted_by(names)
            ours, places = matching_pairs(rows, seed, list(seed.columns), self._run.budget)
            numbered = rows.take(ours).with_column(".seed", places.astype(np.uint64))
            return numbered.sorted_by([".seed", *names]).select(self.names)

        return await self._run.budget.run(work, len(rows) + len(self._conjunction.patterns) ** 2 * 10)
