"""One kind of statement in an image: a large table that never changes, and what has changed since."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from atlas.engine.rows import has_match
from atlas.limits import Budget
from atlas.paths.arrays import NO_NUMBERS, Edges, Numbers, as_rows
from atlas.paths.image.table import NO_TABLE, StatementTable
from atlas.rdf.columns import Ids, Mask, as_ids, distinct, locate

# The table is built anew once the changes pass this share of it.
_FOLD_SHARE = 1 / 16


@dataclass(frozen=True)
class Layer:
    """A `base` table, with the statements that have been added and removed since it was built.

    Rows and vertices are numbered as in `base`, and those that only `added` has come after.
    """

    base: StatementTable = NO_TABLE
    added: StatementTable = NO_TABLE
    removed: Numbers = field(default_factory=lambda: NO_NUMBERS)  # rows of the base

    def __len__(self) -> int:
        return len(self.base) - len(self.removed) + len(self.added)

    @cached_property
    def alive(self) -> Mask | None:
        """Which rows of the base still count. None is all of them."""
        if not len(self.removed):
            return None
        alive = np.ones(len(self.base), np.bool_)
        alive[self.removed] = False
        return alive

    @cached_property
    def _new_nodes(self) -> Ids:
        return self.added.nodes[~locate(self.added.nodes, self.base.nodes)[1]]

    @cached_property
    def added_vertices(self) -> Numbers:
        """The vertex of each node of `added`."""
        return self.vertices(self.added.nodes)[0]

    @property
    def vertex_count(self) -> int:
        return len(self.base.nodes) + len(self._new_nodes)

    def vertices(self, ids: Ids) -> tuple[Numbers, Mask]:
        """The vertex of each id, and whether it has one."""
        old, is_old = locate(ids, self.base.nodes)
        new, is_new = locate(ids, self._new_nodes)
        return np.where(is_old, old, new + len(self.base.nodes)), is_old | is_new

    def vertex(self, identifier: int) -> int | None:
        vertices, found = self.vertices(as_ids([identifier]))
        return int(vertices[0]) if found[0] else None

    def edges(self, rows: Numbers | None = None) -> Edges:
        """The statements in `rows`, or all of them."""
        if rows is None:
            rows = np.delete(np.arange(len(self.base) + len(self.added)), self.removed)
        if not len(self.added):
            return self.base.edges(rows)
        is_added = rows >= len(self.base)
        edges = np.empty((4, len(rows)), np.uint64)
        edges[:, ~is_added] = self.base.edges(rows[~is_added])
        edges[:, is_added] = self.added.edges(rows[is_added] - len(self.base))
        return edges

    def resources(self) -> Ids:
        """The subjects and objects, sorted."""
        base = self.base
        degrees = np.diff(base.subject_starts) + np.diff(base.object_starts)
        np.subtract.at(degrees, np.concatenate([base.s[self.removed], base.o[self.removed]]), 1)
        return distinct(np.concatenate([base.nodes[degrees > 0], self.added.nodes]))

    def with_property(self, identifier: int) -> Numbers:
        rows = self.base.with_property(identifier)
        if self.alive is not None:
            rows = rows[self.alive[rows]]
        return np.concatenate([rows, self.added.with_property(identifier) + len(self.base)])

    def replace(self, shards: Ids, shard_bits: int, edges: Edges, budget: Budget) -> Layer:
        """The layer in which `edges` are the only statements with subjects in `shards`.

        It is this one if they are.
        """
        if not len(self):
            return Layer(StatementTable.build(edges)) if edges.size else self
        rows = self.base.in_shards(shards, shard_bits)
        stored = self.base.edges(rows)
        gone, new = rows[~_among(stored, edges, budget)], edges[:, ~_among(edges, stored, budget)]
        removed = np.sort(np.concatenate([self.removed[~locate(self.removed, rows)[1]], gone]))  # type: ignore[arg-type]
        superseded = self.added.in_shards(shards, shard_bits)
        if (
            np.array_equal(removed, self.removed)
            and len(superseded) == new.shape[1]
            and _among(new, self.added.edges(superseded), budget).all()
        ):
            return self
        kept = self.added.edges(np.delete(np.arange(len(self.added)), superseded))
        added = np.concatenate([kept, new], axis=1)
        if len(removed) + added.shape[1] <= len(self.base) * _FOLD_SHARE:
            return Layer(self.base, StatementTable.build(added), removed)
        rest = Layer(self.base, removed=removed).edges()
        return Layer(StatementTable.build(np.concatenate([rest, added], axis=1)))


def _among(edges: Edges, others: Edges, budget: Budget) -> Mask:
    return has_match(as_rows(edges), as_rows(others), "spog", budget)
