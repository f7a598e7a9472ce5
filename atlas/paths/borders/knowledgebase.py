"""One version of one graph's links, and what its peer computes on them."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlas.limits import Budget
from atlas.paths.arrays import NO_EDGES, Distances, Edges, Numbers
from atlas.paths.borders.index import digest
from atlas.paths.borders.plan import Ends, Gates, least_by
from atlas.paths.image.layer import Layer
from atlas.paths.search.corridor import Surveyor
from atlas.paths.search.query import FAR, PathQuery
from atlas.paths.search.walker import Ball, Walker
from atlas.rdf.columns import Ids, Mask, locate


@dataclass(frozen=True, slots=True)
class Chart:
    """Where a knowledgebase's borders are. The key names both the borders and the version of the links."""

    key: bytes
    resources: Ids
    vertices: Numbers
    borders: Numbers

    @property
    def border_count(self) -> int:
        return int(self.borders.max(initial=-1)) + 1


class Knowledgebase:
    """The links of one graph at one version, in which its peer measures distances and answers subqueries."""

    def __init__(self, links: Layer) -> None:
        self.links = links
        self.version = secrets.token_bytes(8)
        self.resources = links.resources()
        self.digest = digest(self.resources)
        self.chart: Chart | None = None  # the one last used

    def locate_ends(self, chart: Chart, query: PathQuery, budget: Budget) -> tuple[Ends, Gates, Gates]:
        """The distances from the start and to the end, and the gates of each."""
        walker = Walker(self.links, query, budget)
        start, end = self.links.vertex(query.start), self.links.vertex(query.end)
        # A simple path passes from one knowledgebase to the next at neither of its ends.
        junctions = (chart.vertices != start) & (chart.vertices != end)
        sides, gates, direct = [], [], FAR
        for forward, origin, goal in ((True, start, end), (False, end, start)):
            ball = Ball(walker, forward, wall=goal)
            if origin is not None:
                ball.distances[origin] = 0
                ball.fill(query.max_length)
            if goal is not None:
                direct = int(ball.distances[goal])
            distances = np.where(junctions, ball.distances[chart.vertices], np.uint8(FAR))
            sides.append(least_by(chart.borders, distances, chart.border_count))
            least = int(distances.min(initial=FAR))
            gates.append(Gates(least, chart.resources[distances == least]) if least < FAR else Gates())
        return Ends(sides[0], sides[1], direct), gates[0], gates[1]

    def subgraph(
        self,
        chart: Chart,
        query: PathQuery,
        limits: Sequence[Distances],
        gates: Sequence[Gates],
        budget: Budget,
    ) -> Edges:
        """The statements that answer a batch of subqueries, all found by one search from each side."""
        start, end = self.links.vertex(query.start), self.links.vertex(query.end)
        surveyor = Surveyor(Walker(self.links, query, budget), start, end)
        sides = zip((surveyor.near, surveyor.far), limits, gates, (start, end), (end, start), strict=True)
        for ball, distances, gate, origin, goal in sides:
            soonest = np.where(locate(chart.resources, gate.resources)[1], gate.distance, gate.distance + 1)
            ball.distances[chart.vertices] = np.maximum(distances[chart.borders], soonest).clip(max=FAR)
            if origin is not None:
                ball.distances[origin] = distances[-1]
            if goal is not None:
                ball.distances[goal] = FAR
        is_exit = np.minimum(surveyor.near.distances, surveyor.far.distances) < FAR
        if (survey := surveyor.survey(query.max_length)) is None:
            return NO_EDGES[:3]
        tails, heads, rows = survey[3]
        rows, first = np.unique(rows, return_index=True)
        return self.links.edges(rows[_off_dead_ends(tails[first], heads[first], is_exit)])[:3]


def _off_dead_ends(tails: Numbers, heads: Numbers, is_exit: Mask) -> Numbers:
    """Leave out the steps into dead ends.

    Distances admit a walk that turns back on itself, but a path cannot.
    """
    kept = np.arange(len(tails))
    while True:
        ends = tails[kept], heads[kept]
        passable = is_exit | (np.bincount(np.concatenate(ends), minlength=len(is_exit)) > 1)
        through = passable[ends[0]] & passable[ends[1]]
        if through.all():
            return kept
        kept = kept[through]
