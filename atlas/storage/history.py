"""Raw entries, with their stamps and removals, merged from several parts: for copying and compaction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from atlas.rdf.columns import Mask, run_starts
from atlas.storage.blocks import PAST, Columns, Prefix, columns_of
from atlas.storage.dictionary import Dictionary
from atlas.storage.entries import STAMP, VERSION_SHIFT, Batch, Entries, Index, mentioned_ids
from atlas.storage.memtable import Memtable
from atlas.storage.merging import as_entries, columns_of_rows, kept, merged, starts_of, versions_of
from atlas.storage.schema import LAYOUTS, TABLES
from atlas.storage.sources import windows
from atlas.storage.state import ClosedParts, Part, sources_of

PIECE_TEXT_BYTES = 64 << 20
_WINDOW_BLOCKS = 48


def raw_entries(
    parts: Sequence[Part],
    table: int,
    ranges: Sequence[tuple[Prefix, Prefix]],
    shard_bits: int,
    between: tuple[int, int] | None = None,
) -> Iterator[Columns]:
    """A table's entries in order, each once, in pieces that have all the entries of their statements.

    `between` keeps only those after one version and up to another. Staged entries have version 0.
    """
    layout = TABLES[table]
    on_disk, in_memory = sources_of(parts, table, shard_bits)
    since = -1 if between is None else between[0]
    for start, end in ranges if on_disk or in_memory else ():
        for low, high in windows(on_disk, start, end, table, _WINDOW_BLOCKS):
            first, last = layout.pack(low), layout.pack(high) + PAST
            found = [
                columns_of(runs, layout)
                for each in on_disk
                if (runs := list(each.runs_after(low, high, since)))
            ]
            found += [columns_of_rows(rows, layout) for each in in_memory if (rows := each.rows(first, last))]
            if between is not None:
                found = [_between(columns, *between) for columns in found]
            if found and len((columns := merged(found))[0]):
                if parts[0].transaction is not None:
                    columns = [*columns[:-1], columns[-1] & np.uint64((1 << VERSION_SHIFT) - 1)]
                yield kept(columns, starts_of(columns))


def _between(columns: Columns, since: int, until: int) -> Columns:
    versions = versions_of(columns).view(np.int64)
    return kept(columns, (versions > since) & (versions <= until))


def piece_of_changes(
    parts: Sequence[Part],
    ranges: Sequence[tuple[Prefix, Prefix]],
    shard_bits: int,
    between: tuple[int, int] | None,
    resume: Sequence[int] | None,
    at_most: int,
) -> tuple[Batch, list[int] | None]:
    """The next entries after `resume`, which is the index and the stored fields of the last one given.

    A claim's entries stay in one piece, even if they are more than `at_most`. Otherwise a compaction before
    the next piece could forget a removal whose insertion has been given.
    """
    found: list[tuple[Index, Entries]] = []
    size = 0
    for index, entries in _entries_after(parts, ranges, shard_bits, between, resume):
        found.append((index, entries))
        if (size := size + entries.shape[1]) > at_most:
            break
    if not found:
        return Batch(), None
    in_memory = [part for part in parts if isinstance(part.container, Memtable)]
    dictionary = Dictionary(ClosedParts(parts).segments, in_memory)
    starts = np.concatenate([run_starts(*entries[:STAMP]) for _, entries in found])
    ends = np.append(starts.nonzero()[0][1:], size)
    claims = max(int(ends.searchsorted(at_most, "right")), 1)
    while True:
        tables = _first(found, count := ends.item(claims - 1))
        ids = mentioned_ids(list(tables.values()))
        if (terms := dictionary.limited(ids, PIECE_TEXT_BYTES if claims > 1 else None)) is not None:
            break
        claims = (claims + 2) // 3
    index = max(tables)
    last: list[int] = tables[index][LAYOUTS[index].stored, -1].tolist()
    return Batch(tables, terms), [int(index), *last] if count < size or size > at_most else None


def _first(found: list[tuple[Index, Entries]], count: int) -> dict[Index, Entries]:
    pieces: dict[Index, list[Entries]] = {}
    for index, entries in found:
        if count > 0:
            pieces.setdefault(index, []).append(entries[:, :count])
        count -= entries.shape[1]
    return {index: np.concatenate(some, axis=1) for index, some in pieces.items()}


def _entries_after(
    parts: Sequence[Part],
    ranges: Sequence[tuple[Prefix, Prefix]],
    shard_bits: int,
    between: tuple[int, int] | None,
    resume: Sequence[int] | None,
) -> Iterator[tuple[Index, Entries]]:
    resumed, *last = resume or (-1,)
    for index, layout in LAYOUTS.items():
        if index < resumed:
            continue
        left = ranges
        if index == resumed:
            place = tuple(last[: len(layout.place)])
            left = [(max(tuple(low), place), high) for low, high in ranges if high[0] >= place[0]]
        for columns in raw_entries(parts, index, left, shard_bits, between):
            if index == resumed:
                columns = kept(columns, _follows(columns, last))
            if len(columns[0]):
                yield index, as_entries(columns, layout)


def _follows(columns: Columns, last: Sequence[int]) -> Mask:
    follows = np.zeros(len(columns[0]), np.bool_)
    for column, value in zip(reversed(columns), reversed(last), strict=True):
        follows = (column > value) | ((column == value) & follows)
    return follows
