"""What a commit can do to a store."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from atlas.storage import files
from atlas.storage.entries import Batch
from atlas.storage.segment import Segment


class Prepared:
    """A large batch that `Store.prepare` has written as a segment file. It can be committed once."""

    def __init__(self, segment: Segment, length: int) -> None:
        self.segment: Segment | None = segment
        self._length = length

    def __len__(self) -> int:
        return self._length

    def discard(self) -> None:
        """Delete the file, unless it has been committed. Not for use while a commit has it."""
        if self.segment is not None:
            files.remove(self.segment.path)
            self.segment = None


@dataclass(frozen=True, slots=True)
class Add:
    """Store committed entries."""

    batch: Batch | Prepared


@dataclass(frozen=True, slots=True)
class Stage:
    """Store entries, with version 0 in their stamps, that only reads by this transaction see."""

    transaction: bytes
    batch: Batch | Prepared


@dataclass(frozen=True, slots=True)
class Apply:
    """Commit a transaction's staged entries in these shards at a version. The others stay staged."""

    transaction: bytes
    version: int
    shards: Collection[int]


@dataclass(frozen=True, slots=True)
class Discard:
    """Forget a transaction's staged entries."""

    transaction: bytes


@dataclass(frozen=True, slots=True)
class Drop:
    """Forget the committed entries of these shards. Staged ones stay, as do later ones."""

    shards: Collection[int]


Mutation: TypeAlias = Add | Stage | Apply | Discard | Drop


@dataclass(frozen=True, slots=True)
class StoreChange:
    """Steps in order, and records, committed whole or not at all. A record of None is deleted.

    Without `sync` it is visible at once, but durable only with the next change that is synced.
    """

    steps: Sequence[Mutation] = ()
    records: Mapping[bytes, bytes | None] = field(default_factory=dict)
    sync: bool = True
