"""Small changes in memory, sorted, until they are flushed to a segment.

A memory table only grows. Each row ends with its serial number, and a reader knows how many rows
there were when its snapshot was taken, so it needs no copy.
"""

from __future__ import annotations

import itertools
import threading
from array import array
from bisect import bisect_left, insort
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.columns import DEFAULT_GRAPH
from atlas.storage.entries import (
    KEY,
    LAST_VERSION,
    NO_ENTRIES,
    REMOVED,
    STAMP,
    VERSION_SHIFT,
    Entries,
    G,
    Index,
    S,
)
from atlas.storage.schema import BY_GRAPH, CANCELS, LIVE, REMOVALS, STORED, TABLES
from atlas.storage.shardsets import ShardSet

TEXT_BYTES_AN_ENTRY = 256
_NUMBERS = itertools.count(-1, -1)
_ROW_FIELDS = {table: np.array([*layout.stored, STAMP]) for table, layout in TABLES.items()}


class Memtable:
    """The sorted rows of each index, and their texts. One thread adds, and any thread reads."""

    def __init__(self, shard_bits: int) -> None:
        self.number = next(_NUMBERS)  # negative, unlike a segment's
        self._shard_bits = shard_bits
        self._lock = threading.Lock()
        self._rows: dict[int, list[bytes]] = {}
        # For each entry in the order of arrival: its index, its shard and whether it is a removal.
        self._arrivals = array("I")
        self._text_bytes = 0
        # For each table, the first fields of its rows.
        self.keys: dict[int, set[int]] = {}
        # Each text, after the serial number of the first entry that it came with.
        self.texts: dict[int, tuple[int, str]] = {}
        self.count = 0
        self.shards: ShardSet = 0
        self.oldest, self.newest, self.oldest_removal = LAST_VERSION, 0, LAST_VERSION

    @property
    def weight(self) -> int:
        return self.count + self._text_bytes // TEXT_BYTES_AN_ENTRY

    def add(self, tables: Mapping[int, Entries], texts: Mapping[int, str]) -> None:
        """Add each index's entries, and those of the `texts` that they mention."""
        serial, entries = self.count, np.concatenate([NO_ENTRIES, *tables.values()], axis=1)
        shards = entries[KEY] >> (64 - self._shard_bits)
        indexes = np.array(list(tables), np.uint64).repeat([each.shape[1] for each in tables.values()])
        self._arrivals.extend((indexes << 24 | shards << 1 | entries[STAMP] & REMOVED).tolist())
        for shard in set(shards.tolist()):
            self.shards |= 1 << shard
        for stamp in set(entries[STAMP].tolist()):
            version = stamp >> VERSION_SHIFT
            self.oldest, self.newest = min(self.oldest, version), max(self.newest, version)
            if stamp & REMOVED:
                self.oldest_removal = min(self.oldest_removal, version)
        # Counted first, so that a reader who meets the new rows knows that it must filter.
        self.count += entries.shape[1]
        for index, own in tables.items():
            self._insert(index, own, serial)
            if index == Index.SUBJECT:
                self._insert(BY_GRAPH, own.compress(own[G] != DEFAULT_GRAPH, axis=1), serial)
        for identifier in set(entries[S : G + 1].ravel().tolist()):
            if identifier not in self.texts and (text := texts.get(identifier)) is not None:
                self.texts[identifier] = serial, text
                self._text_bytes += len(text)

    def _insert(self, table: int, entries: Entries, serial: int) -> None:
        if not entries.size:
            return
        layout = TABLES[table]
        # The last field is only room for the serial number.
        words = entries.T.take(_ROW_FIELDS[table], axis=1).astype(">u8", order="C")
        words[:, -1] = serial
        new: list[bytes] = words.view(f"V{8 * words.shape[1]}").ravel().tolist()
        with self._lock:
            rows = self._rows.setdefault(table, [])
            self.keys.setdefault(table, set()).update(entries[layout.place[0]].tolist())
            if len(new) * 16 > len(rows):
                rows += new
                rows.sort()
            else:
                for row in new:
                    insort(rows, row)

    def rows(self, table: int, low: bytes, high: bytes, count: int) -> list[bytes]:
        """The packed rows between two places, among the first `count` entries."""
        with self._lock:
            rows = self._rows.get(table, [])
            start = bisect_left(rows, low)
            found = rows[start : bisect_left(rows, high, start)]
        if count < self.count and found:
            limit = count.to_bytes(8)
            return [row for row in found if row[-8:] < limit]
        return found

    def terms(self, count: int) -> dict[int, str]:
        """The texts of the first `count` entries."""
        return {
            identifier: text for identifier, (serial, text) in self.texts.copy().items() if serial < count
        }

    def counts(self, index: int | None, count: int) -> NDArray[np.int64]:
        """As a segment's counts, for one index or all. Every removal is taken to cancel an insertion."""
        arrivals = np.frombuffer(self._arrivals[:count], np.uint32)
        if index is not None:
            arrivals = arrivals[arrivals >> 24 == index]
        found = np.bincount(arrivals & 0xFFFFFF, minlength=2 << self._shard_bits)
        counts = np.empty((4, 1 << self._shard_bits), np.int64)
        counts[LIVE], counts[REMOVALS], counts[CANCELS] = found[::2], found[1::2], found[1::2]
        counts[STORED] = counts[LIVE] + counts[REMOVALS]
        return counts
