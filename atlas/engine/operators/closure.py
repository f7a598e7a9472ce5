"""Reachability over edges that are already in memory."""

from __future__ import annotations

import numpy as np

from atlas.limits import Budget
from atlas.rdf.arrays import spans
from atlas.rdf.columns import Ids, Positions, distinct, locate


class Seen:
    """A growing set, as sorted runs of falling size, so that many small additions stay cheap."""

    def __init__(self) -> None:
        self._runs: list[Ids] = []

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def add(self, values: Ids) -> Ids:
        """Returns those that are new, sorted."""
        new = distinct(values)
        for run in self._runs:
            new = new[~locate(new, run)[1]]
        run = new
        while self._runs and len(self._runs[-1]) <= 4 * len(run):
            run = np.sort(np.concatenate([self._runs.pop(), run]))
        if len(run):
            self._runs.append(run)
        return new


def reachable(
    sources: Positions, targets: Positions, origins: Positions, count: int, budget: Budget
) -> tuple[Positions, Positions]:
    """Each pair of an origin and a vertex one or more edges from it, once. Vertices are below `count`."""
    neighbours = targets[sources.argsort()]
    degrees = np.bincount(sources, minlength=count)
    firsts = degrees.cumsum() - degrees
    seen = Seen()
    ends = origins
    found = [(origins[:0], ends[:0])]
    while len(ends):
        steps = degrees[ends]
        size = len(seen) + int(steps.sum())
        budget.check_memory(size * 48, f"a property path of {size:,} pairs")
        budget.check()
        pairs = origins.repeat(steps) * count + neighbours[spans(firsts[ends], steps)]
        origins, ends = np.divmod(seen.add(pairs.astype(np.uint64)).astype(np.intp), count)
        found.append((origins, ends))
    return np.concatenate([pair[0] for pair in found]), np.concatenate([pair[1] for pair in found])
