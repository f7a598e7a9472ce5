"""Bidirectional breadth-first search: half-paths grow from both ends, and are joined where they meet."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from atlas.host import usable_processors
from atlas.limits import Budget
from atlas.paths.arrays import BLOCK, Numbers, blocks, sorting_order
from atlas.paths.search.corridor import Corridor
from atlas.paths.search.disjoint import Halves, count_disjoint, disjoint_pairs
from atlas.paths.search.trie import Level, Trie

A = TypeVar("A")
T = TypeVar("T")

# A level's three columns, twice while its blocks are put together, and its order for the join.
_BYTES_A_HALF = 48
_THREADS = min(usable_processors(), 4)
# NumPy lets go of the interpreter lock, so threads pay once there are several full blocks.
_THREADS_FROM_ROWS = 4 * BLOCK


def count(corridor: Corridor, budget: Budget) -> int:
    """How many paths have the corridor's length or less."""
    return sum(_Meeting(near, far, corridor).count(budget) for near, far in _growth(corridor, budget))


def paths(corridor: Corridor, budget: Budget) -> Iterator[Numbers]:
    """Blocks of the paths of exactly the corridor's length: a line of statement rows for each.

    Half-paths that would take too much memory are refused by the call itself, before any block.
    """
    *_, (near, far) = _growth(corridor, budget)
    return _Meeting(near, far, corridor).paths(budget)


def _growth(corridor: Corridor, budget: Budget) -> Iterator[tuple[Trie, Trie]]:
    """The two tries, whose depths add up to 1, then 2, and so on. The cheaper one grows each time."""
    large = len(corridor.steps[0]) > _THREADS_FROM_ROWS
    sides = _each(corridor.adjacency, (True, False), large)
    tries = [Trie.root(side, corridor.length) for side in sides]
    held = 0
    for _ in range(corridor.length):
        fans = [trie.fans() for trie in tries]
        side = int(fans[1].sum() < fans[0].sum())
        most = held + int(fans[side].sum())
        budget.check_memory(most * _BYTES_A_HALF, f"a bidirectional search with {most:,} half-paths")
        if parts := _in_parallel(tries[side].extensions, blocks(fans[side]), budget):
            level = Level(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        else:
            level = tries[side].levels[-1]
        tries[side] = tries[side].with_level(level)
        held += len(level.vertices)
        yield tries[0], tries[1]


class _Meeting:
    """The longest half-paths of two tries, in the order of the vertices that both reach."""

    def __init__(self, near: Trie, far: Trie, corridor: Corridor) -> None:
        self._tries = near, far
        large = len(near.tips) + len(far.tips) > _THREADS_FROM_ROWS
        counts = _each(
            lambda trie: np.bincount(trie.tips, minlength=corridor.vertex_count), (near, far), large
        )
        met = (counts[0] > 0) & (counts[1] > 0)
        self._counts = [each[met] for each in counts]
        self._starts = [np.concatenate([[0], each.cumsum()]) for each in self._counts]

        def in_order(trie: Trie) -> Numbers:
            paths = met[trie.tips].nonzero()[0].astype(np.int32)
            return paths.take(sorting_order(trie.tips.take(paths)))

        self._paths = _each(in_order, (near, far), large)

    def _blocks(self) -> Iterator[slice]:
        return blocks(self._counts[0] + self._counts[1])

    def _places(self, side: int, block: slice) -> Numbers:
        return self._paths[side][self._starts[side][block.start] : self._starts[side][block.stop]]

    def _halves(self, side: int, block: slice) -> Halves:
        return Halves(self._counts[side][block], self._tries[side].interiors(self._places(side, block)))

    def count(self, budget: Budget) -> int:
        def count_block(block: slice) -> int:
            return count_disjoint(self._halves(0, block), self._halves(1, block), budget)

        return sum(_in_parallel(count_block, self._blocks(), budget))

    def paths(self, budget: Budget) -> Iterator[Numbers]:
        near, far = self._tries
        for block in self._blocks():
            firsts, seconds = self._places(0, block), self._places(1, block)
            for left, right in disjoint_pairs(self._halves(0, block), self._halves(1, block), budget):
                if len(left):
                    yield np.hstack([near.rows(firsts[left]), far.rows(seconds[right])[:, ::-1]])


def _in_parallel(work: Callable[[slice], T], pieces: Iterable[slice], budget: Budget) -> list[T]:
    def checked(piece: slice) -> T:
        budget.check()
        return work(piece)

    pieces = list(pieces)
    return _each(checked, pieces, len(pieces) * BLOCK > _THREADS_FROM_ROWS)


def _each(work: Callable[[A], T], items: Iterable[A], in_threads: bool) -> list[T]:
    if not in_threads:
        return list(map(work, items))
    with ThreadPoolExecutor(_THREADS, "paths") as pool:
        return list(pool.map(work, items))
