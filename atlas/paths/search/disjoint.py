"""Two half-paths that meet at a vertex make a simple path when they share no other."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from atlas.limits import Budget
from atlas.paths.arrays import Numbers, blocks, sorting_order
from atlas.rdf.arrays import spans
from atlas.rdf.columns import Positions


class Halves(NamedTuple):
    """Half-paths in groups, one for each meeting vertex: the groups' sizes, and a column of vertices each."""

    sizes: Positions
    interiors: Numbers

    def groups(self) -> Positions:
        return np.arange(len(self.sizes)).repeat(self.sizes)


def disjoint_pairs(left: Halves, right: Halves, budget: Budget) -> Iterator[tuple[Positions, Positions]]:
    """Blocks of the pairs from one group that share no vertex."""
    partners = right.sizes.repeat(left.sizes)
    first_partner = (right.sizes.cumsum() - right.sizes).repeat(left.sizes)
    for block in blocks(partners):
        budget.check()
        firsts = np.arange(block.start, block.stop).repeat(partners[block])
        seconds = spans(first_partner[block], partners[block])
        theirs = right.interiors.take(seconds, axis=1)
        apart = np.ones(len(firsts), np.bool_)
        for vertices in left.interiors[:, block].repeat(partners[block], axis=1):
            apart &= (theirs != vertices).all(axis=0)
        yield firsts[apart], seconds[apart]


def count_disjoint(left: Halves, right: Halves, budget: Budget) -> int:
    """How many such pairs there are.

    Pairs far outnumber halves in a large search, so they are counted by inclusion and exclusion: all
    pairs, less those that share a given vertex, plus those that share a given two, and so on. That
    can visit every subset of a half's vertices, so long halves with few partners are just compared.
    """
    total = int(left.sizes @ right.sizes)
    depth = min(len(left.interiors), len(right.interiors))
    if not depth:
        return total
    subsets = sum(side.interiors.shape[1] << len(side.interiors) for side in (left, right))
    if subsets > 8 * total or subsets * 64 > budget.memory:
        return sum(len(firsts) for firsts, _ in disjoint_pairs(left, right, budget))
    vertices, span = _common_vertices(left.interiors, right.interiors)
    # Each item is a half and a subset of its vertices. A group is a meeting vertex and one such subset.
    groups = np.concatenate([left.groups(), right.groups()])
    halves, highest = np.arange(len(groups)), np.full(len(groups), -1, np.int32)
    for size in range(1, depth + 1):
        budget.check()
        candidates = vertices.take(halves, axis=1)
        higher = np.flatnonzero(candidates > highest)
        if not len(higher):
            break
        items, highest = higher % len(halves), candidates.ravel()[higher]
        keys = groups[items] * span + highest
        order = sorting_order(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        halves = halves[items[order]]
        sizes = np.diff(starts, append=len(order))
        on_left = np.add.reduceat(halves < left.interiors.shape[1], starts, dtype=np.intp)
        pairs = on_left * (sizes - on_left)
        total += (-1) ** size * int(pairs.sum())
        shared = pairs.nonzero()[0]
        keep = spans(starts[shared], sizes[shared])
        groups, halves, highest = (
            np.arange(len(shared)).repeat(sizes[shared]),
            halves[keep],
            highest[order[keep]],
        )
    return total


def _common_vertices(left: Numbers, right: Numbers) -> tuple[Numbers, int]:
    """The columns of both sides, with -1 for a vertex that only one side has; and a bound on the rest."""
    span = max(int(left.max()), int(right.max())) + 1
    vertices = np.full((max(len(left), len(right)), left.shape[1] + right.shape[1]), -1, np.int32)
    for own, other, first in ((left, right, 0), (right, left, left.shape[1])):
        seen = np.zeros(span, np.bool_)
        seen[other] = True
        np.copyto(vertices[: len(own), first : first + own.shape[1]], own, where=seen.take(own))
    return vertices, span
