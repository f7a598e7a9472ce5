"""Merging sorted entries, and finding the claims that are live among them.

Many entries are handled as columns. A few are handled as packed rows, where NumPy's fixed costs would
outweigh the work. A packed row is the stored fields and one spare word, big-endian, so rows sort as bytes.
"""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from atlas.rdf.arrays import ascends, places_among, sorting_order
from atlas.rdf.columns import Ids, Mask, Positions, run_starts
from atlas.storage.blocks import Columns, Layout, Run, as_block, offsets, repeated, varies
from atlas.storage.entries import FIELDS, LAST_VERSION, REMOVED, VERSION_SHIFT, Entries

EMPTY_BLOCK = memoryview(array("Q", [0, 0]))


def taken(columns: Columns, places: Positions) -> Columns:
    return [
        column.take(places) if column.strides[0] or not len(places) else repeated(column.item(0), len(places))
        for column in columns
    ]


def kept(columns: Columns, keep: Mask) -> Columns:
    return columns if keep.all() else taken(columns, keep.nonzero()[0])


def starts_of(columns: Columns) -> Mask:
    """`run_starts`, which skips the columns that repeat one value."""
    return run_starts(*([column for column in columns if column.strides[0]] or columns[:1]))


def versions_of(columns: Columns) -> Ids:
    return columns[-1] >> np.uint64(VERSION_SHIFT)


def removals_of(columns: Columns) -> Mask:
    return (columns[-1] & np.uint64(REMOVED)).astype(np.bool_)


def up_to(columns: Columns, version: int) -> Columns:
    return columns if version >= LAST_VERSION else kept(columns, versions_of(columns) <= version)


def sorted_columns(entries: Entries, layout: Layout) -> Columns:
    """The entries in a table's order, each once. Columns that are in order already are not copied."""
    columns = [entries[field] for field in layout.stored]
    columns = [column if varies(column) else repeated(column.item(0), len(column)) for column in columns]
    varying = [column for column in columns if column.strides[0]]
    if varying and ascends(varying):
        return columns
    if varying:
        columns = taken(columns, sorting_order(varying))
    return kept(columns, starts_of(columns))


def as_entries(columns: Columns, layout: Layout) -> Entries:
    entries = np.empty((FIELDS, len(columns[0])), np.uint64)
    for field in range(FIELDS):
        entries[field] = columns[layout.slot[field]]
    return entries


def merged(parts: Sequence[Columns]) -> Columns:
    """Sorted parts as one. There must be at least one, and repeated entries stay."""
    waiting = [part for part in parts if len(part[0])] or [parts[0]]
    while len(waiting) > 1:
        waiting.sort(key=lambda part: -len(part[0]))
        small = waiting.pop()
        waiting.append(_interleaved(waiting.pop(), small))
    return waiting[0]


def _interleaved(large: Columns, small: Columns) -> Columns:
    total = len(large[0]) + len(small[0])
    slots = [
        slot
        for slot, (one, other) in enumerate(zip(large, small, strict=True))
        if one.strides[0] or other.strides[0] or one.item(0) != other.item(0)
    ]
    columns = [repeated(column.item(0), total) for column in large]
    if not slots:
        return columns
    small_places = places_among([large[slot] for slot in slots], [small[slot] for slot in slots])
    small_places += np.arange(len(small_places))
    from_large = np.ones(total, np.bool_)
    from_large[small_places] = False
    large_places = from_large.nonzero()[0]
    for slot in slots:
        columns[slot] = column = np.empty(total, np.uint64)
        column[large_places] = large[slot]
        column[small_places] = small[slot]
    return columns


def claim_ends(columns: Columns) -> Mask:
    """Which entries are the newest of their claims."""
    starts = starts_of(columns[:-1])
    return np.concatenate([starts[1:], starts[:1]])


def live_block(columns: Columns) -> memoryview:
    """The claims whose newest entry is not a removal, without their stamps."""
    if not len(columns[0]):
        return EMPTY_BLOCK
    live = kept(columns[:-1], claim_ends(columns) & ~removals_of(columns))
    return as_block([*live, repeated(0, len(live[0]))]) if len(live[0]) else EMPTY_BLOCK


def rows_of(run: Run, layout: Layout) -> list[bytes]:
    words, start, stop = run
    constants = words[1]
    fields = [
        repeat(words[at]) if constants >> slot & 1 else words[at + start : at + stop]
        for slot, at in enumerate(offsets(words[0], constants)[: len(layout.stored)])
    ]
    return list(map(layout.packers[-1], *fields, repeat(0, stop - start)))


def columns_of_rows(rows: Sequence[bytes], layout: Layout) -> Columns:
    table = np.frombuffer(b"".join(rows), ">u8").reshape(len(rows), len(layout.stored) + 1)
    columns = [table[:, slot].astype(np.uint64) for slot in range(len(layout.stored))]
    if not rows:
        return columns
    return [column if varies(column) else repeated(column.item(0), len(rows)) for column in columns]


def live_block_of_rows(rows: Sequence[bytes], layout: Layout) -> memoryview:
    """`live_block` for sorted, packed rows."""
    width = len(layout.identity)
    size = 8 * width
    newest = {row[:size]: row[size + 7] for row in rows}
    live = [claim for claim, stamp in newest.items() if not stamp & REMOVED]
    if not live:
        return EMPTY_BLOCK
    fields = array("Q", b"".join(live))
    fields.byteswap()
    block = array("Q", [len(live), 1 << width])
    for slot in range(width):
        column = fields[slot::width]
        if column[0] == column[-1] and column[1:] == column[:-1]:
            block[1] |= 1 << slot
            del column[1:]
        block += column
    block.append(0)
    return memoryview(block)
