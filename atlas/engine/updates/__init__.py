"""Running updates inside a transaction.

This module turns each operation into statements to remove and to insert, and `claim_sink.py` turns those into
claims. `records.py` keeps the network's own records.

Invariant: each operation sees the changes of those before it, and nothing is visible to others until the
caller commits. Start reading at `run_update` below.
"""

from __future__ import annotations

from contextlib import suppress

from atlas.algebra.query import ANY_STATEMENT
from atlas.algebra.rewrites import REWRITES
from atlas.algebra.rewrites.cache import rewritten
from atlas.algebra.update import CheckedModify, Clear, Create, Load, Modify, Operation, Transfer, Update
from atlas.engine import small
from atlas.engine.fetch import Fetcher, allowed
from atlas.engine.inference.validation import check_change
from atlas.engine.operators import begin
from atlas.engine.operators.templates import ground, has_blanks, instantiate, quads_in, variables_of
from atlas.engine.small.forms import statements_of
from atlas.engine.source import Scope, Sink, Source, UpdateReport
from atlas.errors import BadInput, Forbidden
from atlas.rdf.columns import ANY_GRAPH, DEFAULT_GRAPH, Quads
from atlas.rdf.terms import Term, term_id


async def run_update(
    update: Update,
    source: Source,
    sink: Sink,
    *,
    fetch: Fetcher | None = None,
    entailing: Source | None = None,
) -> UpdateReport:
    """Only the `where` of an operation reads from `entailing`. All else is about what is stored."""
    updater = _Updater(source, entailing or source, sink, update.base, fetch)
    report = UpdateReport()
    for operation in update.operations:
        source.budget.check()
        report += await updater.apply(operation)
    return report


class _Updater:
    """Applies the operations of one update in turn."""

    def __init__(
        self, source: Source, entailing: Source, sink: Sink, base: str, fetch: Fetcher | None
    ) -> None:
        self._source = source
        self._entailing = entailing
        self._sink = sink
        self._base = base
        self._fetch = fetch
        self._created: set[Term] = set()

    async def apply(self, operation: Operation) -> UpdateReport:
        match operation:
            case CheckedModify():
                remove, insert = await self._changes_of(operation)
                await check_change(remove, insert, operation.names, self._source)
                return await self._change(remove, insert)
            case Modify():
                return await self._change(*await self._changes_of(operation))
            case Load():
                return await self._load(operation)
            case Clear():
                return await self._sink.clear(operation.target)
            case Transfer():
                return await self._transfer(operation)
            case Create(graph):
                # There is nothing to store, and clients such as rdflib create a graph each time they open it.
                self._created.add(graph)
                return UpdateReport()

    async def _change(self, remove: Quads | None = None, insert: Quads | None = None) -> UpdateReport:
        if not remove and not insert:
            return UpdateReport()
        return await self._sink.change(remove or None, insert or None)

    async def _changes_of(self, operation: Modify) -> list[Quads | None]:
        """The statements that an operation removes, and those that it inserts."""
        budget = self._source.budget
        into = operation.graph or DEFAULT_GRAPH
        out_of = ANY_GRAPH if operation.remove_anywhere else into
        sides = ((operation.remove, out_of, False), (operation.insert, into, True))
        if operation.where is None:

            def data() -> list[Quads | None]:
                return [ground(each, graph, new_blanks=new) if each else None for each, graph, new in sides]

            return await budget.run(data, len(operation.remove) + len(operation.insert))
        if found := await small.solve(operation.where, self._entailing, operation.dataset, self._base):
            with suppress(small.Outgrown):
                return [
                    quads_in(await statements_of(found, each, new_blanks=new), graph)
                    for each, graph, new in sides
                ]
        run = begin(self._entailing, operation.dataset, self._base, self._fetch)
        rows = await run.solve(
            await rewritten(operation.where, REWRITES, budget),
            variables_of(operation.remove + operation.insert),
            distinct=not has_blanks(operation.insert),
        )
        if not len(rows):
            return [None, None]
        return [
            await instantiate(run, each, rows, graph, new_blanks=new) if each else None
            for each, graph, new in sides
        ]

    async def _load(self, operation: Load) -> UpdateReport:
        budget = self._source.budget
        try:
            fetch = allowed(self._fetch, operation.source)
            document = await fetch.document(
                operation.source, operation.graph, budget, checked=operation.silent
            )
        except (BadInput, Forbidden):
            if operation.silent:
                return UpdateReport()
            raise
        report = UpdateReport()

        async def insert(batch: Quads) -> None:
            nonlocal report
            report += await self._change(insert=batch)

        with document:
            await document.read(insert)
        return report

    async def _transfer(self, operation: Transfer) -> UpdateReport:
        source, target = operation.source, operation.target
        if source == target:
            return UpdateReport()
        if source is not None and source not in self._created:
            scope = Scope(frozenset({term_id(source)}))
            if not await self._source.match(ANY_STATEMENT, scope, keep=(), limit=1):
                # Going on would let a mistyped name empty the target.
                if operation.silent:
                    return UpdateReport()
                raise BadInput(
                    f"{operation.verb} found no graph {source}; {operation.verb} SILENT ignores that"
                )
        report = UpdateReport() if operation.verb == "ADD" else await self._sink.clear(target or "DEFAULT")
        report += await self._sink.copy(source, target)
        return report + await self._sink.clear(source or "DEFAULT") if operation.verb == "MOVE" else report
