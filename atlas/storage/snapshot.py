"""Reading a store as it was at one moment, and at one version."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from hashlib import blake2b
from itertools import groupby
from typing import Self

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.arrays import mix
from atlas.rdf.columns import NO_TERMS, Ids, Terms, as_ids
from atlas.storage.blocks import PAST
from atlas.storage.cache import BlockCache
from atlas.storage.dictionary import Dictionary
from atlas.storage.entries import LAST_VERSION, Batch, Index, shards_of
from atlas.storage.history import piece_of_changes
from atlas.storage.memtable import Memtable
from atlas.storage.schema import BY_GRAPH, CANCELS, LIVE, REMOVALS, STORED
from atlas.storage.shardsets import shard_set, to_mask
from atlas.storage.state import Part, StoreState, sources_of
from atlas.storage.table import Range, Table


class Snapshot:
    """A read-only view of the store, for any thread.

    Files that compaction has replaced stay until it is gone.
    """

    __slots__ = ("_cache", "_state", "_transaction", "_version")

    def __init__(
        self, state: StoreState, cache: BlockCache, version: int | None, transaction: bytes | None
    ) -> None:
        self._state = state
        self._cache = cache
        self._version = LAST_VERSION if version is None else min(version, LAST_VERSION)
        self._transaction = transaction

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Let go of the files. Reading a closed snapshot is an error."""
        if hasattr(self, "_state"):
            del self._state

    @property
    def horizon(self) -> int:
        """The store's horizon when this was taken. A read at an earlier version may be wrong."""
        return self._state.horizon

    def table(self, index: Index) -> Table:
        return self._table(index)

    def by_graph(self) -> Table:
        """The subject entries outside the default graph, sorted by graph and then by subject."""
        return self._table(BY_GRAPH)

    def _table(self, table: int) -> Table:
        state, version, transaction = self._state, self._version, self._transaction
        closed = state.closed
        if (sources := closed.sources.get(table)) is None:
            sources = closed.sources[table] = sources_of(closed.committed, table, state.shard_bits)
        on_disk, in_memory = sources
        scope: object = None
        if version < closed.newest:
            on_disk, scope = [source for source in on_disk if source.oldest <= version], version
        others = [state.growing[None]] if None in state.growing else []
        if transaction is not None:
            others += self._parts_of(transaction)
        if others:
            staged, growing = sources_of(others, table, state.shard_bits)
            in_memory = in_memory + growing
            if staged:
                on_disk, scope = on_disk + staged, (scope, transaction)
        return Table(table, on_disk, in_memory, version, self._cache, closed.merged, scope)

    def key_range(self, shard: int) -> Range:
        shift = 64 - self._state.shard_bits
        return (shard << shift,), (((shard + 1) << shift) - 1,)

    def key_ranges(self, shards: Iterable[int]) -> list[Range]:
        """The key ranges of some shards, in order, with neighbouring shards as one range."""
        runs = [
            [shard for _, shard in run]
            for _, run in groupby(enumerate(sorted(shards)), lambda at: at[1] - at[0])
        ]
        return [(self.key_range(run[0])[0], self.key_range(run[-1])[1]) for run in runs]

    def dictionary(self) -> Dictionary:
        """All the texts in the store, whatever their version or transaction."""
        return Dictionary(self._state.closed.segments, self._state.in_memory())

    def terms(self, ids: Ids) -> Terms:
        """The texts that this node has among the sorted, distinct `ids`."""
        return self.dictionary().get(ids)

    def every_term(self, ids: Ids) -> Terms:
        """`terms` for the ids in this snapshot's own entries. A text that is lost raises `Damaged`."""
        return self.dictionary().limited(ids, None) or NO_TERMS

    def record(self, key: bytes) -> bytes | None:
        return self._state.records.get(key)

    def records(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        """The records whose keys start with `prefix`, in the order of their keys."""
        return iter(sorted(item for item in self._state.records.all().items() if item[0].startswith(prefix)))

    def sizes(self, index: Index) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each shard, estimates of an index's live claims and of its removals."""
        shard_bits = self._state.shard_bits
        parts = [part for part in self._parts_of(None) if part.oldest <= self._version]
        parts.sort(key=lambda part: part.oldest)
        if self._transaction is not None:
            parts += self._parts_of(self._transaction)
        live, removals = np.zeros((2, 1 << shard_bits), np.int64)
        for part in parts:
            counts = part.counts(index, shard_bits)
            # A segment's removals cancel only what older parts have. A memory table's may cancel its own.
            live = np.maximum(live + counts[LIVE] - counts[CANCELS], 0 if part.count else counts[LIVE])
            removals = removals + counts[REMOVALS]
        return live, removals

    def fingerprints(self, index: Index) -> Ids:
        """A number for each shard. Snapshots of one store that agree on it see the same entries of the index.

        It is 0 for a shard with no entries. It can also change when they have not, as after a compaction.
        """
        shard_bits, version = self._state.shard_bits, self._version
        prints = np.zeros(1 << shard_bits, np.uint64)
        staged = self._parts_of(self._transaction) if self._transaction is not None else []
        for part in [*(part for part in self._parts_of(None) if part.oldest <= version), *staged]:
            container, counts = part.container, part.counts(index, shard_bits)[STORED]
            cut_at = version if part.transaction is None and version < part.newest else -1
            if not isinstance(container, Memtable):
                identity = container.name.number, part.version, cut_at
                counts = counts + to_mask(part.lost, shard_bits)
            else:
                # A memory table only grows, so its number of visible entries says which they are.
                identity = container.number, part.version, -1
                for source in sources_of([part], index, shard_bits)[1] if cut_at >= 0 else ():
                    keys = as_ids(int.from_bytes(row[:8]) for row in source.rows(b"", PAST, version))
                    counts = np.bincount(shards_of(keys, shard_bits), minlength=len(prints))
            name = int.from_bytes(blake2b(repr(identity).encode(), digest_size=8).digest())
            prints += mix(np.full(len(prints), name, np.uint64), counts.astype(np.uint64)) * (counts > 0)
        return prints

    def stored(self) -> NDArray[np.int64]:
        """For each shard, its committed entries in all indexes, with removals. Only an empty shard has 0."""
        total = np.zeros(1 << self._state.shard_bits, np.int64)
        for part in self._parts_of(None):
            total += part.counts(None, self._state.shard_bits)[STORED]
        return total

    def transactions(self) -> list[bytes]:
        """The transactions that have staged entries, sorted."""
        return sorted({part.transaction for part in self._state.parts() if part.transaction is not None})

    def changes(
        self,
        shards: Iterable[int],
        since: int,
        until: int,
        resume: Sequence[int] | None = None,
        at_most: int = 100_000,
        transaction: bytes | None = None,
    ) -> tuple[Batch, list[int] | None]:
        """A piece of the shards' entries with `since < version <= until`, with removals and texts.

        With it comes where to `resume` in any later snapshot, or None after the last piece. With a
        `transaction` the entries are its staged ones, whatever the versions. The snapshot's own version
        plays no part.
        """
        wanted = set(shards)
        chosen = shard_set(wanted)
        parts = [part for part in self._parts_of(transaction) if part.shards & chosen]
        between = None
        if transaction is None:
            between = since or -1, min(until, LAST_VERSION)
            parts = [part for part in parts if part.newest > between[0] and part.oldest <= until]
        return piece_of_changes(
            parts, self.key_ranges(wanted), self._state.shard_bits, between, resume, at_most
        )

    def _parts_of(self, transaction: bytes | None) -> list[Part]:
        """A transaction's parts, or with None the committed ones."""
        parts = [part for part in self._state.closed.all if part.transaction == transaction]
        return [*parts, own] if (own := self._state.growing.get(transaction)) else parts
