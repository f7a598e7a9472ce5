"""How sorted entries are packed into LMDB values, and unpacked into columns.

A block is a run of 64-bit words: its number of entries, a bit for each field that is the same in all
of them, then each field as one word or as a column. Its LMDB key is its last entry's place in the
sort order. Copies of one statement never straddle two blocks.

One LMDB item per entry would cost a call per entry; a block is read and written at memory speed.
"""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from atlas.rdf.arrays import ascends, sorting_order
from atlas.rdf.columns import Ids, Mask, Positions, run_starts
from atlas.storage.entries import FIELDS, KEY, OWNER, STAMP, Entries, G

BLOCK_ENTRIES = 1_360
_MOST_ENTRIES = 2_040

# A block's words, and the positions of the first entry wanted and the one after the last.
Run: TypeAlias = tuple[memoryview, int, int]
# Leading fields of the sort order.
Prefix: TypeAlias = Sequence[int]


class Layout:
    """A table's sort order. `place` tells statements apart; `key_is` names a field that equals KEY."""

    def __init__(self, *place: int, key_is: int | None = None) -> None:
        self.place = place
        self.identity = (*place, *(field for field in (G, OWNER) if field not in place))
        self.stored = (*self.identity, STAMP)
        self.slot = {field: slot for slot, field in enumerate(self.stored)}
        if key_is is not None:
            self.slot[KEY] = self.slot[key_is]
        # By the length of the prefix that each turns into an LMDB key.
        self.packers = [struct.Struct(f">{size}Q").pack for size in range(len(place) + 1)]

    def pack(self, prefix: Sequence[int]) -> bytes:
        return self.packers[len(prefix)](*prefix)

    def sort(self, entries: Entries) -> Entries:
        """In order, with only the newest copy of each claim. Entries that are so already are not copied."""
        if entries.shape[1] < 2 or ascends([entries[field] for field in self.identity]):
            return entries
        varying = [field for field in self.stored if _varies(entries[field])]
        if not varying:
            return entries[:, :1]
        ordered = reordered(entries, sorting_order([entries[field] for field in varying]))
        newest = np.roll(run_starts(*(ordered[field] for field in self.identity)), -1)
        return ordered if newest.all() else ordered.compress(newest, axis=1)

    def encode(self, columns: Sequence[Ids]) -> Iterator[tuple[bytes, bytes]]:
        """Sorted entries, as a column for each stored field, as keys and blocks."""
        starts, total, places = [0], len(columns[0]), columns[: len(self.place)]
        if not total:
            return
        while (left := total - starts[-1]) > _MOST_ENTRIES:
            if (stop := _statement_end(places, starts[-1] + min(BLOCK_ENTRIES, left // 2))) == total:
                break
            starts.append(stop)
        for start, stop in pairwise([*starts, total]):
            pieces, constants = [], 0
            for slot, column in enumerate(columns):
                # A stride of 0 repeats one value.
                piece = column[start : stop if column.strides[0] else start + 1].tobytes()
                # The ends of most columns differ, which settles it without reading the rest.
                if piece[:8] == piece[-8:] and piece[8:] == piece[:-8]:
                    piece, constants = piece[:8], constants | 1 << slot
                pieces.append(piece)
            key = self.pack([column.item(stop - 1) for column in places])
            yield key, b"".join([struct.pack("=2Q", stop - start, constants), *pieces])


def reordered(entries: Entries, order: Positions) -> Entries:
    ordered = np.empty((FIELDS, len(order)), np.uint64)
    for old, new in zip(entries, ordered, strict=True):
        if len(order) < 1_000 or _varies(old):
            old.take(order, out=new, mode="clip")
        else:
            new.fill(old[0])
    return ordered


def _varies(column: Ids) -> bool:
    return bool(column[0] != column[-1] or (column != column[0]).any())


def _statement_end(places: Sequence[Ids], stop: int) -> int:
    """Where the copies of the statement before `stop` end."""
    while stop < len(places[0]) and all(column.item(stop) == column.item(stop - 1) for column in places):
        stop += 1
    return stop


@lru_cache(maxsize=16_384)
def offsets(length: int, constants: int) -> tuple[int, ...]:
    """The word at which each stored field of a block begins."""
    starts = [2]
    for slot in range(FIELDS - 1):
        starts.append(starts[-1] + (1 if constants >> slot & 1 else length))
    return tuple(starts)


def narrow(words: memoryview, prefix: Prefix) -> tuple[int, int]:
    """The run of a block's entries that start with `prefix`, or the empty run where they would be."""
    length, constants = words[0], words[1]
    start, stop, at = 0, length, 2
    for value in prefix:
        if constants & 1:
            if words[at] != value:
                return (stop, stop) if words[at] < value else (start, start)
            at += 1
        else:
            first = bisect_left(words, value, at + start, end := at + stop)
            # Most runs are short, and every step of a search makes a Python integer.
            if end - first > 16 and words[first + 16] > value:
                end = first + 16
            start, stop = first - at, bisect_right(words, value, first, end) - at
            at += length
        constants >>= 1
    return start, stop


class Selection:
    """Entries still in their blocks, in order. Only the columns asked for are copied out.

    It is valid while its snapshot is open; the arrays that it gives outlive that.
    """

    __slots__ = ("_layout", "_picks", "_runs", "length")

    def __init__(self, layout: Layout, runs: list[Run], picks: Positions | None = None) -> None:
        self._layout = layout
        self._runs = runs
        self._picks = picks
        self.length = sum([stop - start for _, start, stop in runs]) if picks is None else len(picks)

    def pick(self, places: Positions) -> Selection:
        return Selection(self._layout, self._runs, places if self._picks is None else self._picks[places])

    def filter(self, keep: Mask) -> Selection:
        return self if keep.all() else self.pick(keep.nonzero()[0])

    def column(self, field: int) -> Ids:
        slot = self._layout.slot[field]
        pieces: list[bytes | memoryview] = []
        for words, start, stop in self._runs:
            constants = words[1]
            at = offsets(words[0], constants)[slot]
            if constants >> slot & 1:
                pieces.append(words[at : at + 1].tobytes() * (stop - start))
            else:
                pieces.append(words[at + start : at + stop])
        column = np.frombuffer(b"".join(pieces), np.uint64)
        return column if self._picks is None else column.take(self._picks)

    def constant(self, field: int) -> int | None:
        """The field's one value, where the blocks' headers show that it has only one."""
        slot = self._layout.slot[field]
        value = None
        for words, _, _ in self._runs:
            constants = words[1]
            if not constants >> slot & 1:
                return None
            here = words[offsets(words[0], constants)[slot]]
            if value is not None and here != value:
                return None
            value = here
        return value

    def entries(self) -> Entries:
        entries = np.empty((FIELDS, self.length), np.uint64)
        for field in range(FIELDS):
            entries[field] = self.column(field)
        return entries
