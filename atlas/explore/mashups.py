"""Saved MashQL queries. Each is one statement in the system graph, and its result is a named graph.

Both are written through the caller's `Sink`, so they are replicated and guarded like any statements.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any, cast

import numpy as np
import polars as pl

from atlas.algebra.query import ANY_STATEMENT, Conjunction, Pattern
from atlas.engine.answer import answer
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.engine.source import UNION_SCOPE, Scope, Sink, Source
from atlas.engine.updates.records import as_records, read_records
from atlas.errors import BadInput, BadQuery, Forbidden, NotFound
from atlas.languages import mashql
from atlas.rdf.answers import Statements
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Quads, Terms
from atlas.rdf.terms import DEFAULT_BASE, Term, iri, literal, split_literal, term_id

_GRAPH_PREFIX = f"<{DEFAULT_BASE}mashups/"
_DEFINED_AS = iri("urn:atlas:mashup")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


@dataclass(frozen=True, slots=True)
class Mashup:
    name: str
    text: str
    sources: list[Term]
    refreshed: str
    statements: int


def graph_of(name: str) -> Term:
    if not _NAME.fullmatch(name):
        raise BadInput(
            f"{name[:100]!r} cannot name a saved query: use up to 100 letters, digits, '.', '_' and '-'"
        )
    return f"{_GRAPH_PREFIX}{name}>"


class Mashups:
    """One request's view of the saved queries."""

    def __init__(self, source: Source, max_nesting: int) -> None:
        self._source = source
        self._max_nesting = max_nesting
        self._lexicon = Lexicon(source)

    async def all(self) -> dict[Term, Mashup]:
        """The saved queries by their graphs. Where two saves of one name crossed, the later counts."""
        records = await read_records(self._source, _DEFINED_AS)
        mashups = [Mashup(**json.loads(split_literal(record).lexical)) for _, record in records]
        mashups.sort(key=lambda mashup: (mashup.name, mashup.refreshed))
        return {graph_of(mashup.name): mashup for mashup in mashups}

    async def get(self, name: str) -> Mashup:
        if mashup := (await self.all()).get(graph_of(name)):
            return mashup
        raise NotFound(f"there is no saved query named {name}")

    async def statements(self, name: str) -> pl.DataFrame:
        rows = await self._source.match(ANY_STATEMENT, Scope(frozenset({term_id(graph_of(name))})))
        return pl.DataFrame({column: await self._lexicon.texts(rows[column]) for column in "spo"})

    async def save(self, name: str, text: str, sink: Sink) -> Mashup:
        """Run the query, and put its result in place of any earlier one."""
        graph, budget = graph_of(name), self._source.budget
        query = await budget.run(lambda: mashql.read(text, self._max_nesting), len(text))
        saved = await self.all()
        _check_sources(graph, query.sources, saved)
        source = self._source
        if not query.sources:
            graphs = {DEFAULT_GRAPH, *(await source.graphs()).tolist()} - set(map(term_id, [graph, *saved]))
            source = cast(Source, _Narrowed(source, Scope(frozenset(graphs))))
        algebra = await budget.run(
            lambda: mashql.to_algebra(query, self._max_nesting, construct=True), len(text)
        )
        result = cast(Statements, await answer(algebra, source)).frame
        mashup = Mashup(name, text, list(query.sources), datetime.now(UTC).isoformat(), result.height)
        record = literal(json.dumps(asdict(mashup)))
        await self._replace(
            name, sink, await budget.run(lambda: _quads(graph, result, [record]), result.height)
        )
        return mashup

    async def delete(self, name: str, sink: Sink) -> None:
        await self.get(name)
        await self._replace(name, sink, None)

    async def _replace(self, name: str, sink: Sink, new: Quads | None) -> None:
        graph = graph_of(name)
        held = await self.statements(name)
        records = [record for own, record in await read_records(self._source, _DEFINED_AS) if own == graph]
        old = await self._source.budget.run(lambda: _quads(graph, held, records), held.height)
        try:
            await sink.change(remove=old, insert=new)
        except Forbidden:
            raise Forbidden(
                f"nothing was changed: the saved query {name}, or part of its graph, has another secret"
            ) from None


def _check_sources(graph: Term, sources: Sequence[Term], saved: dict[Term, Mashup]) -> None:
    chains = [[graph, source] for source in sources]
    seen = set()
    for chain in chains:  # which grows as it is read
        if chain[-1] == graph:
            names = " reads ".join(link[len(_GRAPH_PREFIX) : -1] for link in chain)
            raise BadQuery(f"a saved query cannot be its own source: {names}")
        if chain[-1] in saved and chain[-1] not in seen:
            seen.add(chain[-1])
            chains += [[*chain, source] for source in saved[chain[-1]].sources]
    for source in sources:
        if source.startswith(_GRAPH_PREFIX) and source not in saved:
            raise BadQuery(f"the source {source} is not a saved query")


def _quads(graph: Term, statements: pl.DataFrame, records: list[Term]) -> Quads:
    parts = [
        Quads.from_frame(statements.with_columns(g=pl.lit(graph))),
        as_records(_DEFINED_AS, ((graph, record) for record in records)),
    ]
    s, p, o, g = (np.concatenate([getattr(part, column) for part in parts]) for column in "spog")
    return Quads(s, p, o, g, Terms.merge([part.terms for part in parts]))


class _Narrowed:
    """A source whose union is only some graphs, so that "everything" takes in no saved results."""

    def __init__(self, source: Source, union: Scope) -> None:
        self._source = source
        self._union = union

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    async def match(self, conjunction: Conjunction, scope: Scope, **options: Any) -> Rows:
        return await self._source.match(conjunction, self._narrow(scope), **options)

    async def first(self, pattern: Pattern, scope: Scope, limit: int) -> Rows:
        return await self._source.first(pattern, self._narrow(scope), limit)

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, *rest: Any
    ) -> tuple[Rows, Terms] | None:
        return await self._source.summarize(conjunction, self._narrow(scope), *rest)

    def prober(self) -> None:
        return None

    async def count(self, conjunction: Conjunction, scope: Scope, by: Sequence[str] = ()) -> tuple[Rows, Ids]:
        return await self._source.count(conjunction, self._narrow(scope), by)

    def _narrow(self, scope: Scope) -> Scope:
        return self._union if scope == UNION_SCOPE else scope
