"""The query plan graph. Its nodes are borders, and its edges cross one container.

The same graph serves both levels: knowledgebases within a group, and groups within the network.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from atlas.overlay.messages import wire
from atlas.paths.arrays import Distances, Numbers
from atlas.paths.search.query import FAR
from atlas.rdf.columns import NO_IDS, Ids, distinct

# In a subquery, the start or the end in place of a border's number.
AN_END = -1


@wire
@dataclass(frozen=True, slots=True)
class Ends:
    """Within one container: from the start to each border, from each border to the end, and all the way."""

    from_start: Distances
    to_end: Distances
    direct: int

    @classmethod
    def elsewhere(cls, borders: int) -> Ends:
        return cls(np.full(borders, FAR, np.uint8), np.full(borders, FAR, np.uint8), FAR)


@wire
@dataclass(frozen=True, slots=True)
class Gates:
    """The border resources that are nearest one end.

    A border is only as far away as its nearest resource, which says little about a large one. But no
    path reaches any other resource of any border sooner than one step after the gates.
    """

    distance: int = FAR
    resources: Ids = field(default_factory=lambda: NO_IDS)

    @classmethod
    def nearest(cls, candidates: Iterable[Gates]) -> Gates:
        gates = [cls(), *candidates]
        least = min(each.distance for each in gates)
        return cls(
            least, distinct(np.concatenate([each.resources for each in gates if each.distance == least]))
        )


@dataclass(frozen=True, slots=True)
class Crossing:
    """The edges through one container."""

    borders: Numbers
    between: Distances
    ends: Ends


@wire
@dataclass(frozen=True, slots=True)
class SubqueryBatch:
    """One container's subqueries.

    `before` and `after` have a place for each of its borders, and a last one for the start or the end.
    The hop limit from u to v is the longest length less `before[u]` and `after[v]`; FAR asks nothing.
    """

    before: Distances
    after: Distances
    count: int
    sample: list[list[int]]  # from which border, to which, and in how many hops


class PlanGraph:
    """Finds shortest walks over the borders, and from them the subqueries of each container."""

    def __init__(self, size: int, crossings: Sequence[Crossing]) -> None:
        self._size = size
        self._crossings = crossings

    def from_ends(self, before: Distances | None = None, after: Distances | None = None) -> Ends:
        """The shortest walks, which may also come in and go out at the given distances."""
        before, after = (self._far() if given is None else given.copy() for given in (before, after))
        for crossing in self._crossings:
            np.minimum.at(before, crossing.borders, crossing.ends.from_start)
            np.minimum.at(after, crossing.borders, crossing.ends.to_end)
        before, after = self._settle(before), self._settle(after)
        direct = min([(before + after).min(initial=FAR), *(each.ends.direct for each in self._crossings)])
        return Ends(before, after, int(direct))

    def between(self, outer: Numbers, count: int) -> Distances:
        """The edges of the level above. Each border here is part of its `outer` one, or of none (-1)."""
        matrix = np.empty((count, count), np.uint8)
        for border in range(count):
            sources = np.where(outer == border, 0, FAR).astype(np.uint8)
            matrix[border] = least_by(outer, self._settle(self._step(sources)), count)
        return matrix

    def batches(self, ends: Ends, max_length: int, sample: int) -> list[SubqueryBatch | None]:
        """For each container, its subqueries, or None if no short walk crosses it.

        The paper takes, for an edge, the most that any walk through it has to spare. That is what the
        shortest walks to and from the edge leave over, so no walks are enumerated.
        """
        batches: list[SubqueryBatch | None] = []
        for crossing in self._crossings:
            own = crossing.ends
            weights = np.block(
                [[crossing.between, own.to_end[:, None]], [own.from_start, np.uint8(own.direct)]]
            )
            before = np.append(ends.from_start[crossing.borders], np.uint8(0))
            after = np.append(ends.to_end[crossing.borders], np.uint8(0))
            hops = max_length - before.astype(np.int16)[:, None] - after
            asked = weights <= hops
            names = np.append(crossing.borders, AN_END)
            # Backwards, so that a short sample has the subqueries from the start.
            tails, heads = np.divmod(np.flatnonzero(asked)[::-1][:sample], len(names))
            batch = SubqueryBatch(
                np.where(asked.any(axis=1), before, np.uint8(FAR)),
                np.where(asked.any(axis=0), after, np.uint8(FAR)),
                int(asked.sum()),
                np.stack([names[tails], names[heads], hops[tails, heads]], axis=1).tolist(),
            )
            batches.append(batch if batch.count else None)
        return batches

    def _far(self) -> Distances:
        return np.full(self._size, FAR, np.uint8)

    def _step(self, distances: Distances) -> Distances:
        """The distances after exactly one more edge. Edges between borders weigh the same both ways."""
        reached = self._far()
        for crossing in self._crossings:
            sums = distances[crossing.borders, None] + crossing.between
            np.minimum.at(reached, crossing.borders, sums.min(axis=0, initial=FAR))
        return reached

    def _settle(self, distances: Distances) -> Distances:
        while ((shorter := np.minimum(distances, self._step(distances))) < distances).any():
            distances = shorter
        return distances


def least_by(groups: Numbers, distances: Distances, count: int) -> Distances:
    """The least distance in each of `count` groups. Group -1 is left out."""
    least = np.full(count + 1, FAR, np.uint8)
    np.minimum.at(least, groups, distances)
    return least[:count]
