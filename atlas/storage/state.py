"""What a store holds at one moment. A state never changes: a commit makes the next one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from atlas.storage import shardsets
from atlas.storage.blocks import PAST
from atlas.storage.cache import Shelf
from atlas.storage.entries import LAST_VERSION, STAMP, VERSION_SHIFT, Entries
from atlas.storage.memtable import Memtable
from atlas.storage.merging import as_entries, columns_of_rows
from atlas.storage.schema import BY_GRAPH, STORED, TABLES
from atlas.storage.segment import Segment
from atlas.storage.shardsets import ShardSet
from atlas.storage.sources import MemorySource, SegmentSource

_MAX_RECENT_RECORDS = 32


class Part:
    """The entries of some shards in a segment, or among the first `count` of a memory table.

    `version` is put into their stamps: 0 if these are complete, the version that they were applied
    at, or LAST_VERSION while they are staged for a `transaction`, so that they outrank all others.
    """

    __slots__ = ("_sources", "container", "count", "shards", "transaction", "version")

    def __init__(
        self, container: Segment | Memtable, shards: ShardSet, transaction: bytes | None, version: int = 0
    ) -> None:
        self.container = container
        self.shards = shards
        self.transaction = transaction
        self.version = version if transaction is None else LAST_VERSION
        self.count = container.count if isinstance(container, Memtable) else 0
        self._sources: dict[int, SegmentSource] = {}

    @property
    def oldest(self) -> int:
        return self.version or self.container.oldest

    @property
    def newest(self) -> int:
        return self.version or self.container.newest

    @property
    def lost(self) -> ShardSet:
        return self.container.lost & self.shards if isinstance(self.container, Segment) else 0

    def within(self, shards: ShardSet) -> list[Part]:
        """What is left of it in these shards: one part or none."""
        left = self.shards & shards
        if left == self.shards:
            return [self]
        return [Part(self.container, left, self.transaction, self.version)] if left else []

    def counts(self, index: int | None, shard_bits: int) -> NDArray[np.int64]:
        """The counts of one index or of all. An unreadable segment counts one entry for each shard."""
        container = self.container
        if isinstance(container, Memtable):
            counts = container.counts(index, self.count)
        else:
            counts = np.zeros((4, 1 << shard_bits), np.int64)
            for table, found in container.tables.items():
                if table == index or (index is None and table != BY_GRAPH):
                    counts += found.counts
            if not container.readable and index is None:
                counts[STORED] = shardsets.to_mask(self.shards, shard_bits)
        return (
            counts if self.shards == container.shards else counts * shardsets.to_mask(self.shards, shard_bits)
        )

    def entries(self, shard_bits: int) -> dict[int, Entries]:
        """The entries of a part in memory, by index. Staged ones have version 0."""
        rows = self._rows(shard_bits).items()
        return {
            index: as_entries(columns_of_rows(some, TABLES[index]), TABLES[index]) for index, some in rows
        }

    def _rows(self, shard_bits: int) -> dict[int, list[bytes]]:
        assert isinstance(self.container, Memtable)
        shards = None if self.shards == self.container.shards else self.shards
        version = self.version if self.transaction is None else 0
        return {
            index: MemorySource(self.container, index, self.count, shards, version, shard_bits).rows(
                b"", PAST
            )
            for index in self.container.keys
            if index != BY_GRAPH
        }


def sources_of(
    parts: Iterable[Part], table: int, shard_bits: int
) -> tuple[list[SegmentSource], list[MemorySource]]:
    """The sources of those parts that may have entries in a table."""
    on_disk, in_memory = [], []
    for part in parts:
        container = part.container
        if isinstance(container, Memtable):
            if table in container.keys:
                shards = None if part.shards == container.shards else part.shards
                in_memory.append(MemorySource(container, table, part.count, shards, part.version, shard_bits))
        elif table in container.tables or not container.readable:
            if table not in part._sources:
                part._sources[table] = SegmentSource(container, table, part.shards, part.version)
            on_disk.append(part._sources[table])
    return on_disk, in_memory


class ClosedParts:
    """The parts that no longer grow. Small commits leave them alone, so reads can cache by them."""

    def __init__(self, parts: Iterable[Part] = ()) -> None:
        self.all = tuple(parts)
        self.committed = [part for part in self.all if part.transaction is None]
        self.in_memory = [part for part in self.all if isinstance(part.container, Memtable)]
        segments = {part.container: None for part in self.all if isinstance(part.container, Segment)}
        self.segments = sorted(segments, key=lambda segment: -segment.name.size)
        self.newest = max([part.newest for part in self.committed], default=0)
        self.sources: dict[int, tuple[list[SegmentSource], list[MemorySource]]] = {}
        self.merged = Shelf()


@dataclass(frozen=True, slots=True)
class Records:
    """Key-value records. A change copies only the `recent` ones, in which None marks a deletion."""

    settled: Mapping[bytes, bytes] = field(default_factory=dict)
    recent: Mapping[bytes, bytes | None] = field(default_factory=dict)

    def get(self, key: bytes) -> bytes | None:
        return self.recent[key] if key in self.recent else self.settled.get(key)

    def all(self) -> dict[bytes, bytes]:
        return {key: value for key, value in {**self.settled, **self.recent}.items() if value is not None}

    def updated(self, changes: Mapping[bytes, bytes | None]) -> Records:
        records = Records(self.settled, {**self.recent, **changes})
        return records if len(records.recent) <= _MAX_RECENT_RECORDS else Records(records.all())


@dataclass(slots=True)
class StoreState:
    """The parts and the records of a store.

    Its methods change it, so they are only for a `draft` that no reader has.
    """

    shard_bits: int
    closed: ClosedParts = field(default_factory=ClosedParts)
    # The memory tables that still grow: one for committed entries, under None, and one a transaction.
    growing: dict[bytes | None, Part] = field(default_factory=dict)
    records: Records = field(default_factory=Records)
    horizon: int = 0

    def draft(self) -> StoreState:
        return StoreState(self.shard_bits, self.closed, self.growing.copy(), self.records, self.horizon)

    def parts(self) -> Iterator[Part]:
        yield from self.closed.all
        yield from self.growing.values()

    def in_memory(self) -> list[Part]:
        return [*self.closed.in_memory, *self.growing.values()]

    def add_entries(
        self, transaction: bytes | None, tables: Mapping[int, Entries], texts: Mapping[int, str]
    ) -> None:
        part = self.growing.get(transaction)
        memtable = Memtable(self.shard_bits) if part is None else part.container
        assert isinstance(memtable, Memtable)
        memtable.add(tables, texts)
        if memtable.count:
            self.growing[transaction] = Part(memtable, memtable.shards, transaction)

    def add_part(self, part: Part) -> None:
        self.closed = ClosedParts([*self.closed.all, part])

    def freeze(self, transaction: bytes | None) -> None:
        """Let a memory table grow no further."""
        if (part := self.growing.pop(transaction, None)) is not None:
            self.add_part(part)

    def apply(self, transaction: bytes, version: int, shards: ShardSet) -> None:
        part = self.growing.get(transaction)
        if part is not None and part.shards & shards:
            assert isinstance(part.container, Memtable)
            del self.growing[transaction]
            texts, mark = part.container.terms(part.count), version << VERSION_SHIFT
            for rest in part.within(~shards):
                self.add_entries(transaction, rest.entries(self.shard_bits), texts)
            tables = part.within(shards)[0].entries(self.shard_bits)
            for entries in tables.values():
                entries[STAMP] |= mark
            self.add_entries(None, tables, texts)
        if any(part.transaction == transaction and part.shards & shards for part in self.closed.all):
            self.closed = ClosedParts(_applied(self.closed.all, transaction, version, shards))

    def discard(self, transaction: bytes) -> None:
        self.growing.pop(transaction, None)
        if any(part.transaction == transaction for part in self.closed.all):
            self.closed = ClosedParts(part for part in self.closed.all if part.transaction != transaction)

    def drop(self, shards: ShardSet) -> None:
        # A mask on a table that still grew would hide later entries too.
        if None in self.growing and self.growing[None].shards & shards:
            self.freeze(None)
        if any(part.shards & shards for part in self.closed.committed):
            self.closed = ClosedParts(
                left
                for part in self.closed.all
                for left in (part.within(~shards) if part.transaction is None else [part])
            )


def _applied(parts: Sequence[Part], transaction: bytes, version: int, shards: ShardSet) -> list[Part]:
    """The parts after a transaction is applied.

    One whose shards are applied in several steps ends up whole again.
    """
    result: list[Part] = []
    applied: dict[Segment | Memtable, ShardSet] = {}
    for part in parts:
        if part.transaction == transaction and part.shards & shards:
            applied[part.container] = part.shards & shards
    for part in parts:
        if part.transaction == transaction:
            result += part.within(~shards)
        elif part.container in applied and part.transaction is None and part.version == version:
            applied[part.container] |= part.shards
        else:
            result.append(part)
    return [*result, *(Part(container, found, None, version) for container, found in applied.items())]
