"""Claims, and the index entries that carry them between nodes and onto disk.

A claim is a statement, its graph and its owner. Of two copies of a claim the higher stamp wins. The
stamp's lowest bit marks a removal, so a removal wins a tie. Writes, repair and hand-over all merge
by this one rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.columns import NO_TERMS, Ids, Mask, Quads, Terms, distinct, locate

# Seven rows of equal length, one for each field below; a column is one entry.
Entries: TypeAlias = NDArray[np.uint64]
KEY, S, P, O, G, OWNER, STAMP = range(7)  # noqa: E741
FIELDS = 7

REMOVED = 1
NO_OWNER = 0

NO_ENTRIES: Entries = np.empty((FIELDS, 0), np.uint64)


class Index(IntEnum):
    """What an entry's key was made from. The numbers are stored."""

    SUBJECT = 0
    PREDICATE = 1
    OBJECT = 2
    NUMBER = 3  # the locality-preserving hash, in place of OBJECT
    TIME = 4  # the same, for dates and times
    SUBJECT_PREDICATE = 5
    SUBJECT_OBJECT = 6
    PREDICATE_OBJECT = 7
    STATEMENT = 8


def shards_of(keys: Ids, shard_bits: int) -> NDArray[np.intp]:
    return (keys >> np.uint64(64 - shard_bits)).astype(np.intp)


def is_removal(entries: Entries) -> Mask:
    removal: Mask = (entries[STAMP] & np.uint64(REMOVED)).astype(np.bool_)
    return removal


@dataclass(frozen=True, slots=True)
class Claims:
    """Claims as their entries under the subject, with the text of their terms."""

    entries: Entries
    terms: Terms

    @classmethod
    def of(cls, quads: Quads, owner: int | Ids = NO_OWNER, stamp: int = 0) -> Claims:
        entries = np.empty((FIELDS, len(quads)), np.uint64)
        for row, values in enumerate((quads.s, quads.s, quads.p, quads.o, quads.g, owner, stamp)):
            entries[row] = values
        return cls(entries, quads.terms)

    def __len__(self) -> int:
        return int(self.entries.shape[1])


@dataclass(frozen=True, slots=True)
class Batch:
    """Entries, live or removed, and the text of the terms in them.

    A term also belongs to the shard of its id, which is where any node can ask for its text.
    """

    entries: dict[Index, Entries] = field(default_factory=dict)
    terms: Terms = NO_TERMS

    @classmethod
    def merge(cls, parts: Sequence[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        entries = {
            index: np.concatenate([part.entries[index] for part in parts if index in part.entries], axis=1)
            for index in sorted({index for part in parts for index in part.entries})
        }
        return cls(entries, Terms.merge([part.terms for part in parts]))

    def __len__(self) -> int:
        return sum(entries.shape[1] for entries in self.entries.values())

    def shards(self, shard_bits: int) -> list[int]:
        """The shards that the entries and the terms belong to."""
        touched = np.zeros(1 << shard_bits, np.bool_)
        for keys in (self.terms.ids, *(entries[KEY] for entries in self.entries.values())):
            touched[shards_of(keys, shard_bits)] = True
        shards: list[int] = touched.nonzero()[0].tolist()
        return shards

    def select(self, shards: Sequence[int], shard_bits: int) -> Batch:
        """What a holder of `shards` stores of this batch."""
        chosen = np.zeros(1 << shard_bits, np.bool_)
        chosen[list(shards)] = True
        if chosen.all():
            return self
        entries = {}
        for index, rows in self.entries.items():
            keep = chosen[shards_of(rows[KEY], shard_bits)]
            if keep.any():
                entries[index] = rows if keep.all() else rows.compress(keep, axis=1)
        needed = chosen[shards_of(self.terms.ids, shard_bits)]
        if not needed.all():
            needed |= locate(self.terms.ids, mentioned_ids(list(entries.values())))[1]
        return Batch(entries, self.terms.filter(needed))

    def to_wire(self) -> list[Any]:
        return [
            [[int(index), rows] for index, rows in self.entries.items()],
            self.terms.ids,
            self.terms.texts,
        ]

    @classmethod
    def from_wire(cls, body: Sequence[Any]) -> Batch:
        entries, ids, texts = body
        return cls({Index(index): rows for index, rows in entries}, Terms(ids, texts))


def mentioned_ids(parts: Sequence[Entries]) -> Ids:
    """The subjects, predicates, objects and graphs of the entries, sorted and distinct."""
    return distinct(np.concatenate([part[S : G + 1].ravel() for part in (NO_ENTRIES, *parts)]))
