"""Simple paths from one end of a corridor, as a trie: paths that begin alike share their beginning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atlas.paths.arrays import Numbers
from atlas.paths.search.corridor import Adjacency


class Level(NamedTuple):
    """For each path of one length: its last vertex, its place in the level before, and its last row."""

    vertices: Numbers
    parents: Numbers
    rows: Numbers


@dataclass(frozen=True, slots=True)
class Trie:
    """The half-paths from one end. It holds only those that can still reach the other end within `length`."""

    adjacency: Adjacency
    length: int
    levels: tuple[Level, ...]

    @classmethod
    def root(cls, adjacency: Adjacency, length: int) -> Trie:
        only = np.array([adjacency.origin], np.int32)
        return cls(adjacency, length, (Level(only, only, only),))

    @property
    def depth(self) -> int:
        return len(self.levels) - 1

    @property
    def tips(self) -> Numbers:
        """The last vertex of each longest path. Other methods name those paths by their places here."""
        return self.levels[-1].vertices

    def fans(self) -> Numbers:
        """At most how many ways each path can go on."""
        return self.adjacency.fan(self.length - len(self.levels))[self.tips]

    def extensions(self, block: slice) -> Level:
        """The simple paths that are one step longer than those in `block`."""
        parents, places = self.adjacency.expand(self.tips[block], self.length - len(self.levels))
        heads = self.adjacency.heads[places]
        simple = np.ones(len(heads), np.bool_)
        for visited in self.interiors(np.arange(block.start, block.stop)):
            simple &= visited[parents] != heads
        keep = simple.nonzero()[0]
        return Level(
            heads[keep], (parents[keep] + block.start).astype(np.int32), self.adjacency.rows[places[keep]]
        )

    def with_level(self, level: Level) -> Trie:
        return Trie(self.adjacency, self.length, (*self.levels, level))

    def interiors(self, paths: Numbers) -> Numbers:
        """The vertices between the origin and the tip, a column for each path."""
        vertices = np.empty((max(self.depth - 1, 0), len(paths)), np.int32)
        for depth in range(self.depth - 1, 0, -1):
            paths = self.levels[depth + 1].parents.take(paths)
            vertices[depth - 1] = self.levels[depth].vertices.take(paths)
        return vertices

    def rows(self, paths: Numbers) -> Numbers:
        """The statements from the origin to the tip, a line for each path."""
        rows = np.empty((len(paths), self.depth), np.int32)
        for depth in range(self.depth, 0, -1):
            rows[:, depth - 1] = self.levels[depth].rows.take(paths)
            paths = self.levels[depth].parents.take(paths)
        return rows
