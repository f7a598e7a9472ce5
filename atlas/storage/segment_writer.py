"""Writing a segment in one pass: each table's entries in order, then the texts in the order of their ids."""

from __future__ import annotations

import os
from array import array
from collections import Counter
from typing import Any

import msgpack
import numpy as np
import polars as pl
import zstandard

from atlas.rdf.columns import DEFAULT_GRAPH, NO_IDS, Ids, Mask, locate, run_starts
from atlas.storage import files, shardsets
from atlas.storage.blocks import Columns, encode_block
from atlas.storage.entries import (
    KEY,
    LAST_VERSION,
    Batch,
    G,
    Index,
    O,
    P,
    S,
    shards_of,
)
from atlas.storage.home import Home
from atlas.storage.merging import removals_of, sorted_columns, starts_of, versions_of
from atlas.storage.schema import BY_GRAPH, CANCELS, LIVE, REMOVALS, STORED, TABLES
from atlas.storage.segment import TEXT_SEPARATOR, Segment, SegmentName, block_seed

_BUFFER_BYTES = 1 << 20
# Syncing along the way keeps the log's syncs from waiting behind gigabytes of a compaction.
_SYNC_BYTES = 32 << 20
_FILTER_BITS_A_KEY = 24
_GARBAGE_STEPS = 32
_TEXTS_AT_ONCE = 50_000


class SegmentWriter:
    """Writes one segment file. Its methods raise OSError. Unless `finish` has succeeded, call `abandon`."""

    def __init__(self, home: Home, number: int) -> None:
        self._home = home
        self._number = number
        self._descriptor = files.create(home.segment_path(number))
        self._compressor = zstandard.ZstdCompressor(level=1)
        # Ids are hashes: only their repeats compress, and this level looks for nothing else.
        self._id_compressor = zstandard.ZstdCompressor(level=-1)
        self._buffer = [files.SIGNATURE]
        self._written = self._synced = 0
        self._offsets = array("Q", [len(files.SIGNATURE)])
        self._tables: dict[int, _TableWriter] = {}
        self._oldest, self._newest = LAST_VERSION, 0
        self._garbage: Counter[int] = Counter()
        self._ids = NO_IDS
        self._term_count = 0
        self._page_fences, self._page_blocks, self._text_starts, self._text_blocks = (
            array("Q") for _ in range(4)
        )

    def add_entries(self, table: int, columns: Columns) -> None:
        """The next entries of a table, sorted and distinct, with all entries of their statements."""
        if not len(columns[0]):
            return
        if table not in self._tables:
            self._tables[table] = _TableWriter(self._home, table, len(self._offsets) - 1)
        versions, removals = versions_of(columns), removals_of(columns)
        firsts = starts_of(columns[:-1])
        self._oldest = min(self._oldest, int(versions.min()))
        self._newest = max(self._newest, int(versions.max()))
        if table != BY_GRAPH:
            # Once the horizon has reached them, a removal can go, and so can the entry that an entry
            # hides. A removal that is first here hides one in another segment.
            self._note_garbage(np.concatenate([versions[removals], versions[removals | ~firsts]]))
        for block in self._tables[table].add(columns, versions, removals, firsts):
            self._add_block(self._id_compressor.compress(block))

    def add_terms(self, ids: Ids, texts: list[bytes]) -> None:
        """The next terms, after all entries."""
        if not texts:
            return
        sizes = np.fromiter(map(len, texts), np.int64, len(texts)) + 1
        limit = self._home.sizes.text_block_bytes
        # A long text has a block to itself, so that its neighbours are read without it.
        firsts = run_starts(((sizes.cumsum() - sizes) // limit).view(np.uint64)) | (sizes > limit)
        starts = firsts.nonzero()[0].tolist()
        for start, stop in zip(starts, [*starts[1:], len(texts)], strict=True):
            self._text_starts.append(self._term_count + start)
            data = self._compressor.compress(TEXT_SEPARATOR.join(texts[start:stop]))
            self._text_blocks.append(self._add_block(data))
        self._term_count += len(texts)
        self._ids = np.concatenate([self._ids, ids])
        while len(self._ids) >= self._home.sizes.page_ids:
            self._add_page()

    def finish(self) -> Segment | None:
        """The segment, synced. If it would have no entries there is none, and no file."""
        if not self._tables:
            self.abandon()
            return None
        if len(self._ids):
            self._add_page()
        terms = (self._page_fences, self._page_blocks, self._text_starts, self._text_blocks)
        index = {
            "offsets": self._offsets.tobytes(),
            "tables": [[table, writer.index()] for table, writer in self._tables.items()],
            "versions": [self._oldest, self._newest],
            "garbage": sorted(self._garbage.items()),
            "page_ids": self._home.sizes.page_ids,
            "terms": [each.tobytes() for each in terms],
        }
        self._add_block(self._compressor.compress(msgpack.packb(index)))
        self._write()
        if self._home.sync:
            files.sync_file(self._descriptor)
            files.sync_folder(self._home.folder)
        self._close()
        stored = sum(writer.counts[STORED] for writer in self._tables.values())
        shards = shardsets.from_mask(np.asarray(stored) > 0)
        segment = Segment(self._home, SegmentName(self._number, self._written, self._offsets[-2], shards))
        if segment.lost:
            raise OSError(str(segment.error()))
        return segment

    def abandon(self) -> None:
        self._close()
        files.remove(self._home.segment_path(self._number))

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def _note_garbage(self, versions: Ids) -> None:
        """Count the versions in a few steps. The lowest is exact, and others may be rounded up."""
        if not len(versions):
            return
        values, counts = np.unique(versions, return_counts=True)
        self._garbage.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        if len(self._garbage) > 2 * _GARBAGE_STEPS:
            lowest, *others = sorted(self._garbage.items())
            step, carried = self._garbage.total() // _GARBAGE_STEPS, 0
            self._garbage = Counter(dict([lowest]))
            for version, count in others:
                carried += count
                if carried > step or version == others[-1][0]:
                    self._garbage[version], carried = carried, 0

    def _add_page(self) -> None:
        size = self._home.sizes.page_ids
        page, self._ids = self._ids[:size], self._ids[size:]
        self._page_fences.append(page.item(-1))
        self._page_blocks.append(self._add_block(page.tobytes()))

    def _add_block(self, payload: bytes) -> int:
        offset = self._offsets[-1]
        self._buffer.append(files.seal(payload, block_seed(self._number, offset)))
        self._offsets.append(offset + len(self._buffer[-1]))
        if offset - self._written >= _BUFFER_BYTES:
            self._write()
        return len(self._offsets) - 2

    def _write(self) -> None:
        files.write_at(self._descriptor, b"".join(self._buffer), self._written)
        self._buffer, self._written = [], self._offsets[-1]
        if self._home.sync and self._written - self._synced >= _SYNC_BYTES:
            files.sync_file(self._descriptor)
            self._synced = self._written


class _TableWriter:
    """Cuts a table's entries into blocks, and gathers what a `TableIndex` holds."""

    def __init__(self, home: Home, table: int, first_block: int) -> None:
        self._home = home
        self._layout = TABLES[table]
        self._first_block = first_block
        self._fences = bytearray()
        self._starts, self._newest, self._plain = array("Q", [0]), array("Q"), bytearray()
        self._keys: list[Ids] = []
        self._key_count = 0
        self.counts = np.zeros((4, 1 << home.shard_bits), np.int64)

    def add(self, columns: Columns, versions: Ids, removals: Mask, firsts: Mask) -> list[bytes]:
        self._count(columns, removals, firsts)
        if self._key_count <= self._home.sizes.filter_keys:
            self._keys.append(columns[0][starts_of(columns[:1])])
            self._key_count += len(self._keys[-1])
        places = columns[: len(self._layout.place)]
        stops = self._block_ends(places)
        starts = [0, *stops[:-1]]
        before = self._starts[-1]
        self._starts.extend([before + stop for stop in stops])
        self._newest.extend(np.maximum.reduceat(versions, starts).tolist())
        self._plain += np.logical_and.reduceat(firsts & ~removals, starts).tobytes()
        for stop in stops:
            self._fences += self._layout.pack([column.item(stop - 1) for column in places])
        return [encode_block(columns, start, stop) for start, stop in zip(starts, stops, strict=True)]

    def index(self) -> list[Any]:
        bits = np.zeros(0, np.bool_)
        if self._key_count <= self._home.sizes.filter_keys:
            bits = np.zeros(self._key_count * _FILTER_BITS_A_KEY, np.bool_)
            # An odd modulus uses all the bits of a key. The low ones of a number's key are often zero.
            bits[(np.concatenate(self._keys) % np.uint64(len(bits) - 1)).view(np.int64)] = True
        packed = np.packbits(bits, bitorder="little")
        arrays = (self._fences, self._starts, self._newest, self._plain, packed.data, self.counts.data)
        return [self._first_block, *map(bytes, arrays)]

    def _block_ends(self, places: Columns) -> list[int]:
        """Blocks of about equal size, each of which ends with the last entry of a statement."""
        total = len(places[0])
        count = max(1, round(total / self._home.sizes.block_entries))
        statements = np.append(starts_of(places).nonzero()[0], total)
        wanted = np.arange(1, count + 1) * total // count
        return sorted(set(statements.take(statements.searchsorted(wanted)).tolist()))

    def _count(self, columns: Columns, removals: Mask, firsts: Mask) -> None:
        shards = shards_of(columns[self._layout.slot[KEY]], self._home.shard_bits)
        size = self.counts.shape[1]
        stored = np.bincount(shards, minlength=size)
        self.counts[STORED] += stored
        if firsts.all() and not removals.any():
            self.counts[LIVE] += stored
            return
        lasts = np.append(firsts[1:], True)
        for row, which in ((REMOVALS, removals), (LIVE, lasts & ~removals), (CANCELS, firsts & removals)):
            self.counts[row] += np.bincount(shards[which], minlength=size)


def write_batch(home: Home, number: int, batch: Batch) -> Segment | None:
    """Write a batch as a segment. If that raises OSError, it leaves no file."""
    writer = SegmentWriter(home, number)
    try:
        tables = {int(index): entries for index, entries in batch.entries.items() if entries.size}
        if (subjects := tables.get(Index.SUBJECT)) is not None:
            named = subjects[G] != DEFAULT_GRAPH
            if named.any():
                tables[BY_GRAPH] = subjects if named.all() else subjects.compress(named, axis=1)
        mentions: list[Ids] = []
        for table, entries in sorted(tables.items()):
            layout = TABLES[table]
            writer.add_entries(table, columns := sorted_columns(entries, layout))
            mentions += [columns[layout.slot[field]] for field in (S, P, O, G)]
        terms = batch.terms.filter(_are_mentioned(batch.terms.ids, mentions))
        for start in range(0, len(terms), _TEXTS_AT_ONCE):
            texts = terms.texts.slice(start, _TEXTS_AT_ONCE).cast(pl.Binary).to_list()
            writer.add_terms(terms.ids[start : start + _TEXTS_AT_ONCE], texts)
        return writer.finish()
    except BaseException:
        writer.abandon()
        raise


def _are_mentioned(ids: Ids, columns: list[Ids]) -> Mask:
    mentioned = np.zeros(len(ids), np.bool_)
    # Where a node has all the shards, the few columns with the longest runs settle it.
    runs = sorted(
        [(starts_of([column]), column) for column in columns], key=lambda run: np.count_nonzero(run[0])
    )
    for starts, column in runs:
        if mentioned.all():
            break
        places, found = locate(column[starts], ids)
        mentioned[places[found]] = True
    return mentioned
