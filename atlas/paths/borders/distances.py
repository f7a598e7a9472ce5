"""The minimum distances between the borders of one knowledgebase.

They ignore direction and predicates, so they serve every query. Sixty-four breadth-first searches
run at once, one in each bit of a word.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from atlas.limits import Budget
from atlas.paths.arrays import Distances, Numbers, run_offsets, sorting_order
from atlas.paths.image.layer import Layer
from atlas.paths.search.query import FAR, MAX_LENGTH, PathQuery
from atlas.paths.search.walker import Walker
from atlas.rdf.columns import Ids

_LANES = 64


def between_borders(links: Layer, vertices: Numbers, borders: Numbers, budget: Budget) -> Distances:
    """The symmetric matrix of distances. From a border to itself is the least between two of its vertices."""
    count = int(borders.max(initial=-1)) + 1
    budget.check_memory(count * count * 8, f"the distances between {count:,} borders")
    matrix = np.full((count, count), FAR, np.uint8)
    if not count:
        return matrix
    order = sorting_order(borders)
    vertices, borders, offsets = vertices[order], borders[order], run_offsets(borders, count)
    waves = _Waves(links, budget)
    for first in range(0, count, _LANES):
        own = slice(offsets[first], offsets[min(first + _LANES, count)])
        rows = matrix[first : first + _LANES]
        for distance, arrivals in waves.spread(vertices[own], borders[own] - first):
            words = np.bitwise_or.reduceat(arrivals[vertices], offsets[:-1])
            rows[(words & _bits(np.arange(len(rows)))[:, None] != 0) & (rows == FAR)] = distance
    np.fill_diagonal(matrix, _within_borders(waves, vertices, borders, offsets))
    return matrix


def _within_borders(waves: _Waves, vertices: Numbers, borders: Numbers, offsets: Numbers) -> Distances:
    """The least distance between two vertices of each border.

    Any two differ in some bit of their ranks, so one search for each bit, from the 0s to the 1s, finds it.
    """
    nearest = np.full(len(offsets) - 1, FAR, np.uint8)
    ranks, sizes = np.arange(len(vertices)) - offsets[borders], np.diff(offsets)
    for bit in range(int(sizes.max() - 1).bit_length()):
        is_split = sizes > 1 << bit
        lanes = np.where(is_split, is_split.cumsum() - 1, -1)[borders]
        for first in range(0, int(is_split.sum()), _LANES):
            chosen = (first <= lanes) & (lanes < first + _LANES)
            sources, goals = (chosen & (ranks >> bit & 1 == side) for side in (0, 1))
            for distance, arrivals in waves.spread(vertices[sources], lanes[sources] - first):
                reached = borders[goals][arrivals[vertices[goals]] & _bits(lanes[goals] - first) != 0]
                nearest[reached] = np.minimum(nearest[reached], distance)
                if nearest[borders[goals]].max() <= distance + 1:
                    break
    return nearest


class _Waves:
    def __init__(self, links: Layer, budget: Budget) -> None:
        steps = Walker(links, PathQuery(0, 0), budget).steps(np.arange(links.vertex_count), forward=True)
        tails, heads, _ = (np.concatenate(column) for column in zip(*steps, strict=True))
        offsets = run_offsets(tails, links.vertex_count)
        self._neighbours = heads[sorting_order(tails)]
        self._linked = np.diff(offsets) > 0
        self._starts = offsets[:-1][self._linked]
        self._budget = budget

    def spread(self, sources: Numbers, lanes: Numbers) -> Iterator[tuple[int, Ids]]:
        """Each distance, with the lanes that first reach each vertex at it."""
        arrivals = np.zeros(len(self._linked), np.uint64)
        arrivals[sources] = _bits(lanes)
        seen = arrivals.copy()
        for distance in range(1, MAX_LENGTH + 1):
            self._budget.check()
            arrivals[self._linked] = np.bitwise_or.reduceat(arrivals[self._neighbours], self._starts)
            arrivals &= ~seen
            if not arrivals.any():
                return
            seen |= arrivals
            yield distance, arrivals


def _bits(lanes: Numbers) -> Ids:
    return np.uint64(1) << lanes.astype(np.uint64)
