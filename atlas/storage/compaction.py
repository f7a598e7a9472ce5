"""Merging parts into one segment, a window at a time, and leaving out what no read can see any more."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

import numpy as np

from atlas.rdf.columns import NO_IDS, Ids, Mask, as_ids, distinct, locate, run_starts
from atlas.storage import files
from atlas.storage.blocks import Columns, Layout
from atlas.storage.entries import G, O, P, S
from atlas.storage.history import raw_entries
from atlas.storage.home import Home
from atlas.storage.memtable import Memtable
from atlas.storage.merging import claim_ends, kept, removals_of, starts_of, versions_of
from atlas.storage.schema import BY_GRAPH, TABLES
from atlas.storage.segment import Segment
from atlas.storage.segment_writer import SegmentWriter
from atlas.storage.state import Part

_CHUNK_IDS = 16_384


class Compaction:
    """One merge of committed parts, or of one transaction's staged parts.

    It drops the entries that a newer one at or before `horizon` hides. It also drops the removals up to
    `last_removal`, before which no other part may have anything. Both are -1 for staged parts.
    """

    def __init__(
        self, home: Home, number: int, parts: Sequence[Part], horizon: int, last_removal: int
    ) -> None:
        self._home = home
        self._number = number
        self._last_removal = last_removal
        self.parts = parts
        self.horizon = horizon
        self.has_forgotten = False
        # The highest version of a removal that was dropped.
        self.dropped_removal = -1
        self.output: Segment | None = None

    def steps(self) -> Generator[None, None, None]:
        """Do the work, a few milliseconds a step. If it fails or is closed early, it leaves no file."""
        home, parts = self._home, self.parts
        # Unless a claim vanishes, every text is still needed, and the ids need not be gathered.
        loses_terms = any(part.shards != part.container.shards or self._has_removals(part) for part in parts)
        writer = SegmentWriter(home, self._number)
        try:
            with closing(_MentionedIds(home)) as mentioned:
                for table, layout in TABLES.items():
                    for columns in raw_entries(parts, table, [((), ())], home.shard_bits):
                        columns = self._surviving(columns)
                        writer.add_entries(table, columns)
                        if loses_terms and table != BY_GRAPH:
                            mentioned.add(columns, layout)
                        yield
                needed = mentioned.cursors() if loses_terms else None
                for ids, texts in _merged_terms(parts):
                    if needed is not None:
                        keep = _are_among(ids, needed)
                        ids, texts = ids[keep], [texts[at] for at in keep.nonzero()[0].tolist()]
                    writer.add_terms(ids, texts)
                    yield
            self.output = writer.finish()
        except BaseException:
            writer.abandon()
            raise

    def _has_removals(self, part: Part) -> bool:
        """Whether it may have removals that this will drop."""
        container = part.container
        if isinstance(container, Memtable):
            return container.oldest_removal <= self._last_removal
        return bool(container.garbage) and (part.version or container.garbage[0][0]) <= self._last_removal

    def _surviving(self, columns: Columns) -> Columns:
        if self.horizon < 0:
            return columns
        versions = versions_of(columns).view(np.int64)
        hidden = ~claim_ends(columns)
        hidden[:-1] &= versions[1:] <= self.horizon
        spent = removals_of(columns) & (versions <= self._last_removal)
        if spent.any():
            self.dropped_removal = max(self.dropped_removal, int(versions[spent].max()))
        dropped = hidden | spent
        self.has_forgotten |= bool(dropped.any())
        return kept(columns, ~dropped)


class _Cursor:
    """Reads sorted ids, perhaps with their texts, from a stream of pieces that are not empty."""

    def __init__(self, pieces: Iterator[tuple[Ids, list[bytes]]]) -> None:
        self._pieces = pieces
        self.ids, self._texts = next(pieces, (NO_IDS, []))

    def take(self, last: np.uint64) -> tuple[Ids, list[bytes]]:
        """The ids up to `last`, as far as the current piece goes."""
        stop = self.ids.searchsorted(last, "right")
        taken = self.ids[:stop], self._texts[:stop]
        self.ids, self._texts = self.ids[stop:], self._texts[stop:]
        if not len(self.ids):
            self.ids, self._texts = next(self._pieces, (NO_IDS, []))
        return taken


def _merged_terms(parts: Sequence[Part]) -> Iterator[tuple[Ids, list[bytes]]]:
    cursors = [_Cursor(_terms_of(container)) for container in {part.container: None for part in parts}]
    while cursors := [cursor for cursor in cursors if len(cursor.ids)]:
        last = min(cursor.ids[-1] for cursor in cursors)
        pieces = [cursor.take(last) for cursor in cursors]
        ids = np.concatenate([ids for ids, _ in pieces])
        texts = [text for _, some in pieces for text in some]
        order = ids.argsort(kind="stable")
        order = order[run_starts(ids.take(order))]
        yield ids.take(order), list(map(texts.__getitem__, order.tolist()))


def _terms_of(container: Segment | Memtable) -> Iterator[tuple[Ids, list[bytes]]]:
    if isinstance(container, Segment):
        yield from container.all_terms()
    elif ids := sorted(container.texts):
        yield as_ids(ids), [container.texts[identifier][1].encode() for identifier in ids]


def _are_among(ids: Ids, cursors: list[_Cursor]) -> Mask:
    """Which of the next sorted ids any cursor has. The cursors move past them."""
    found = np.zeros(len(ids), np.bool_)
    for cursor in cursors:
        while len(cursor.ids) and cursor.ids[0] <= ids[-1]:
            places, there = locate(cursor.take(ids[-1])[0], ids)
            found[places[there]] = True
    return found


class _MentionedIds:
    """A set of ids in bounded memory: an external sort, whose runs go to a file that has no name."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._waiting: list[Ids] = []
        self._count = 0
        self._descriptor, self._size = -1, 0
        # For each run, where each of its chunks starts and stops.
        self._runs: list[list[tuple[int, int]]] = []

    def add(self, columns: Columns, layout: Layout) -> None:
        fields = [columns[layout.slot[field]] for field in (S, P, O, G)]
        self._waiting.append(distinct(np.concatenate([each[starts_of([each])] for each in fields])))
        self._count += len(self._waiting[-1])
        if self._count >= self._home.sizes.spill_ids:
            self._spill(self._gathered())

    def cursors(self) -> list[_Cursor]:
        rest = self._gathered()
        return [_Cursor(iter([(rest, [])])), *(_Cursor(self._read(run)) for run in self._runs)]

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def _gathered(self) -> Ids:
        ids = distinct(np.concatenate([NO_IDS, *self._waiting]))
        self._waiting, self._count = [], 0
        return ids

    def _spill(self, ids: Ids) -> None:
        if self._descriptor < 0:
            self._descriptor, path = tempfile.mkstemp(files.TEMPORARY, dir=self._home.folder)
            os.unlink(path)
        self._runs.append([])
        for start in range(0, len(ids), _CHUNK_IDS):
            data = files.seal(ids[start : start + _CHUNK_IDS].tobytes(), self._size)
            files.write_at(self._descriptor, data, self._size)
            self._runs[-1].append((self._size, self._size + len(data)))
            self._size += len(data)

    def _read(self, run: list[tuple[int, int]]) -> Iterator[tuple[Ids, list[bytes]]]:
        for start, stop in run:
            data = files.unseal(os.pread(self._descriptor, stop - start, start), start)
            if data is None:
                raise OSError("a temporary file failed its checksum")
            yield np.frombuffer(bytes(data), np.uint64), []
