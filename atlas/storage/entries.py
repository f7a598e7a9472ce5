"""Claims, and the index entries that carry them between nodes and onto disk.

A claim is a statement, its graph and its owner. An entry is a claim under a key, with a stamp:
`version << VERSION_SHIFT | part << 1 | removed`. A read at a version sees a claim if, of its entries
up to that version, the one with the highest stamp is not a removal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.columns import NO_TERMS, Ids, Mask, Quads, Terms, distinct, locate

# Seven rows of equal length, one for each field below; a column is one entry.
Entries: TypeAlias = NDArray[np.uint64]
KEY, S, P, O, G, OWNER, STAMP = range(7)  # noqa: E741
FIELDS = 7

REMOVED = 1
VERSION_SHIFT = 24
LAST_VERSION = (1 << 64 - VERSION_SHIFT) - 1
NO_OWNER = 0

NO_ENTRIES: Entries = np.empty((FIELDS, 0), np.uint64)


class Index(IntEnum):
    """What an entry's key was made from. The numbers are stored."""

    SUBJECT = 0
    PREDICATE = 1
    OBJECT = 2
    NUMBER = 3  # the locality-preserving hash of a number, which is under OBJECT too
    TIME = 4  # the same, for dates and times
    SUBJECT_PREDICATE = 5
    SUBJECT_OBJECT = 6
    PREDICATE_OBJECT = 7
    STATEMENT = 8
    NAME = 9  # keeps the text of a predicate or graph name at its own shard; KEY = S = P = O
    INNER = 10  # each of the terms inside an object that is a triple term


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

    @classmethod
    def merge(cls, parts: Sequence[Claims]) -> Claims:
        if len(parts) == 1:
            return parts[0]
        entries = np.concatenate([part.entries for part in parts], axis=1)
        return cls(entries, Terms.merge([part.terms for part in parts]))

    def __len__(self) -> int:
        return int(self.entries.shape[1])


@dataclass(frozen=True, slots=True)
class Batch:
    """Entries, live or removed, and the text of the terms in them. A removal's may be left out."""

    entries: dict[Index, Entries] = field(default_factory=dict)
    terms: Terms = NO_TERMS

    def __post_init__(self) -> None:
        # The indexes of a batch from another node arrive as numbers.
        if not all(isinstance(index, Index) for index in self.entries):
            object.__setattr__(self, "entries", {Index(index): rows for index, rows in self.entries.items()})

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
        """The shards that the entries belong to."""
        touched = np.zeros(1 << shard_bits, np.bool_)
        for entries in self.entries.values():
            touched[shards_of(entries[KEY], shard_bits)] = True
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
        needed = locate(self.terms.ids, mentioned_ids(list(entries.values())))[1]
        return Batch(entries, self.terms.filter(needed))


def mentioned_ids(parts: Sequence[Entries]) -> Ids:
    """The subjects, predicates, objects and graphs of the entries, sorted and distinct."""
    return distinct(np.concatenate([part[S : G + 1].ravel() for part in (NO_ENTRIES, *parts)]))
