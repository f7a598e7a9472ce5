"""A node's path service: it chooses where a search runs, and gets the links to run it on."""

from __future__ import annotations

import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.engine import Engine
from atlas.engine.source import Scope, Source
from atlas.errors import LimitExceeded, NotFound
from atlas.limits import INLINE_ROWS, Budget, Limits
from atlas.overlay.peers import Traffic
from atlas.paths.arrays import Edges
from atlas.paths.borders.calls import SearchServer, Tally
from atlas.paths.borders.coordinator import Coordinator
from atlas.paths.borders.groups import groups_of
from atlas.paths.borders.peer import Peer
from atlas.paths.borders.superpeer import SuperPeer
from atlas.paths.image.cache import ImageCache
from atlas.paths.image.image import neighbourhood
from atlas.paths.image.reading import stale_shards
from atlas.paths.image.upkeep import Upkeep
from atlas.paths.search.query import PathQuery
from atlas.paths.search.restrictions import with_schema_resources
from atlas.paths.search.result import PathResult
from atlas.paths.search.search import PathSearch
from atlas.rdf.columns import DEFAULT_GRAPH
from atlas.rdf.terms import Term, term_id
from atlas.shards.view import View

ALGORITHMS = ("auto", "bibfs", "dfs", "borders")

_S, _P, _O = Var("s"), Var("p"), Var("o")
_BYTES_A_STATEMENT = 32
_BYTES_A_TABLE_ROW = 100
# Below this many statements, reading them costs less than the four rounds of a plan.
_FEW_STATEMENTS = 20_000


class PathService:
    """Answers /paths and /neighbours on this node, and serves as a peer and a super-peer for other nodes."""

    def __init__(self, engine: Engine, folder: Path, limits: Limits) -> None:
        self._engine = engine
        self._upkeep = Upkeep(engine, limits), Upkeep(engine, limits)
        self._keeper = ImageCache(folder, self._upkeep[0])
        self._coordinator = Coordinator(engine.shards)
        self._rent = 0  # bytes that searches by borders have handled since the image was last used
        server = SearchServer(engine.shards.peers)
        Peer(server, self._upkeep[1])
        SuperPeer(server)

    async def stop(self) -> None:
        for upkeep in self._upkeep:
            await upkeep.stop()

    async def require(self, resource: Term, graphs: frozenset[int] | None, budget: Budget) -> None:
        """Raise `NotFound` for a resource that is in no statement, to tell it from one that has no paths."""
        source = self._engine.source(budget)
        for pattern in (Pattern(resource, _P, _O), Pattern(_S, _P, resource), Pattern(_S, resource, _O)):
            if await source.match(Conjunction((pattern,)), Scope(graphs), limit=1):
                return
        place = "" if graphs is None else " in the chosen graphs"
        raise NotFound(f"unknown resource: no statement{place} mentions {resource}")

    async def find(
        self, query: PathQuery, algorithm: str, budget: Budget, explain: bool = False
    ) -> PathResult:
        source, started = self._engine.source(budget), time.monotonic()
        tally: Tally = defaultdict(Traffic)
        query = await with_schema_resources(query, source)
        versions = [] if algorithm == "borders" else await source.versions()
        if algorithm == "borders" or (
            algorithm == "auto" and await self._should_rent(query, versions, source)
        ):
            graphs = query.graphs or {DEFAULT_GRAPH, *(await source.graphs()).tolist()}
            try:
                links, record = await self._coordinator.gather(
                    query,
                    await groups_of(graphs, source),
                    await source.version(),
                    budget,
                    tally,
                    explain=explain,
                )
            except LimitExceeded:
                if algorithm == "borders":
                    raise
            else:
                self._rent += len(links) * _BYTES_A_STATEMENT + sum(
                    traffic.bytes for purpose, traffic in tally.items() if purpose != "images"
                )
                merged = replace(query, graphs=None)  # the merged links have no graphs
                return PathResult(
                    query, PathSearch(links, merged, "auto", budget), source, tally, started, record
                )
        image = await self._keeper.current(source, tally["images"])
        self._rent = 0
        size = len(image.schema) if query.schema_predicates else 0
        budget.check_memory(size * _BYTES_A_TABLE_ROW, f"a search through {size:,} statements of the schema")
        links = await budget.run(lambda: image.searched_by(query), size)
        return PathResult(query, PathSearch(links, query, algorithm, budget), source, tally, started)

    async def neighbours(
        self, resource: Term | None, predicate: Term | None, graphs: frozenset[int] | None, budget: Budget
    ) -> Edges:
        image = await self._keeper.current(self._engine.source(budget), Traffic())
        node, label = (None if term is None else term_id(term) for term in (resource, predicate))
        return await budget.run(lambda: neighbourhood(image.layers, node, label, graphs, budget), INLINE_ROWS)

    async def _should_rent(self, query: PathQuery, versions: list[int], source: Source) -> bool:
        """Whether `borders` is cheaper than bringing this node's image up to date.

        The image is paid for once, and `borders` at every search. So use `borders` until it has cost
        what the image would, which is never worse than twice the best choice in hindsight.
        """
        stale = stale_shards(self._keeper.image.versions, versions)
        is_local = self._engine.shards.serves(View(await source.version()), stale)
        if not stale or (query.graphs is None and is_local):
            return False
        lag = await source.estimate(Conjunction((Pattern(_S, _P, _O),))) * len(stale) // len(versions)
        if lag < _FEW_STATEMENTS or self._rent >= lag * _BYTES_A_STATEMENT:
            return False
        # With only the default graph, its peer would build the same image and then send parts of it.
        return query.graphs is not None or len(await source.graphs()) > 0
