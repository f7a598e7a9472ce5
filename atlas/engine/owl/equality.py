"""Which resources are the same.

Each set of them has one representative, which stands for all in every table.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from atlas.engine.rows import Rows, is_in
from atlas.limits import Budget
from atlas.rdf.arrays import spans
from atlas.rdf.columns import NO_IDS, Ids, Mask, Positions, distinct, factorized, locate

_ROWS_A_PIECE = 20_000


@dataclass(frozen=True)
class Equality:
    """It never changes. `members` is sorted, and has only those that are the same as another."""

    members: Ids = field(default_factory=NO_IDS.copy)
    representatives: Ids = field(default_factory=NO_IDS.copy)  # of each member: the least id of its set

    def __len__(self) -> int:
        return len(self.members)

    def has(self, ids: Ids) -> Mask:
        return locate(ids, self.members)[1]

    def canonical(self, ids: Ids) -> Ids:
        if not len(self):
            return ids
        places, found = locate(ids, self.members)
        return np.where(found, self.representatives.take(places), ids)

    def all_of(self, representatives: Ids) -> Ids:
        """Every resource that one of them stands for."""
        if not self.has(representatives).any():
            return representatives
        return distinct(
            np.append(representatives, self.members[is_in(self.representatives, representatives)])
        )

    def sizes(self, representatives: Ids) -> Positions:
        """How many resources each stands for."""
        leaders = self._by_set[0]
        sizes = leaders.searchsorted(representatives, "right") - leaders.searchsorted(representatives)
        return sizes.clip(1)

    def spelled_out(self, rows: Rows, name: str, budget: Budget, at_most: Positions | None = None) -> Rows:
        """Each row once for every resource that its column `name` stands for, or for the least of those."""
        if not (shared := self.has(rows[name])).any():
            return rows
        (leaders, members), many = self._by_set, rows.filter(shared)
        sizes = self.sizes(many[name]).clip(0, None if at_most is None else at_most[shared])
        total = int(sizes.sum())
        budget.check_memory(
            total * 8 * (3 + len(rows.columns)), f"spelling out {total:,} rows of equal names"
        )
        names = members.take(spans(leaders.searchsorted(many[name]), sizes))
        many = many.take(np.arange(len(many)).repeat(sizes))
        return Rows.concat([rows.filter(~shared), many.with_column(name, names)])

    def pieces(self, rows: Rows, names: Sequence[str], budget: Budget) -> Iterator[Rows]:
        """The rows with some columns spelled out, a few at a time."""
        if not names:
            yield rows
            return
        numbers = self.sizes(rows[names[0]]).cumsum() // _ROWS_A_PIECE
        for places in np.split(np.arange(len(rows)), np.diff(numbers).nonzero()[0] + 1):
            yield from self.pieces(self.spelled_out(rows.take(places), names[0], budget), names[1:], budget)

    def first(self, rows: Rows, names: Sequence[str], limit: int, budget: Budget) -> Rows:
        """The first of the spelled out rows, sorted by `names`, which are all their columns.

        A row is the least of those that it stands for, so none past the limit is spelled out.
        """
        rows = rows.sorted_by(names).slice(0, limit)
        for at, name in enumerate(names):
            if self.has(rows[name]).any():
                sizes = self.sizes(rows[name])
                starts, prefixes = rows.select(names[:at]).groups()
                room = (limit - (sizes.cumsum() - sizes).take(starts).take(prefixes)).clip(0)
                _, alike = rows.select(names[: at + 1]).groups()
                rows = self.spelled_out(rows, name, budget, -(-room // np.bincount(alike).take(alike)))
                rows = rows.sorted_by(names).slice(0, limit)
        return rows

    @cached_property
    def _by_set(self) -> tuple[Ids, Ids]:
        """The representatives and the members, sorted by both."""
        order = self.representatives.argsort(kind="stable")
        return self.representatives.take(order), self.members.take(order)

    def joined(self, ones: Ids, others: Ids) -> Equality:
        """With each of `ones` the same as its partner in `others`."""
        members, numbers = factorized(np.concatenate([self.members, ones, self.representatives, others]))
        left, right = np.split(numbers, 2)
        leaders = np.arange(len(members))
        while (leaders[left] != leaders[right]).any():
            ends = leaders[left], leaders[right]
            np.minimum.at(leaders, np.maximum(*ends), np.minimum(*ends))
            while ((higher := leaders[leaders]) != leaders).any():
                leaders = higher
        return Equality(members, members.take(leaders))
