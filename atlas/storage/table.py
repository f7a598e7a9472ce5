"""One sorted table of entries in one LMDB transaction: ranges, probes, and the merge."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import lmdb
import numpy as np

from atlas.rdf.arrays import places_among, spans
from atlas.rdf.columns import Ids, Positions
from atlas.storage.blocks import Layout, Prefix, Run, Selection, narrow
from atlas.storage.entries import STAMP, Entries
from atlas.storage.listing import Lister

# A range includes all that starts with either of its ends.
Range: TypeAlias = tuple[Prefix, Prefix]

SELECTION_ENTRIES = 131_072
_MERGE_BLOCKS = 64
_FEW_ENTRIES = 50


class Table:
    __slots__ = ("_db", "_layout", "_txn")

    def __init__(self, txn: lmdb.Transaction[Any], db: Any, layout: Layout) -> None:
        self._txn = txn
        self._db = db
        self._layout = layout

    def blocks(self) -> int:
        return int(self._txn.stat(self._db)["entries"])

    def scan(self, ranges: Iterable[Range], at_most: int = SELECTION_ENTRIES) -> Iterator[Selection]:
        """The entries in the ranges, in pieces that end with the block that brings them to `at_most`."""
        runs: list[Run] = []
        size = 0
        for run in self._runs(ranges):
            runs.append(run)
            size += run[2] - run[1]
            if size >= at_most:
                yield Selection(self._layout, runs)
                runs, size = [], 0
        if runs:
            yield Selection(self._layout, runs)

    def count(self, ranges: Iterable[Range]) -> int:
        return sum(stop - start for _, start, stop in self._runs(ranges))

    def probe(self, keys: Ids, then: Prefix = ()) -> Iterator[Selection]:
        """The entries that start with one of the sorted, distinct `keys`, followed by `then`."""
        if len(keys) < 64 or len(keys) < 2 * self.blocks():
            prefixes = [(key, *then) for key in keys.tolist()]
            yield from self.scan(zip(prefixes, prefixes, strict=True))
            return
        # With several keys to a block, searching whole columns beats a search for each key.
        first, *rest = self._layout.place
        for blocks in self.scan([((int(keys[0]),), (int(keys[-1]),))]):
            column = blocks.column(first)
            near = keys[keys.searchsorted(column[0]) : keys.searchsorted(column[-1], "right")]
            starts = column.searchsorted(near)
            found = blocks.pick(spans(starts, column.searchsorted(near, "right") - starts))
            for field, value in zip(rest, then, strict=False):
                found = found.filter(found.column(field) == value)
            if found.length:
                yield found

    def lister(self, sees: Callable[[int], bool]) -> Lister:
        return Lister(self._txn.cursor(self._db), self._layout, sees)

    def leading(self) -> Iterator[int]:
        """The distinct values of the first field, skipping from one to the next."""
        value = 0
        while value < 1 << 64 and (run := next(self._runs([((value,), ())]), None)):
            words, start, _ = run
            value = words[2 if words[1] & 1 else 2 + start]
            yield value
            value += 1

    def _runs(self, ranges: Iterable[Range]) -> Iterator[Run]:
        cursor = self._txn.cursor(self._db)
        pack = self._layout.pack
        for low, high in ranges:
            more = cursor.set_range(pack(low))
            exact, first = low is high, True
            while more:
                words = memoryview(cursor.value()).cast("Q")
                start, stop = narrow(words, low if first else high)
                if not first:
                    start = 0
                elif not exact:
                    stop = narrow(words, high)[1]
                if start < stop:
                    yield words, start, stop
                more, first = stop == words[0] and cursor.next(), False

    def merge(self, entries: Entries, *, keep: bool) -> Ids:
        """Let sorted, distinct entries displace their older copies, and stay if `keep`.

        Returns the stamp that each one's copy had, or 0 where there was none.
        """
        previous = np.zeros(entries.shape[1], np.uint64)
        if not self.blocks():
            if keep:
                columns = [entries[field] for field in self._layout.stored]
                self._txn.cursor(self._db).putmulti(self._layout.encode(columns), append=True)
            return previous
        places = [entries[field] for field in self._layout.place]
        if not keep and len(previous) < _FEW_ENTRIES:
            statements = list(zip(*(column.tolist() for column in places), strict=True))
            if not self.count(zip(statements, statements, strict=True)):
                return previous
        start = 0
        while start < len(previous):
            keys, runs, stops = self._touched(places, start)
            stop = stops[-1]
            ends = np.array(stops) - start
            previous[start:stop] = self._rewrite(keys, runs, ends, entries[:, start:stop], keep)
            start = stop
        return previous

    def _touched(self, places: Sequence[Ids], start: int) -> tuple[list[bytes], list[Run], list[int]]:
        """The next few blocks that entries fall into, and where each one's entries stop."""
        cursor, layout, total = self._txn.cursor(self._db), self._layout, len(places[0])
        keys: list[bytes] = []
        runs: list[Run] = []
        stops: list[int] = []

        def place(at: int) -> bytes:
            return layout.pack([column.item(at) for column in places])

        while start < total and len(keys) < _MERGE_BLOCKS:
            if cursor.set_range(place(start)):
                key = bytes(cursor.key())
                first = np.uint64(int.from_bytes(key[:8]))
                low, high = places[0].searchsorted(first), places[0].searchsorted(first, "right")
                start = bisect_right(range(total), key, int(low), int(high), key=place)
            else:
                cursor.last()  # entries past the end join the last block
                key, start = bytes(cursor.key()), total
            if keys and keys[-1] == key:
                stops[-1] = start
                continue
            words = memoryview(cursor.value()).cast("Q")
            keys.append(key)
            runs.append((words, 0, words[0]))
            stops.append(start)
        return keys, runs, stops

    def _rewrite(self, keys: list[bytes], runs: list[Run], ends: Any, new: Entries, keep: bool) -> Ids:
        layout = self._layout
        blocks = Selection(layout, runs)
        # Most blocks have one graph and one owner, which then need no comparing and no copying.
        same = {
            field: value
            for field in layout.identity[1:]
            if (value := blocks.constant(field)) is not None and (new[field] == value).all()
        }
        old = {field: blocks.column(field) for field in layout.stored if field not in same}
        identity = [field for field in layout.identity if field in old]
        at = places_among([old[field] for field in identity], [new[field] for field in identity])
        present = np.logical_and.reduce(
            [old[field].take(at, mode="clip") == new[field] for field in identity]
        )
        previous = np.where(present, old[STAMP].take(at, mode="clip"), np.uint64(0))
        changes = (new[STAMP] > previous) & (present | keep)
        if not changes.any():
            return previous

        home = np.arange(len(keys)).repeat(np.diff(ends, prepend=0))
        sizes = np.array([stop for _, _, stop in runs])
        if keep:
            if (renewed := changes & present).any():
                old[STAMP] = old[STAMP].copy()
                old[STAMP][at[renewed]] = new[STAMP, renewed]
            added = (changes & ~present).nonzero()[0]
            merged = _interleave(old, {field: new[field].take(added) for field in old}, at.take(added))
            sizes += np.bincount(home.take(added), minlength=len(keys))
        else:
            merged = {field: np.delete(column, at[changes]) for field, column in old.items()}
            sizes -= np.bincount(home[changes], minlength=len(keys))
        stops = [0, *sizes.cumsum().tolist()]
        for field, value in same.items():
            merged[field] = np.broadcast_to(np.uint64(value), stops[-1])
        columns = [merged[field] for field in layout.stored]
        for block in np.bincount(home[changes]).nonzero()[0].tolist():
            self._txn.delete(keys[block], db=self._db)
            self._put([column[stops[block] : stops[block + 1]] for column in columns])
        return previous

    def delete(self, low: Prefix, high: Prefix) -> None:
        cursor = self._txn.cursor(self._db)
        while cursor.set_range(self._layout.pack(low)):
            words = memoryview(cursor.value()).cast("Q")
            start, stop = narrow(words, low)[0], narrow(words, high)[1]
            if start >= stop:
                return
            rest = Selection(self._layout, [(words, 0, start), (words, stop, words[0])])
            columns = list(map(rest.column, self._layout.stored))
            cursor.delete()
            self._put(columns)

    def _put(self, columns: Sequence[Ids]) -> None:
        for key, block in self._layout.encode(columns):
            self._txn.put(key, block, db=self._db)


def _interleave(old: dict[int, Ids], new: dict[int, Ids], before: Positions) -> dict[int, Ids]:
    is_old = np.ones(len(old[STAMP]) + len(before), np.bool_)
    new_places = before + np.arange(len(before))
    is_old[new_places] = False
    old_places = is_old.nonzero()[0]
    merged = {field: np.empty(len(is_old), np.uint64) for field in old}
    for field, column in merged.items():
        column[old_places] = old[field]
        column[new_places] = new[field]
    return merged
