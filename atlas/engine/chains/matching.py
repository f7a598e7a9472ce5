"""One node's work in one step: read the pattern's entries, and join them with the rows that arrived."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import TypeVar

import numpy as np

from atlas.engine.chains.job import KEY_COLUMN, ChainJob
from atlas.engine.chains.lookups import EVERYWHERE, single_values
from atlas.engine.chains.messages import RowBatch
from atlas.engine.chains.routing import keys_of
from atlas.engine.rows import IDS_A_ROW, Rows, is_in
from atlas.engine.source import Scope
from atlas.limits import INLINE_ROWS
from atlas.rdf.columns import DEFAULT_GRAPH, LAST_RESERVED, SYSTEM_GRAPH, as_ids, distinct, run_starts
from atlas.storage.blocks import Selection
from atlas.storage.entries import KEY, OWNER, G, Index, O, P, S
from atlas.storage.snapshot import Snapshot
from atlas.storage.table import SELECTION_ENTRIES

# What a probe costs, in the rows of `Budget.run`.
_ROWS_A_PROBE = 10
_THEN = {Index.SUBJECT: (P, O), Index.OBJECT: (P, S)}

T = TypeVar("T")


class Matcher:
    """Reads from this node's store the statements that can match one batch of rows."""

    def __init__(self, job: ChainJob, number: int, batch: RowBatch) -> None:
        self._job = job
        self._number = number
        self._batch = batch
        self._step = job.plan.steps[number]
        self._variables = job.plan.variables(number)
        self._cap = job.cap if number == 0 and job.limit is not None else None
        self._exact: Collection[int] = ()
        self.capped = False

    async def joined(self, join: Callable[[Rows], T]) -> T:
        """What `join` makes of the matches, in the same thread as reads them."""
        rows, budget = self._batch.rows, self._job.client.budget
        snapshot = await self._job.client.shards.read(self._job.client.view, self._batch.shards)
        found = self._selections(snapshot)
        # Blocks are counted, not copied, until it is clear whether this is too much for the event loop.
        size = rows.weight if self._batch.probe is None else len(rows) * _ROWS_A_PROBE
        peeked = []
        while size < INLINE_ROWS and (selection := next(found, None)):
            peeked.append(selection)
            size += selection.length // IDS_A_ROW

        def work() -> T:
            with snapshot:
                matches = self._matches(chain(peeked, found))
            return join(matches)

        return await budget.run(work, size)

    def _selections(self, snapshot: Snapshot) -> Iterator[Selection]:
        plan, batch = self._job.plan, self._batch
        if batch.probe is not None:
            fields = _THEN.get(batch.probe, ())
            then = single_values(self._step.constants, fields)
            self._exact = fields[: len(then)]
            keys = distinct(keys_of(self._job, self._number, batch.probe, batch.rows))
            yield from snapshot.table(batch.probe).probe(keys, then)
            return
        lookup, graphs = plan.lookup(self._number), plan.scope.graphs
        self._exact = lookup.exact
        at_most = min(self._cap or SELECTION_ENTRIES, SELECTION_ENTRIES)
        for index, ranges in lookup.within(batch.shards, plan.scheme):
            if lookup.route == EVERYWHERE and reads_by_graph(plan.scope):
                inside = [((graph, *low), (graph, *high)) for graph in graphs or () for low, high in ranges]
                yield from snapshot.by_graph().scan(inside, at_most)
            else:
                yield from snapshot.table(index).scan(ranges, at_most, joined=True)

    def _matches(self, selections: Iterable[Selection]) -> Rows:
        """The pattern's solutions among the entries, in the order of the index."""
        budget, rows, step = self._job.client.budget, self._batch.rows, self._step
        fields: dict[str, int] = {}
        for field, name in self._variables.items():
            if name in step.needed or name in rows.columns:
                fields.setdefault(name, field)
        if self._batch.probe is Index.PREDICATE:
            fields[KEY_COLUMN] = KEY  # each row came once for each part of its predicate's key
        shrinks = self._job.plan.distinct and len(fields) < len(self._variables)
        parts, kept = [], 0
        for selection in selections:
            if self._cap is not None and kept >= self._cap:
                self.capped = True
                break
            budget.check()
            budget.check_memory(
                (kept + selection.length) * len(fields) * 16, "the statements that one pattern matches"
            )
            found = self._fitting(selection)
            part = Rows({name: found.column(field) for name, field in fields.items()}, found.length)
            parts.append(part.unique() if shrinks else part)
            kept += len(parts[-1])
        return Rows.concat(parts) if parts else Rows.empty(fields)

    def _fitting(self, found: Selection) -> Selection:
        for field, terms in self._step.constants.items():
            if field not in self._exact and found.constant(field) not in terms:
                found = found.filter(is_in(found.column(field), as_ids(terms)))
        first: dict[str, int] = {}
        for field, name in self._variables.items():
            if first.setdefault(name, field) != field:
                found = found.filter(found.column(field) == found.column(first[name]))
        return visible(found, self._job.plan.scope)


def reads_by_graph(scope: Scope) -> bool:
    """Whether a pattern with no constants reads the scope's graphs one by one."""
    return scope.graphs is not None and DEFAULT_GRAPH not in scope.graphs


def visible(found: Selection, scope: Scope) -> Selection:
    """The entries in the scope's graphs, each statement once, or once a graph if the scope binds that."""
    graph = found.constant(G)
    graphs = found.column(G) if graph is None else graph
    if scope.graphs is None:
        seen = graphs > LAST_RESERVED if scope.variable else graphs != SYSTEM_GRAPH
    else:
        seen = graphs in scope.graphs if isinstance(graphs, int) else is_in(graphs, as_ids(scope.graphs))
    if isinstance(seen, np.ndarray):
        found = found.filter(seen)
    elif not seen:
        return found.pick(np.empty(0, np.intp))
    if found.length < 2 or (graph is not None and found.constant(OWNER) is not None):
        return found
    fields = (S, P, O, G) if scope.variable else (S, P, O)
    return found.filter(run_starts(*map(found.column, fields)))
