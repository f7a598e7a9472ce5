"""Depth-first search, a block of paths at a time. It holds one block for each step of depth."""

from __future__ import annotations

from collections.abc import Iterator

from atlas.limits import Budget
from atlas.paths.arrays import BLOCK, Numbers, blocks
from atlas.paths.search.corridor import Corridor
from atlas.paths.search.trie import Trie


def count(corridor: Corridor, budget: Budget) -> int:
    """How many paths have the corridor's length or less."""
    tries = _descend(Trie.root(corridor.adjacency(forward=True), corridor.length), budget)
    return sum(int((trie.tips == corridor.end).sum()) for trie in tries)


def paths(corridor: Corridor, budget: Budget) -> Iterator[Numbers]:
    """Blocks of the paths of exactly the corridor's length: a line of statement rows for each."""
    for trie in _descend(Trie.root(corridor.adjacency(forward=True), corridor.length), budget):
        if trie.depth == corridor.length and len(trie.tips):
            yield trie.rows((trie.tips == corridor.end).nonzero()[0])


def _descend(trie: Trie, budget: Budget) -> Iterator[Trie]:
    for block in blocks(trie.fans(), BLOCK // 2):
        budget.check()
        deeper = trie.with_level(trie.extensions(block))
        yield deeper
        if deeper.depth < deeper.length:
            yield from _descend(deeper, budget)
