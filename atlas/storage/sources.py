"""One table of one segment or memory table, as a part of the store shows it.

A source leaves out the shards that its part has lost to a `Drop`, and puts its part's version into
the stamps. Its "raw" entries include removals and older entries; its "live" ones do not.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np

from atlas.errors import Damaged
from atlas.storage import shardsets
from atlas.storage.blocks import PAST, Prefix, Run, as_block, columns_of, narrow, repeated
from atlas.storage.cache import Shelf
from atlas.storage.entries import KEY, LAST_VERSION, VERSION_SHIFT, shards_of
from atlas.storage.memtable import Memtable
from atlas.storage.merging import EMPTY_BLOCK, kept, live_block, up_to
from atlas.storage.schema import TABLES
from atlas.storage.segment import Segment, TableIndex, block_shards, decompressed
from atlas.storage.shardsets import ShardSet, shards_spanned


class SegmentSource:
    """One table of a segment.

    `version` is 0 if its stamps are complete, and LAST_VERSION if they are staged.
    """

    def __init__(self, segment: Segment, table: int, shards: ShardSet, version: int) -> None:
        self._segment = segment
        self._table = table
        self._layout = TABLES[table]
        self._shards = shards
        self._version = version
        self._is_masked = shards != segment.shards
        self._raw, self._live = Shelf(), Shelf()
        self.index: TableIndex | None = segment.tables.get(table)
        self.fences = self.index.fences if self.index else []
        self._plain = self.index.plain if self.index else b""
        self._filter = self.index.filter if self.index else b""
        self._modulus = 8 * len(self._filter) - 1
        # A read sees some of the entries from `oldest` on, and all of them from `newest` on.
        self.oldest, self.newest = (segment.oldest, segment.newest) if not version else (version, version)
        if version == LAST_VERSION:
            self.oldest = self.newest = 0

    @property
    def is_damaged(self) -> bool:
        return bool(self._segment.lost & self._shards)

    def may_have(self, key: int) -> bool:
        """False only if no entry has this first field."""
        if not self._filter:
            return True
        bit = key % self._modulus
        return self._filter[bit >> 3] >> (bit & 7) & 1 == 1

    def check(self, low: bytes, high: bytes) -> None:
        """After meeting damage: raise Damaged if a shard in this range has lost data.

        Otherwise the range has no need of what is damaged, since a block can span shards that are not in it.
        """
        spanned = shards_spanned(low, high, self._layout.slot[KEY], self._segment.home.shard_bits)
        if spanned & self._shards & self._segment.lost:
            raise self._segment.error()

    def runs(self, low: Prefix, high: Prefix, version: int | None) -> Iterator[Run]:
        """The claims in a range that are live at `version`, or with None the raw entries."""
        fences, packers = self.fences, self._layout.packers
        first = packers[len(low)](*low)
        last = (first if low is high else packers[len(high)](*high)) + PAST
        if not fences:
            self.check(first, last)
        block = start_block = bisect_left(fences, first)
        while block < len(fences):
            try:
                words = self.raw(block) if version is None else self.live(block, version)
            except Damaged:
                self.check(first, last)
                words = EMPTY_BLOCK
            ends_here = fences[block] > last
            if block > start_block:
                start, stop = 0, narrow(words, high)[1] if ends_here else words[0]
            else:
                start, stop = narrow(words, low)
                if low is not high:
                    stop = narrow(words, high)[1] if ends_here else words[0]
            if start < stop:
                yield words, start, stop
            if ends_here:
                return
            block += 1

    def runs_after(self, low: Prefix, high: Prefix, since: int) -> Iterator[Run]:
        """Raw entries, past the cache, of the blocks that have anything newer than `since`."""
        first, last = self._layout.pack(low), self._layout.pack(high) + PAST
        if self.index is None:
            self.check(first, last)
            return
        stop_block = min(bisect_left(self.fences, last) + 1, len(self.fences))
        for block in range(bisect_left(self.fences, first), stop_block):
            if (self._version or self.index.newest[block]) > since:
                try:
                    words = self._raw.get(block) or self._load(block)
                except Damaged:
                    self.check(first, last)
                    continue
                start, stop = narrow(words, low)[0], narrow(words, high)[1]
                if start < stop:
                    yield words, start, stop

    def count(self, low: Prefix, high: Prefix) -> int:
        """An estimate, from the index and the blocks at the two ends. It is 0 only for an empty range."""
        first, last = self._layout.pack(low), self._layout.pack(high) + PAST
        if self.index is None:
            self.check(first, last)
            return 0
        start, stop = bisect_left(self.fences, first), bisect_left(self.fences, last)
        if start == len(self.fences) or start > stop:
            return 0
        try:
            words = self.raw(start)
            before = narrow(words, low)[0]
            if start == stop:
                return max(narrow(words, high)[1] - before, 0)
            count = words[0] - before + self.index.starts[stop] - self.index.starts[start + 1]
            return count + (narrow(self.raw(stop), high)[1] if stop < len(self.fences) else 0)
        except Damaged:
            return self.index.starts[min(stop + 1, len(self.fences))] - self.index.starts[start]

    def is_plain(self, block: int, version: int) -> bool:
        """Whether a read at `version` sees every raw entry of the block, and none is a removal."""
        return self._plain[block] == 1 and self._is_settled(block, version)

    def raw(self, block: int) -> memoryview:
        words: memoryview | None = self._raw.get(block)
        if words is None:
            words = self._load(block)
            self._segment.home.cache.put(self._raw, block, words, words.nbytes)
        return words

    def live(self, block: int, version: int) -> memoryview:
        key: int | tuple[int, int] = block
        if version >= self.newest or self._is_settled(block, version):
            if self._plain[block]:
                return self._raw.get(block) or self.raw(block)
            version = LAST_VERSION
        else:
            key = block, version
        words: memoryview | None = self._live.get(key)
        if words is None:
            raw = self._raw.get(block) or self._load(block)
            words = live_block(up_to(columns_of([(raw, 0, raw[0])], self._layout), version))
            self._segment.home.cache.put(self._live, key, words, words.nbytes)
        return words

    def _is_settled(self, block: int, version: int) -> bool:
        assert self.index is not None
        return version >= self.newest or (not self._version and version >= self.index.newest[block])

    def _load(self, block: int) -> memoryview:
        assert self.index is not None
        shard_bits, hidden = self._segment.home.shard_bits, 0
        if self._is_masked:
            spanned = block_shards(self._table, self.index, block, shard_bits) & self._segment.shards
            if not spanned & self._shards:
                return EMPTY_BLOCK
            hidden = spanned & ~self._shards
        words = memoryview(decompressed(self._segment.block(self.index.first_block + block))).cast("Q")
        if not hidden and not self._version:
            return words
        stamps = 1 if words[1] >> len(self._layout.identity) else words[0]
        if not hidden and stamps == 1:
            words = memoryview(bytearray(words)).cast("Q")
            words[-1] |= self._version << VERSION_SHIFT
            return words
        columns = columns_of([(words, 0, words[0])], self._layout)
        columns[-1] = columns[-1] | repeated(self._version << VERSION_SHIFT, words[0])
        if hidden:
            shown = shardsets.to_mask(self._shards, shard_bits)
            columns = kept(columns, shown.take(shards_of(columns[self._layout.slot[KEY]], shard_bits)))
        return as_block(columns) if len(columns[0]) else EMPTY_BLOCK


class MemorySource:
    """The first `count` entries of a memory table. `shards` is None if none has been dropped."""

    __slots__ = ("_count", "_memtable", "_shards", "_shift", "_table", "_version", "keys")

    def __init__(
        self,
        memtable: Memtable,
        table: int,
        count: int,
        shards: ShardSet | None,
        version: int,
        shard_bits: int,
    ) -> None:
        self._memtable = memtable
        self._table = table
        self._count = count
        self._shards = shards
        self._version = version
        self._shift = 64 - shard_bits
        self.keys = memtable.keys[table]

    def rows(self, low: bytes, high: bytes, version: int = LAST_VERSION) -> list[bytes]:
        """The raw entries between two packed places that a read at `version` takes into account."""
        rows = self._memtable.rows(self._table, low, high, self._count)
        if not rows:
            return rows
        if (shards := self._shards) is not None:
            at, shift = 8 * TABLES[self._table].slot[KEY], self._shift
            rows = [row for row in rows if shards >> (int.from_bytes(row[at : at + 8]) >> shift) & 1]
        # A version is the first five bytes of a stamp, which is the last word but one.
        if self._version:
            if version < self._version < LAST_VERSION:
                return []
            mark = self._version.to_bytes(5)
            return [row[:-16] + mark + row[-11:] for row in rows]
        if version < self._memtable.newest:
            limit = version.to_bytes(5)
            return [row for row in rows if row[-16:-11] <= limit]
        return rows


def windows(
    sources: Sequence[SegmentSource], low: Prefix, high: Prefix, table: int, blocks: int
) -> Iterator[tuple[Prefix, Prefix]]:
    """Cut a range into ranges that each hold at most about `blocks` blocks of each source.

    The cuts do not depend on where the range starts, so that merged windows can be cached.
    """
    layout = TABLES[table]
    last = layout.pack(high) + PAST
    while True:
        first, end = layout.pack(low), last
        for source in sources:
            at = (bisect_left(source.fences, first) // blocks + 1) * blocks - 1
            if at < len(source.fences) - 1 and source.fences[at] < end:
                end = source.fences[at]
        if end is last:
            yield low, high
            return
        yield low, _unpacked(end)
        low = _unpacked((int.from_bytes(end) + 1).to_bytes(len(end) + 1)[1:])
        if not any(low):
            return


def _unpacked(place: bytes) -> list[int]:
    fields: list[int] = np.frombuffer(place, ">u8").tolist()
    return fields
