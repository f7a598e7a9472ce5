"""Running an update. Each operation is one change to the sink, so a refused one changes nothing."""

from __future__ import annotations

import numpy as np

from atlas.algebra.rewrites import REWRITES
from atlas.algebra.update import CheckedModify, Clear, Create, Load, Modify, Operation, Transfer, Update
from atlas.engine.fetch import Fetcher, allowed
from atlas.engine.inference.validation import HeldChange, check_change
from atlas.engine.operators import begin
from atlas.engine.operators.leaves import ANY_STATEMENT
from atlas.engine.rewriting import rewritten
from atlas.engine.rows import Rows
from atlas.engine.source import DEFAULT_SCOPE, Scope, Sink, Source, UpdateReport
from atlas.engine.templates import as_quads, ground, has_blanks, instantiate, variables_of
from atlas.errors import BadInput, Forbidden
from atlas.rdf.columns import ANY_GRAPH, DEFAULT_GRAPH, Quads
from atlas.rdf.terms import Term, term_id


async def run_update(
    update: Update, source: Source, sink: Sink, *, fetch: Fetcher | None = None
) -> UpdateReport:
    updater = _Updater(source, sink, update.base, fetch)
    report = UpdateReport()
    for operation in update.operations:
        source.budget.check()
        report += await updater.apply(operation)
    return report


class _Updater:
    def __init__(self, source: Source, sink: Sink, base: str, fetch: Fetcher | None) -> None:
        self._source = source
        self._sink = sink
        self._base = base
        self._fetch = fetch
        self._created: set[Term] = set()

    async def apply(self, operation: Operation) -> UpdateReport:
        match operation:
            case CheckedModify():
                held = HeldChange()
                await _Updater(self._source, held, self._base, self._fetch)._modify(operation)
                await check_change(held, operation.names, self._source)
                return await self._change(held.remove, held.insert)
            case Modify():
                return await self._modify(operation)
            case Load():
                return await self._load(operation)
            case Clear():
                return await self._clear(operation)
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

    async def _modify(self, operation: Modify) -> UpdateReport:
        budget = self._source.budget
        into = operation.graph or DEFAULT_GRAPH
        out_of = ANY_GRAPH if operation.remove_anywhere else into
        sides = ((operation.remove, out_of, False), (operation.insert, into, True))
        if operation.where is None:

            def data() -> list[Quads | None]:
                return [ground(each, graph, new_blanks=new) if each else None for each, graph, new in sides]

            return await self._change(*await budget.run(data, len(operation.remove) + len(operation.insert)))
        run = begin(self._source, operation.dataset, self._base, self._fetch)
        rows = await run.solve(
            await rewritten(operation.where, REWRITES, budget),
            variables_of(operation.remove + operation.insert),
            distinct=not has_blanks(operation.insert),
        )
        if not len(rows):
            return UpdateReport()
        made = [
            await instantiate(run, each, rows, graph, new_blanks=new) if each else None
            for each, graph, new in sides
        ]
        return await self._change(*made)

    async def _load(self, operation: Load) -> UpdateReport:
        budget = self._source.budget
        try:
            fetch = allowed(self._fetch, operation.source)
            document = await fetch.document(operation.source, operation.graph, budget)
        except (BadInput, Forbidden):
            if operation.silent:
                return UpdateReport()
            raise
        report = UpdateReport()
        with document:
            batches = document.batches()
            while (batch := await budget.run(lambda: next(batches, None), document.statements)) is not None:
                report += await self._change(insert=batch)
        return report

    async def _clear(self, operation: Clear) -> UpdateReport:
        parts = []
        if operation.target in ("NAMED", "ALL"):
            parts.append(await self._source.match(ANY_STATEMENT, Scope(None, "g")))
        if operation.target != "NAMED":
            parts.append(
                await self._read(None if operation.target in ("DEFAULT", "ALL") else operation.target)
            )
        return await self._change(await self._quads(Rows.concat(parts), operation.target))

    async def _transfer(self, operation: Transfer) -> UpdateReport:
        source, target = operation.source, operation.target
        if source == target:
            return UpdateReport()
        rows = await self._read(source)
        if not len(rows) and source is not None and source not in self._created:
            # Going on would let a mistyped name empty the target.
            if operation.silent:
                return UpdateReport()
            raise BadInput(f"{operation.verb} found no graph {source}; {operation.verb} SILENT ignores that")
        removed = [Rows.empty("spog")]
        if operation.verb != "ADD":
            removed.append(await self._read(target))
        if operation.verb == "MOVE":
            removed.append(rows)
        return await self._change(
            await self._quads(Rows.concat(removed), source, target),
            await self._quads(_in_graph(rows, target), target),
        )

    async def _read(self, graph: Term | None) -> Rows:
        scope = DEFAULT_SCOPE if graph is None else Scope(frozenset({term_id(graph)}))
        return _in_graph(await self._source.match(ANY_STATEMENT, scope), graph)

    async def _quads(self, rows: Rows, *graphs: Term | None) -> Quads:
        run = begin(self._source)
        for graph in filter(None, graphs):
            run.lexicon.add(graph)
        return await as_quads(run, rows)


def _in_graph(rows: Rows, graph: Term | None) -> Rows:
    return rows.with_column(
        "g", np.full(len(rows), DEFAULT_GRAPH if graph is None else term_id(graph), np.uint64)
    )
