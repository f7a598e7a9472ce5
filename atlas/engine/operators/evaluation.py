"""One request's run through the operators, and the services that they all use."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from atlas.algebra.query import Dataset, Group, NestedPattern, Operator, Service
from atlas.engine.expressions import Context
from atlas.engine.fetch import Fetcher
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.compatible import joined
from atlas.engine.operators.demand import GRAPH, PLACE, Demand
from atlas.engine.rows import Rows
from atlas.engine.source import WHOLE_SCOPES, Scope, Source
from atlas.rdf.columns import Ids, as_ids

Handler: TypeAlias = Callable[["Evaluation", Any, Demand], Awaitable[Rows]]
RowStep: TypeAlias = Callable[[Rows], Awaitable[Rows]]

_BEFORE = ".place before"  # a row's place before a join

_LEVELS_A_TASK = 24
# With a LIMIT above a step that drops rows, its input is read in tries of growing size, and then whole.
_FIRST_TRY, _GROWTH, _LARGEST_TRY = 4, 32, 200_000


class Evaluation:
    """What the operators of one request share: its source, its dataset, its terms and its budget."""

    def __init__(
        self,
        handlers: Mapping[type, Handler],
        source: Source,
        dataset: Dataset,
        base: str,
        fetch: Fetcher | None,
    ) -> None:
        self.source = source
        self.budget = source.budget
        self.lexicon = Lexicon(source)
        self.context = Context(self.lexicon, source.budget, base)
        self.fetch = fetch
        self.named = None if dataset.named is None else frozenset(map(self.lexicon.add, dataset.named))
        if isinstance(dataset.default, str):
            self.default_scope = WHOLE_SCOPES[dataset.default]
        else:
            self.default_scope = Scope(frozenset(map(self.lexicon.add, dataset.default)))
        self._handlers = handlers
        self._graphs: Ids | None = None
        self._depth = 0
        self._variables_made = 0

    async def solve(
        self, operator: Operator, keep: Collection[str], *, distinct: bool = False, limit: int | None = None
    ) -> Rows:
        """The solutions of a whole query."""
        return await self.evaluate(operator, Demand(self.default_scope, frozenset(keep), distinct, limit))

    async def evaluate(self, operator: Operator, demand: Demand) -> Rows:
        self.budget.check()
        await self.budget.share_loop()
        if demand.ordered and isinstance(operator, Group | Service | NestedPattern):
            rows = await self.evaluate(operator, demand._replace(ordered=False, limit=None))
            return demand.cut(await self.in_id_order(demand.prune(rows)))
        self._depth += 1
        try:
            work = self._handlers[type(operator)](self, operator, demand)
            # A task starts with an empty stack, so a long chain of operators cannot overflow it.
            return await (work if self._depth % _LEVELS_A_TASK else asyncio.ensure_future(work))
        finally:
            self._depth -= 1

    async def stream(
        self,
        operand: Operator,
        inner: Demand,
        step: RowStep,
        demand: Demand,
        *,
        drops_rows: bool = True,
    ) -> Rows:
        """Apply `step`, which treats each row by itself, to as much of `operand` as `demand` needs."""
        if demand.limit is not None:
            size = demand.limit * (_FIRST_TRY if drops_rows or demand.distinct else 1)
            while 0 < size <= _LARGEST_TRY:
                read = await self.evaluate(operand, inner._replace(limit=size))
                rows = await step(read)
                if len(read) != size:
                    return rows
                if len(rows := demand.cut(rows)) == demand.limit:
                    return rows
                size *= _GROWTH
        return await step(await self.evaluate(operand, inner._replace(limit=None)))

    async def in_id_order(self, rows: Rows, first: Sequence[str] = ()) -> Rows:
        """Sorted by the columns `first`, which are then dropped, and then by the others, taken by name."""
        others = sorted(rows.columns.keys() - first)
        self.budget.check_memory(len(rows) * 8 * (4 + len(rows.columns)), f"sorting {len(rows):,} rows")
        return (await self.budget.run(lambda: rows.sorted_by([*first, *others]), len(rows))).select(others)

    def keeping_order(self, step: RowStep, demand: Demand, ties: Sequence[str] = ()) -> RowStep:
        """`step`, with its results in the order of the rows that they came from, if `demand` is ordered.

        It must keep the column PLACE. The columns `ties`, if it makes them, order the results of one row.
        """

        async def in_order(rows: Rows) -> Rows:
            made = await step(rows.with_column(PLACE, np.arange(1, len(rows) + 1, dtype=np.uint64)))
            return await self.in_id_order(demand.needing(ties).prune(made), (PLACE, *ties))

        return in_order if demand.ordered else step

    async def join(self, left: Rows, right: Rows, keep: Collection[str] | None = None) -> Rows:
        # The output, not the input, is what may be large.
        return await self.budget.run(
            lambda: joined(left, right, self.budget, keep), pairs_at_most(left, right)
        )

    async def attach(self, rows: Rows, names: Collection[str], demand: Demand) -> Rows:
        """Bind, in every row, those of `names` that have their value from outside.

        The rows keep their order if `demand` is ordered.
        """
        if demand.ordered and demand.correlated:
            numbered = rows.with_column(_BEFORE, np.arange(1, len(rows) + 1, dtype=np.uint64))
            attached = await self.attach(numbered, names, demand._replace(ordered=False))
            return rows if attached is numbered else await self.in_id_order(attached, [_BEFORE])

        def lacks(name: str) -> bool:
            return name in names and not (name in rows.columns and rows[name].all())

        outer = demand.outer
        if outer is not None and any(map(lacks, outer.columns)):
            known = outer.select(name for name in outer.columns if name in names or name in rows.columns)
            rows = await self.join(rows, await self.budget.run(known.distinct, len(known)))
        if demand.scope.variable and lacks(GRAPH):
            if self._graphs is None:
                self._graphs = await self.source.graphs() if self.named is None else as_ids(self.named)
            rows = await self.join(rows, Rows({GRAPH: self._graphs}, len(self._graphs)))
        return rows

    def new_variable(self) -> str:
        self._variables_made += 1
        return f".made{self._variables_made}"


def pairs_at_most(left: Rows, right: Rows) -> int:
    """A join's size in the terms of `Budget.run`, where making a pair is far less work than reading a row."""
    return len(left) + len(right) + len(left) * len(right) // 100
