"""Sorted entries in blocks, and the columns that are unpacked from them.

A block is a run of 64-bit words: its number of entries, a bit for each field that is the same in all
of them, then each field as one word or as a column. Entries of one statement never straddle two blocks.
"""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from atlas.rdf.arrays import ascends, sorting_order
from atlas.rdf.columns import Ids, Mask, Positions, run_starts
from atlas.storage.entries import FIELDS, KEY, OWNER, STAMP, Entries, G

# A block's words, and the positions of the first entry wanted and the one after the last.
Run: TypeAlias = tuple[memoryview, int, int]
# Leading fields of the sort order.
Prefix: TypeAlias = Sequence[int]
# Entries as a column for each stored field. A column that has one value may have a stride of 0.
Columns: TypeAlias = list[Ids]

# Put after a packed prefix, this sorts after everything that starts with the prefix.
PAST = b"\xff" * 72


class Layout:
    """A table's sort order. `place` tells statements apart; `key_is` names a field that equals KEY."""

    def __init__(self, *place: int, key_is: int | None = None) -> None:
        self.place = place
        self.identity = (*place, *(field for field in (G, OWNER) if field not in place))
        self.stored = (*self.identity, STAMP)
        self.slot = {field: slot for slot, field in enumerate(self.stored)}
        if key_is is not None:
            self.slot[KEY] = self.slot[key_is]
        # By the number of fields that each turns into bytes, which sort as the fields do.
        self.packers = [struct.Struct(f">{size}Q").pack for size in range(len(self.stored) + 2)]

    def pack(self, prefix: Sequence[int]) -> bytes:
        return self.packers[len(prefix)](*prefix)

    def sort(self, entries: Entries) -> Entries:
        """In order, with only the newest copy of each claim. Entries that are so already are not copied."""
        if entries.shape[1] < 2 or ascends([entries[field] for field in self.identity]):
            return entries
        varying = [field for field in self.stored if varies(entries[field])]
        if not varying:
            return entries[:, :1]
        ordered = reordered(entries, sorting_order([entries[field] for field in varying]))
        newest = np.roll(run_starts(*(ordered[field] for field in self.identity)), -1)
        return ordered if newest.all() else ordered.compress(newest, axis=1)


def reordered(entries: Entries, order: Positions) -> Entries:
    ordered = np.empty((FIELDS, len(order)), np.uint64)
    for old, new in zip(entries, ordered, strict=True):
        if len(order) < 1_000 or varies(old):
            old.take(order, out=new, mode="clip")
        else:
            new.fill(old[0])
    return ordered


def varies(column: Ids) -> bool:
    return bool(column.strides[0] and (column[0] != column[-1] or (column != column[0]).any()))


def repeated(value: int, length: int) -> Ids:
    return np.ndarray(length, np.uint64, struct.pack("=Q", value), strides=(0,))


def encode_block(columns: Columns, start: int, stop: int) -> bytes:
    pieces, constants = [], 0
    for slot, column in enumerate(columns):
        piece = column[start : stop if column.strides[0] else start + 1].tobytes()
        # The ends of most columns differ, which settles it without reading the rest.
        if piece and piece[:8] == piece[-8:] and piece[8:] == piece[:-8]:
            piece, constants = piece[:8], constants | 1 << slot
        pieces.append(piece)
    return b"".join([struct.pack("=2Q", stop - start, constants), *pieces])


def as_block(columns: Columns) -> memoryview:
    return memoryview(encode_block(columns, 0, len(columns[0]))).cast("Q")


def columns_of(runs: Sequence[Run], layout: Layout) -> Columns:
    length = sum([stop - start for _, start, stop in runs])
    return [
        _column(runs, slot) if (value := _constant(runs, slot)) is None else repeated(value, length)
        for slot in range(len(layout.stored))
    ]


def _column(runs: Sequence[Run], slot: int) -> Ids:
    pieces: list[bytes | memoryview] = []
    for words, start, stop in runs:
        constants = words[1]
        at = offsets(words[0], constants)[slot]
        if constants >> slot & 1:
            pieces.append(words[at : at + 1].tobytes() * (stop - start))
        else:
            pieces.append(words[at + start : at + stop])
    return np.frombuffer(b"".join(pieces), np.uint64)


def _constant(runs: Sequence[Run], slot: int) -> int | None:
    value = None
    for words, _, _ in runs:
        constants = words[1]
        if not constants >> slot & 1:
            return None
        here = words[offsets(words[0], constants)[slot]]
        if value is not None and here != value:
            return None
        value = here
    return value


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
    """Live claims, still in their blocks, in order. Only the columns asked for are copied out."""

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
        """Stamps are given as 0: a read has no use for them, so merged blocks leave them out."""
        if field == STAMP:
            return np.zeros(self.length, np.uint64)
        column = _column(self._runs, self._layout.slot[field])
        return column if self._picks is None else column.take(self._picks)

    def constant(self, field: int) -> int | None:
        """The field's one value, where the blocks' headers show that it has only one."""
        return 0 if field == STAMP else _constant(self._runs, self._layout.slot[field])

    def entries(self) -> Entries:
        entries = np.empty((FIELDS, self.length), np.uint64)
        for field in range(FIELDS):
            entries[field] = self.column(field)
        return entries
