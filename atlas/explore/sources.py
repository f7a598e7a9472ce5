"""MashQL's sources on the web. Each is copied into the graph that its URL names, and has a record."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np

from atlas.engine.fetch import Fetcher
from atlas.engine.source import Sink, Source
from atlas.engine.updates.records import as_records, read_records
from atlas.errors import BadInput, Forbidden, NotFound
from atlas.rdf.columns import Quads, Terms
from atlas.rdf.terms import Term, iri, literal, split_literal, term_id

_FETCHED_AS = iri("urn:atlas:source")
_URL = re.compile(r"<(?!atlas:)[^:]+://", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class WebSource:
    url: str
    refreshed: str
    statements: int


class WebSources:
    """One request's view of the sources."""

    def __init__(self, source: Source, fetcher: Fetcher) -> None:
        self._source = source
        self._fetcher = fetcher

    async def all(self) -> dict[Term, WebSource]:
        """The loaded sources by their graphs."""
        records = await read_records(self._source, _FETCHED_AS)
        loaded = [WebSource(**json.loads(split_literal(record).lexical)) for _, record in records]
        return {iri(each.url): each for each in sorted(loaded, key=lambda each: each.url)}

    async def missing(self, names: Iterable[Term]) -> list[Term]:
        """The URLs among these names of graphs that have yet to be loaded."""
        urls = list(filter(_URL.match, names))
        stored = set((await self._source.graphs()).tolist()) if urls else set()
        absent = [url for url in urls if term_id(url) not in stored]
        loaded = await self.all() if absent else {}
        return [url for url in absent if url not in loaded or loaded[url].statements]

    async def load(self, url: Term, sink: Sink) -> WebSource:
        """Fetch the document, and put its statements in place of any earlier copy."""
        if (loaded := await self.load_unless_anothers(url, sink)) is None:
            raise _anothers(url)
        return loaded

    async def load_unless_anothers(self, url: Term, sink: Sink) -> WebSource | None:
        """Like `load`, but a copy that another secret holds is left as it is, and gives None."""
        budget, is_new = self._source.budget, url not in await self.all()
        if is_new and term_id(url) in await self._source.graphs():
            raise BadInput(f"{url} is a graph that was published here, so it is not fetched")

        async def insert(batch: Quads) -> None:
            await sink.change(insert=await budget.run(partial(_in_graph, batch, url), len(batch)))

        with await self._fetcher.document(url, url, budget) as document:
            if not await self._clear(url, sink):
                return None
            statements = await document.read(insert)
        if is_new and not statements:
            raise BadInput(f"the document at {url} holds no statements")
        loaded = WebSource(url[1:-1], datetime.now(UTC).isoformat(), statements)
        await sink.change(insert=as_records(_FETCHED_AS, [(url, literal(json.dumps(asdict(loaded))))]))
        return loaded

    async def remove(self, url: Term, sink: Sink) -> None:
        if url not in await self.all():
            raise NotFound(f"no source has been loaded from {url}")
        if not await self._clear(url, sink):
            raise _anothers(url)

    async def _clear(self, url: Term, sink: Sink) -> bool:
        """Empty the graph, and remove its record. False if another secret loaded it."""
        old = [record for record in await read_records(self._source, _FETCHED_AS) if record[0] == url]
        try:
            await sink.change(as_records(_FETCHED_AS, old) or None)
        except Forbidden:
            return False
        try:
            if old:
                await sink.clear(url)
        except Forbidden:
            raise _anothers(url) from None
        return True


def _anothers(url: Term) -> Forbidden:
    return Forbidden(f"nothing was changed: the source {url}, or part of its graph, has another secret")


def _in_graph(batch: Quads, graph: Term) -> Quads:
    """Put a whole batch in the source's graph, so that a document cannot write outside that."""
    ids = np.full(len(batch), term_id(graph), np.uint64)
    return replace(batch, g=ids, terms=Terms.merge([batch.terms, Terms.of([graph])]))
