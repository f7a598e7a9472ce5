"""Answering a query on one layer of links."""

from __future__ import annotations

from collections.abc import Iterator

from atlas.errors import LimitExceeded
from atlas.limits import Budget
from atlas.paths.arrays import Numbers
from atlas.paths.image.layer import Layer
from atlas.paths.search import bibfs, dfs
from atlas.paths.search.corridor import Corridor, Surveyor
from atlas.paths.search.query import PathQuery
from atlas.paths.search.walker import Walker


class PathSearch:
    """Runs one algorithm.

    `auto` is bidirectional while the half-paths fit in memory, and then depth-first.
    """

    def __init__(self, links: Layer, query: PathQuery, method: str, budget: Budget) -> None:
        self.links = links
        self.method = "dfs" if method == "dfs" else "bibfs"
        self.vertices = self.steps = 0  # of the widest corridor so far
        self._may_switch = method == "auto"
        self._max_length = query.max_length
        self._budget = budget
        start, end = links.vertex(query.start), links.vertex(query.end)
        self._surveyor = None
        if start is not None and end is not None and start != end:
            self._surveyor = Surveyor.between(Walker(links, query, budget), start, end)

    def count(self) -> int:
        corridor = self._corridor(self._max_length)
        if corridor is None:
            return 0
        if self.method == "bibfs":
            try:
                return bibfs.count(corridor, self._budget)
            except LimitExceeded as refusal:
                self._switch(refusal)
        return dfs.count(corridor, self._budget)

    def paths(self) -> Iterator[Numbers]:
        """Blocks of paths, shortest first: a line of rows of `links` for each.

        Each length has its own corridor, so the first paths cost no more than a search for their length.
        """
        for length in range(1, self._max_length + 1):
            corridor = self._corridor(length)
            if corridor is not None and length < corridor.vertex_count:
                yield from self._paths(corridor)

    def _paths(self, corridor: Corridor) -> Iterator[Numbers]:
        if self.method == "bibfs":
            try:
                return bibfs.paths(corridor, self._budget)
            except LimitExceeded as refusal:
                self._switch(refusal)
        return dfs.paths(corridor, self._budget)

    def _corridor(self, length: int) -> Corridor | None:
        corridor = self._surveyor.corridor(length) if self._surveyor else None
        if corridor is not None:
            self.vertices, self.steps = corridor.vertex_count, len(corridor.steps[0])
        return corridor

    def _switch(self, refusal: LimitExceeded) -> None:
        if not self._may_switch:
            raise LimitExceeded(f"{refusal.detail}; algorithm=dfs needs far less") from refusal
        self.method = "dfs"
