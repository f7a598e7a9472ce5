"""Reading a store as it was at one moment."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, takewhile
from typing import Any, Self

import lmdb
import numpy as np
from numpy.typing import NDArray

from atlas.rdf.columns import Ids, Terms
from atlas.storage.dictionary import Dictionary
from atlas.storage.entries import NO_ENTRIES, REMOVED, STAMP, Batch, Claims, Index, mentioned_ids
from atlas.storage.schema import BY_GRAPH, CLOCK, DIGEST, LAYOUTS, LIVE, TERMS_SUMMARY, TOMBSTONES, Databases
from atlas.storage.table import Range, Table

_EXPORTED = [(index, removed) for index in Index for removed in (False, True)]


class Snapshot:
    """For one thread at a time. Close it soon: pages that it can see are not reused meanwhile."""

    def __init__(self, txn: lmdb.Transaction[Any], databases: Databases, shard_bits: int) -> None:
        self._txn = txn
        self._databases = databases
        self._shard_bits = shard_bits

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._txn.abort()

    @property
    def generation(self) -> int:
        """Grows with every commit on this node."""
        return self._txn.id()

    def table(self, index: Index, *, tombstones: bool = False) -> Table:
        databases = self._databases.tombstones if tombstones else self._databases.live
        return Table(self._txn, databases[index], LAYOUTS[index])

    def by_graph(self) -> Table:
        """Sorted by graph, then subject. It may have entries of shards that this node does not serve."""
        return Table(self._txn, self._databases.by_graph, BY_GRAPH)

    def key_range(self, shard: int) -> Range:
        shift = 64 - self._shard_bits
        return (shard << shift,), (((shard + 1) << shift) - 1,)

    def key_ranges(self, shards: Iterable[int]) -> list[Range]:
        """In order, with neighbouring shards as one range."""
        runs = [
            [shard for _, shard in run]
            for _, run in groupby(enumerate(sorted(shards)), lambda at: at[1] - at[0])
        ]
        return [(self.key_range(run[0])[0], self.key_range(run[-1])[1]) for run in runs]

    def dictionary(self) -> Dictionary:
        return Dictionary(self._txn, self._databases.terms)

    def terms(self, ids: Ids) -> Terms:
        """The texts that this node has among the sorted, distinct `ids`."""
        return self.dictionary().get(ids)

    def term_ids(self, shard: int) -> Ids:
        """The sorted ids of the terms that belong to the shard."""
        (low,), (high,) = self.key_range(shard)
        return self.dictionary().ids_between(low, high)

    def summary(self, of: Index | str) -> NDArray[np.uint64]:
        """Rows DIGEST, LIVE and TOMBSTONES, with a column for each shard."""
        stored = self._txn.get(str(of).encode(), db=self._databases.summaries)
        if stored is None:
            return np.zeros((3, 1 << self._shard_bits), np.uint64)
        return np.frombuffer(stored, np.uint64).reshape(3, -1).copy()

    def digests(self) -> Ids:
        """A number for each shard, equal on nodes that have the same entries, tombstones and terms."""
        rows = [self.summary(index)[DIGEST] * np.uint64(2 * index + 3) for index in Index]
        digests: Ids = np.sum([*rows, self.summary(TERMS_SUMMARY)[DIGEST]], axis=0, dtype=np.uint64)
        return digests

    def sizes(self) -> tuple[Ids, Ids]:
        """For each shard, its numbers of live entries and of tombstones."""
        total = np.stack([self.summary(index) for index in Index]).sum(axis=0)
        return total[LIVE], total[TOMBSTONES]

    def clock(self) -> int:
        """The highest stamp ever committed here."""
        return int.from_bytes(self._txn.get(CLOCK, b"", db=self._databases.summaries))

    def record(self, key: bytes) -> bytes | None:
        value = self._txn.get(key, db=self._databases.records)
        return None if value is None else bytes(value)

    def records(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        cursor = self._txn.cursor(self._databases.records)
        items = ((bytes(key), bytes(value)) for key, value in (cursor if cursor.set_range(prefix) else ()))
        return takewhile(lambda item: item[0].startswith(prefix), items)

    def stamped(self, shard: int, stamp: int) -> Claims:
        """What is left, under the subjects of a shard, of the write with this even stamp."""
        parts = [NO_ENTRIES]
        for removed in (False, True):
            for found in self.table(Index.SUBJECT, tombstones=removed).scan([self.key_range(shard)]):
                same = found.column(STAMP) == (stamp | REMOVED if removed else stamp)
                parts.append(found.filter(same).entries())
        return Claims(np.concatenate(parts, axis=1), self.terms(mentioned_ids(parts)))

    def export(
        self, shard: int, resume: Sequence[int] | None = None, at_most: int = 100_000
    ) -> tuple[Batch, list[int] | None]:
        """A piece of a shard, and where to `resume` in any later snapshot; None after the last."""
        low, high = self.key_range(shard)
        stage, *position = resume or (0, *low)
        pieces = []
        while stage < len(_EXPORTED) and at_most > 0:
            index, removed = _EXPORTED[stage]
            found = next(self.table(index, tombstones=removed).scan([(position, high)], at_most), None)
            if found:
                pieces.append(Batch({index: found.entries()}))
                at_most -= found.length
            if at_most > 0:
                stage, position = stage + 1, list(low)
            else:
                last = pieces[-1].entries[index][LAYOUTS[index].place, -1].tolist()
                position = _successor(last)
        entries = Batch.merge(pieces).entries
        terms = self.terms(mentioned_ids(list(entries.values())))
        if at_most <= 0:
            return Batch(entries, terms), [stage, *position]
        own = self.dictionary().ids_between(position[0], high[0], at_most + 1)
        following = [stage, int(own[-1])] if len(own) > at_most else None
        return Batch(entries, Terms.merge([terms, self.terms(own[:at_most])])), following


def _successor(place: list[int]) -> list[int]:
    number = int.from_bytes(b"".join(value.to_bytes(8) for value in place)) + 1
    return [number >> 64 * shift & (1 << 64) - 1 for shift in reversed(range(len(place)))]
