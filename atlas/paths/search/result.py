"""The answer to one query, worked out as it is read: counted, listed, or merged into a subgraph."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from atlas.engine.lexicon import Lexicon
from atlas.engine.source import Source
from atlas.limits import INLINE_ROWS
from atlas.paths.arrays import BLOCK, Edges, Numbers
from atlas.paths.borders.calls import Tally
from atlas.paths.borders.groups import is_named
from atlas.paths.borders.trace import SearchTrace
from atlas.paths.search.query import PathQuery
from atlas.paths.search.restrictions import left_out
from atlas.paths.search.search import PathSearch
from atlas.rdf.columns import DEFAULT_GRAPH, as_ids


@dataclass(frozen=True, slots=True)
class Listing:
    """Paths of one length. Each is a line of places in `statements`, which has text columns s, p and o."""

    statements: pl.DataFrame
    paths: Numbers


class PathResult:
    """The paths that answer a query. `count` and `complete` describe what has been read of them."""

    def __init__(
        self,
        query: PathQuery,
        search: PathSearch,
        source: Source,
        tally: Tally,
        started: float,
        record: SearchTrace | None = None,
    ) -> None:
        self.count = 0
        self.complete = True
        self._question = query
        self._search = search
        self._source = source
        self._tally = tally
        self._started = started
        self._record = record

    async def count_all(self) -> None:
        # Always in a thread: the size of a graph says little about the number of its paths.
        self.count = await self._source.budget.run(self._search.count, INLINE_ROWS)

    async def listings(self, limit: int | None) -> AsyncIterator[Listing]:
        """The paths, shortest first."""
        pieces = (np.unique(paths, return_inverse=True) for paths in self._paths(limit))
        while piece := await self._source.budget.run(lambda: next(pieces, None), INLINE_ROWS):
            rows, places = piece
            yield Listing(await as_text(self._search.links.edges(rows), self._source), places)

    async def subgraph(self, limit: int | None) -> pl.DataFrame:
        """The statements that are on any of the paths."""
        links = self._search.links

        def used() -> Edges:
            is_used = np.zeros(len(links.base) + len(links.added), np.bool_)
            for paths in self._paths(limit):
                is_used[paths] = True
            return links.edges(is_used.nonzero()[0])

        statements = await as_text(await self._source.budget.run(used, INLINE_ROWS), self._source)
        return await self._source.budget.run(lambda: statements.unique(maintain_order=True), len(statements))

    async def left_out(self) -> list[str] | None:
        """The IRIs of the predicates that were not followed, if it has been read and has no path."""
        if self.count or not self.complete:
            return None
        return [term[1:-1] for term in await left_out(self._question, self._source)]

    async def explain(self) -> dict[str, Any]:
        search, record = self._search, self._record
        report: dict[str, Any] = {
            "algorithm": "borders" if record else search.method,
            "milliseconds": round((time.monotonic() - self._started) * 1000, 3),
            "messages": sum(traffic.messages for traffic in self._tally.values()),
            "bytes": sum(traffic.bytes for traffic in self._tally.values()),
            "bytes_for": {purpose: traffic.bytes for purpose, traffic in self._tally.items()},
            "links": len(search.links),
            "corridor": {"resources": search.vertices, "steps": search.steps},
        }
        if record is None:
            return report
        texts = await Lexicon(self._source).texts(as_ids(record.peers))
        names = dict(zip(record.peers, texts.str.strip_chars("<>"), strict=True)) | {DEFAULT_GRAPH: "default"}
        named = list(filter(is_named, record.superpeers))
        texts = await Lexicon(self._source).texts(as_ids(named))
        groups = dict(zip(named, texts.str.strip_chars('"'), strict=True))
        return report | await self._source.budget.run(lambda: record.report(names, groups), INLINE_ROWS)

    def _paths(self, limit: int | None) -> Iterator[Numbers]:
        for block in self._search.paths():
            room = len(block) if limit is None else min(limit - self.count, len(block))
            self.count += room
            step = BLOCK // block.shape[1]
            for start in range(0, room, step):
                yield block[start : min(start + step, room)]
            if room < len(block):
                self.complete = False
                return


async def as_text(edges: Edges, source: Source) -> pl.DataFrame:
    """The statements as text, in columns s, p and o."""
    count = edges.shape[1]
    source.budget.check_memory(count * 200, f"an answer of {count:,} statements")
    texts = await Lexicon(source).texts(edges[:3].ravel())
    return pl.DataFrame({name: texts.slice(place * count, count) for place, name in enumerate("spo")})
