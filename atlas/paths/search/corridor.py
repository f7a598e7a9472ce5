"""The part of a graph that short walks between two ends can use. Both searches run inside it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlas.paths.arrays import NO_NUMBERS, Distances, Numbers, as_rows, run_offsets, sorting_order
from atlas.paths.image.layer import Layer
from atlas.paths.search.query import FAR
from atlas.paths.search.walker import Ball, Steps, Walker
from atlas.rdf.arrays import mix, spans
from atlas.rdf.columns import Mask, Positions, locate

# Both directions' arrays, and the scratch space for sorting one of them.
_BYTES_A_STEP = 64


class Adjacency:
    """Steps by the vertex that they leave, those that end nearest the goal first.

    So the steps that can still reach the goal in time are a prefix, and pruning reads no others.
    """

    def __init__(self, steps: Steps, origin: int, to_goal: Distances) -> None:
        tails, heads, rows = steps
        order = sorting_order(tails.astype(np.intp) * (FAR + 1) + to_goal[heads])
        self.origin = origin
        self.heads, self.rows = heads[order], rows[order]
        self._starts = run_offsets(tails, len(to_goal))
        self._to_goal = to_goal[self.heads]
        self._fans: dict[int, Numbers] = {}

    def fan(self, slack: int) -> Numbers:
        """For each vertex, how many of its steps end within `slack` of the goal."""
        if slack not in self._fans:
            before = np.zeros(len(self.heads) + 1, np.int32)
            np.cumsum(self._to_goal <= slack, out=before[1:])
            self._fans[slack] = np.diff(before[self._starts])
        return self._fans[slack]

    def expand(self, vertices: Numbers, slack: int) -> tuple[Positions, Positions]:
        """For each such step from the vertices: which of them it leaves, and its place here."""
        counts = self.fan(slack)[vertices].astype(np.intp)
        return np.arange(len(vertices)).repeat(counts), spans(self._starts[vertices], counts)


@dataclass(frozen=True, slots=True)
class Corridor:
    """The steps that lie on short walks between two ends, with their vertices numbered afresh.

    No step is a loop, enters the start or leaves the end.
    """

    length: int
    start: int
    end: int
    steps: Steps
    from_start: Distances
    to_end: Distances

    @property
    def vertex_count(self) -> int:
        return len(self.to_end)

    def adjacency(self, forward: bool) -> Adjacency:
        tails, heads, rows = self.steps
        if forward:
            return Adjacency(self.steps, self.start, self.to_end)
        return Adjacency((heads, tails, rows), self.end, self.from_start)


class Surveyor:
    """Cuts corridors of growing length, and keeps what it has measured from one to the next."""

    def __init__(self, walker: Walker, start: int | None, end: int | None) -> None:
        """The caller then sets, in `near` and `far`, where walks may begin and finish."""
        self._walker = walker
        self._start, self._end = start, end
        self.near, self.far = Ball(walker, forward=True, wall=end), Ball(walker, forward=False, wall=start)

    @classmethod
    def between(cls, walker: Walker, start: int, end: int) -> Surveyor:
        surveyor = cls(walker, start, end)
        surveyor.near.distances[start] = surveyor.far.distances[end] = 0
        return surveyor

    def corridor(self, length: int) -> Corridor | None:
        """The corridor of walks up to `length`, or None if the ends are further apart."""
        if (survey := self.survey(length)) is None:
            return None
        inside, before, after, (tails, heads, rows) = survey
        numbers = np.empty(len(after), np.int32)
        numbers[inside] = np.arange(len(inside))
        steps = numbers[tails], numbers[heads], rows
        start, end = numbers[self._start].item(), numbers[self._end].item()
        return Corridor(length, start, end, steps, before[inside], after[inside])

    def survey(self, length: int) -> tuple[Numbers, Distances, Distances, Steps] | None:
        """The vertices on walks of `length` or less, the distances before and after each, and the steps."""
        near, far = self.near, self.far
        while near.radius + far.radius < length:
            frontiers = [(ball, ball.frontier()) for ball in (near, far)]
            ball, frontier = min(frontiers, key=lambda choice: self._walker.breadth(choice[1]))
            ball.grow(frontier)
        if (near.distances + far.distances).min(initial=FAR) > length:
            return None
        before, after = near.towards(far, length), far.towards(near, length)
        inside = (before + after <= length).nonzero()[0]
        if self._start is not None:
            after[self._start] = FAR
        steps = _useful_steps(self._walker, inside[inside != self._end], before, after, length)
        return inside, before, after, steps


def _useful_steps(
    walker: Walker, vertices: Numbers, before: Distances, after: Distances, length: int
) -> Steps:
    """The steps from `vertices` that fit into `length`, given the distances `before` and `after` them."""
    parts, total = [(NO_NUMBERS, NO_NUMBERS, NO_NUMBERS)], 0
    for tails, heads, rows in walker.steps(vertices, forward=True):
        keep = ((before[tails] + after[heads] < length) & (tails != heads)).nonzero()[0]
        total += len(keep)
        walker.budget.check_memory(total * _BYTES_A_STEP, "the part of the graph between the two resources")
        parts.append(
            (tails[keep].astype(np.int32), heads[keep].astype(np.int32), rows[keep].astype(np.int32))
        )
    tails, heads, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
    layer = walker.layer
    if len({*layer.base.graphs[:2].tolist(), *layer.added.graphs[:2].tolist()}) < 2:
        return tails, heads, rows
    once = _first_copies(layer, tails, rows)
    return tails[once], heads[once], rows[once]


def _first_copies(layer: Layer, tails: Numbers, rows: Numbers) -> Mask:
    """Keep one row of each statement, so that one which several graphs hold is one step."""
    steps = layer.edges(rows)
    steps[3] = tails
    keys = mix(*steps)
    ordered = np.sort(keys)
    suspects = locate(keys, ordered[1:][ordered[1:] == ordered[:-1]])[1]
    first = ~suspects
    first[suspects.nonzero()[0][as_rows(steps[:, suspects]).groups()[0]]] = True
    return first
