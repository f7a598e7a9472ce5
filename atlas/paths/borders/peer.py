"""The peer's part: it keeps the images of its knowledgebases, measures them, and answers subqueries."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from atlas.engine.source import Source
from atlas.limits import Budget
from atlas.paths.arrays import NO_EDGES, as_rows
from atlas.paths.borders.calls import Pins, SearchClient, SearchServer
from atlas.paths.borders.distances import between_borders
from atlas.paths.borders.knowledgebase import Chart, Knowledgebase
from atlas.paths.borders.messages import (
    AnswerSubqueries,
    BorderMap,
    ListGraphResources,
    MeasureGraphs,
    Measurement,
    ResourceList,
    Subgraph,
)
from atlas.paths.image.image import Image, ShardStatements, Versions
from atlas.paths.image.layer import Layer
from atlas.paths.image.reading import read
from atlas.paths.image.upkeep import Upkeep

# A graph that nobody asks this node about has been dropped, or has another peer now.
_KEEP_SECONDS = 3600


@dataclass(frozen=True, slots=True)
class _Shelved:
    versions: Versions
    knowledgebase: Knowledgebase
    used: float = field(default_factory=time.monotonic)


@dataclass(slots=True)
class _Pinned:
    knowledgebase: Knowledgebase
    chart: Chart | None

    @property
    def charted(self) -> Chart:
        assert self.chart is not None, "a super-peer sends the borders of each knowledgebase that lacks them"
        return self.chart


class _ImageShelf:
    """This peer's knowledgebases, with or without the schema's statements among their links."""

    def __init__(self, *, with_schema: bool) -> None:
        self._with_schema = with_schema
        self._held: dict[int, _Shelved] = {}
        self._latest: tuple[bytes, list[int]] = b"", []  # a search, and the versions read since it began

    async def catch_up(self, search: bytes, graphs: list[int], source: Source) -> dict[int, _Shelved]:
        # The super-peer of each group that has a graph here asks in the same search.
        if self._latest[0] != search:
            self._latest = search, await source.versions()
        current = self._latest[1]
        alike = defaultdict(list)
        for graph in graphs:
            alike[self._held[graph].versions if graph in self._held else ()].append(graph)
        for versions, lagging in alike.items():
            reading = await read(source, Image(versions), current, frozenset(lagging))
            work = partial(self._updated, lagging, reading, source.budget)
            self._held |= await asyncio.to_thread(work) if reading.shards else work()
        oldest = time.monotonic() - _KEEP_SECONDS
        self._held = {graph: kept for graph, kept in self._held.items() if kept.used > oldest}
        return {graph: self._held[graph] for graph in graphs}

    def _updated(self, graphs: list[int], reading: ShardStatements, budget: Budget) -> dict[int, _Shelved]:
        links = (
            np.concatenate([reading.links, reading.schema], axis=1) if self._with_schema else reading.links
        )
        links = links.take(links[3].argsort(), axis=1)
        shelf = {}
        for graph in graphs:
            base = self._held[graph].knowledgebase if graph in self._held else Knowledgebase(Layer())
            if reading.shards:
                low, high = (links[3].searchsorted(np.uint64(graph), side) for side in ("left", "right"))
                layer = reading.apply(base.links, links[:, low:high], budget)
                base = base if layer is base.links else Knowledgebase(layer)
            shelf[graph] = _Shelved(reading.versions, base)
        return shelf


class Peer:
    """Answers for the knowledgebases whose names hash to this node's shards."""

    def __init__(self, server: SearchServer, upkeep: Upkeep) -> None:
        self._upkeep = upkeep
        self._shelves = _ImageShelf(with_schema=False), _ImageShelf(with_schema=True)
        self._pins: Pins[_Pinned] = Pins()
        server.serve(ListGraphResources, self._list_resources)
        server.serve(MeasureGraphs, self._measure)
        server.serve(AnswerSubqueries, self._answer)

    async def _list_resources(self, calls: SearchClient, request: ListGraphResources) -> list[ResourceList]:
        shelf = await self._upkeep.run(
            partial(self._shelves[request.with_schema].catch_up, calls.search, list(request.known_digests)),
            calls.version,
            calls.tally["images"],
        )
        reply = []
        for graph, known in request.known_digests.items():
            base = shelf[graph].knowledgebase
            self._pins.put(calls, graph, _Pinned(base, base.chart))
            resources = None if known == base.digest else base.resources
            reply.append(
                ResourceList(base.digest, resources, base.chart.key if base.chart else None, base.version)
            )
        return reply

    async def _measure(self, calls: SearchClient, request: MeasureGraphs) -> list[Measurement]:
        work = [(self._pins.get(calls, graph), borders) for graph, borders in request.borders.items()]

        def measure(pinned: _Pinned, borders: BorderMap | None) -> Measurement:
            base, between = pinned.knowledgebase, None
            if borders is not None:
                vertices = base.links.vertices(borders.resources)[0]
                between = between_borders(base.links, vertices, borders.places, calls.budget)
                base.chart = pinned.chart = Chart(borders.key, borders.resources, vertices, borders.places)
            ends, *gates = base.locate_ends(pinned.charted, request.query, calls.budget)
            return Measurement(between, ends, gates)

        return await asyncio.to_thread(lambda: [measure(*each) for each in work])

    async def _answer(self, calls: SearchClient, request: AnswerSubqueries) -> Subgraph:
        work = [(self._pins.take(calls, graph), limits) for graph, limits in request.limits.items()]

        def answer() -> Subgraph:
            parts = [
                pinned.knowledgebase.subgraph(
                    pinned.charted, request.query, limits, request.gates, calls.budget
                )
                for pinned, limits in work
            ]
            edges = np.concatenate([NO_EDGES[:3], *parts], axis=1)
            return Subgraph(edges.take(as_rows(edges).groups()[0], axis=1), [part.shape[1] for part in parts])

        return await asyncio.to_thread(answer)
