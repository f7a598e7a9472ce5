"""One sorted table as a snapshot sees it: the live claims of all its sources, by range or by key.

Where only one source has anything in a range, its blocks are used as they are. Where several have,
they are merged a window at a time, and the merged windows are cached. A scan can ask for such windows
even of one source, since a column is read from one long block far faster than from many short ones.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby
from typing import TypeAlias

from atlas.rdf.arrays import spans
from atlas.rdf.columns import Ids
from atlas.storage.blocks import PAST, Prefix, Run, Selection, columns_of
from atlas.storage.cache import BlockCache, Shelf
from atlas.storage.merging import (
    columns_of_rows,
    live_block,
    live_block_of_rows,
    merged,
    rows_of,
    up_to,
)
from atlas.storage.schema import TABLES
from atlas.storage.sources import MemorySource, SegmentSource, windows

# A range includes all that starts with either of its ends.
Range: TypeAlias = tuple[Prefix, Prefix]

SELECTION_ENTRIES = 131_072
_WINDOW_BLOCKS = 32
_FEW_ENTRIES = 200
# Ranges of so many blocks can be joined. A longer one would push too much else out of the cache.
_JOINED_BLOCKS = range(2, 2_048)


class Table:
    """`shelf` caches merged windows. `scope` tells apart the reads that share it and see other segments."""

    __slots__ = ("_cache", "_number", "_scope", "_shelf", "in_memory", "layout", "on_disk", "version")

    def __init__(
        self,
        number: int,
        on_disk: list[SegmentSource],
        in_memory: list[MemorySource],
        version: int,
        cache: BlockCache,
        shelf: Shelf,
        scope: object,
    ) -> None:
        self._number = number
        self._cache = cache
        self._shelf = shelf
        self._scope = scope
        self.layout = TABLES[number]
        self.on_disk = on_disk
        self.in_memory = in_memory
        self.version = version

    def scan(
        self, ranges: Iterable[Range], at_most: int = SELECTION_ENTRIES, *, joined: bool = False
    ) -> Iterator[Selection]:
        """The claims in the ranges, in pieces that end with the block that brings them to `at_most`.

        `joined` suits ranges that are likely to be read again: their blocks are cached as long windows.
        """
        runs: list[Run] = []
        size, blocks = 0, _WINDOW_BLOCKS if at_most > 8_192 else 1
        for low, high in ranges:
            if joined and blocks > 1 and self._blocks_between(low, high) in _JOINED_BLOCKS:
                found: Iterable[Run] = self._windows(*self.sources(low, high), low, high, blocks, joined=True)
            else:
                found = self.runs(low, high, blocks)
            for run in found:
                runs.append(run)
                size += run[2] - run[1]
                if size >= at_most:
                    yield Selection(self.layout, runs)
                    runs, size = [], 0
        if runs:
            yield Selection(self.layout, runs)

    def count(self, ranges: Iterable[Range]) -> int:
        """An estimate that is never too low: it counts removals and older entries too."""
        total, pack = 0, self.layout.pack
        for low, high in ranges:
            on_disk, in_memory = self.sources(low, high)
            total += sum([source.count(low, high) for source in on_disk])
            total += sum(
                [len(source.rows(pack(low), pack(high) + PAST, self.version)) for source in in_memory]
            )
        return total

    def probe(self, keys: Ids, then: Prefix = ()) -> Iterator[Selection]:
        """The claims that start with one of the sorted, distinct `keys`, followed by `then`."""
        if len(keys) < 64 or len(keys) < 2 * self._blocks_between((keys.item(0),), (keys.item(-1),)):
            prefixes = [(key, *then) for key in keys.tolist()]
            yield from self.scan(zip(prefixes, prefixes, strict=True))
            return
        # With several keys to a block, searching whole columns beats a search for each key.
        first, *rest = self.layout.place
        for blocks in self.scan(self._ranges_around(keys)):
            column = blocks.column(first)
            near = keys[keys.searchsorted(column[0]) : keys.searchsorted(column[-1], "right")]
            starts = column.searchsorted(near)
            found = blocks.pick(spans(starts, column.searchsorted(near, "right") - starts))
            for field, value in zip(rest, then, strict=False):
                found = found.filter(found.column(field) == value)
            if found.length:
                yield found

    def leading(self) -> Iterator[int]:
        """The distinct values of the first field, among which may be some with no live claim."""
        in_memory = {row[:8] for source in self.in_memory for row in source.rows(b"", PAST, self.version)}
        values = merge(sorted(map(int.from_bytes, in_memory)), *map(_leading, self.on_disk))
        return (value for value, _ in groupby(values))

    def runs(self, low: Prefix, high: Prefix, blocks: int = 1) -> Iterable[Run]:
        """The live claims in one range. Merging goes by windows of so many `blocks`."""
        on_disk, in_memory = self.on_disk, self.in_memory
        if in_memory or len(on_disk) != 1:
            on_disk, in_memory = self.sources(low, high)
            if in_memory or len(on_disk) > 1:
                if (
                    low is high
                    and (runs := self._window(on_disk, in_memory, low, high, is_short=False)) is not None
                ):
                    return runs
                return self._windows(on_disk, in_memory, low, high, blocks)
            if not on_disk:
                return ()
        return on_disk[0].runs(low, high, self.version)

    def sources(self, low: Prefix, high: Prefix) -> tuple[list[SegmentSource], list[MemorySource]]:
        """Those that may have entries in a range."""
        if not low or not high or (key := low[0]) != high[0]:
            return self.on_disk, self.in_memory
        return (
            [source for source in self.on_disk if source.may_have(key)],
            [source for source in self.in_memory if key in source.keys],
        )

    def _windows(
        self,
        on_disk: list[SegmentSource],
        in_memory: list[MemorySource],
        start: Prefix,
        end: Prefix,
        blocks: int,
        joined: bool = False,
    ) -> Iterator[Run]:
        for low, high in windows(on_disk, start, end, self._number, blocks):
            yield from self._window(on_disk, in_memory, low, high, is_short=True, joined=joined) or ()

    def _window(
        self,
        on_disk: list[SegmentSource],
        in_memory: list[MemorySource],
        low: Prefix,
        high: Prefix,
        is_short: bool,
        joined: bool = False,
    ) -> Iterable[Run] | None:
        """The live claims in a range. None if they need merging, and the range is not known to be short."""
        version, first = self.version, self.layout.pack(low)
        last = (first if low is high else self.layout.pack(high)) + PAST
        rows = [row for source in in_memory for row in source.rows(first, last, version)] if in_memory else []
        if not rows and len(on_disk) < 2 and not joined:
            return on_disk[0].runs(low, high, version) if on_disk else ()
        # The cache has the rows that were merged in, and then a block or the only source that has anything.
        key, packed = (self._number, self._scope, first, last), b"".join(rows)
        merged_in, result = self._shelf.get(key, (None, None))
        if merged_in != packed:
            if not is_short:
                return None
            found = [(source, runs) for source in on_disk if (runs := list(source.runs(low, high, None)))]
            result = found[0][0] if len(found) == 1 and not rows and not joined else self._merge(found, rows)
            size = len(packed) + (result.nbytes if isinstance(result, memoryview) else 0)
            self._cache.put(self._shelf, key, (packed, result), size + 400)
        if isinstance(result, SegmentSource):
            return result.runs(low, high, version)
        return [(result, 0, result[0])] if result[0] else ()

    def _merge(self, found: list[tuple[SegmentSource, list[Run]]], rows: list[bytes]) -> memoryview:
        layout, version = self.layout, self.version
        size = len(rows) // 2 + sum([stop - start for _, runs in found for _, start, stop in runs])
        if size <= _FEW_ENTRIES and all(source.newest <= version for source, _ in found):
            rows = rows + [row for _, runs in found for run in runs for row in rows_of(run, layout)]
            return live_block_of_rows(sorted(rows), layout)
        parts = [columns_of_rows(sorted(rows), layout)] if rows else []
        for source, runs in found:
            columns = columns_of(runs, layout)
            parts.append(columns if source.newest <= version else up_to(columns, version))
        return live_block(merged(parts))

    def _blocks_between(self, low: Prefix, high: Prefix) -> int:
        """How many blocks of the largest source a scan would read."""
        first, last = self.layout.pack(low), self.layout.pack(high) + PAST
        counts = [bisect_left(each.fences, last) - bisect_left(each.fences, first) for each in self.on_disk]
        return max(counts, default=0)

    def _ranges_around(self, keys: Ids) -> list[Range]:
        """One range, unless a segment is damaged: shards that no key is in must then be left out."""
        if not any(source.is_damaged for source in self.on_disk):
            return [((keys.item(0),), (keys.item(-1),))]
        prefixes = [(key,) for key in keys.tolist()]
        return list(zip(prefixes, prefixes, strict=True))


def _leading(source: SegmentSource) -> Iterator[int]:
    value = 0
    while value < 1 << 64 and (run := next(source.runs((value,), (), None), None)):
        words, start, _ = run
        value = words[2 if words[1] & 1 else 2 + start]
        yield value
        value += 1
