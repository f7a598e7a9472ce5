"""Which resources are the same.

Each set of them has one representative, which stands for all in every table.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from atlas.engine.rows import Rows, is_in, matching_pairs
from atlas.limits import Budget
from atlas.rdf.columns import NO_IDS, Ids, Mask, distinct, factorized, locate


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

    def spelled_out(self, rows: Rows, name: str, budget: Budget) -> Rows:
        """Each row once for every resource that its column `name` stands for."""
        if not (shared := self.has(rows[name])).any():
            return rows
        many = rows.filter(shared)
        ours, theirs = matching_pairs(many, Rows({name: self.representatives}, len(self)), [name], budget)
        return Rows.concat(
            [rows.filter(~shared), many.take(ours).with_column(name, self.members.take(theirs))]
        )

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
