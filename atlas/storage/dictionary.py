"""Term texts by id, in blocks, because every LMDB call gives up the interpreter's lock.

A block is its number of terms, their sorted ids and the offset at which each text starts, all as
64-bit words, and then the texts in UTF-8. Its LMDB key is its last id.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import lmdb
import numpy as np
import polars as pl

from atlas.rdf.columns import NO_IDS, NO_TERMS, Ids, Terms, as_ids
from atlas.rdf.terms import Term

BLOCK_BYTES = 16_000


class Dictionary:
    __slots__ = ("_db", "_txn")

    def __init__(self, txn: lmdb.Transaction[Any], db: Any) -> None:
        self._txn = txn
        self._db = db

    def get(self, ids: Ids) -> Terms:
        """The texts that are here among the sorted, distinct `ids`."""
        found = self.texts(ids.tolist())
        if not found:
            return NO_TERMS
        return Terms(ids if len(found) == len(ids) else as_ids(found), pl.Series(list(found.values())))

    def texts(self, ids: Iterable[int]) -> dict[int, Term]:
        """As `get`, without columns."""
        cursor = self._txn.cursor(self._db)
        found, last = {}, -1
        for identifier in ids:
            if identifier > last:
                if not cursor.set_range(identifier.to_bytes(8)):
                    break
                block = memoryview(cursor.value())
                known, starts = _header(block)
                last = known[-1]
            at = bisect_left(known, identifier)
            if known[at] == identifier:
                found[identifier] = str(block[starts[at] : starts[at + 1]], "utf-8")
        return found

    def ids_between(self, low: int, high: int, at_most: int | None = None) -> Ids:
        cursor, parts, count = self._txn.cursor(self._db), [NO_IDS], 0
        more = cursor.set_range(low.to_bytes(8))
        while more and (at_most is None or count < at_most):
            known, _ = _header(memoryview(cursor.value()))
            parts.append(np.frombuffer(known[bisect_left(known, low) : bisect_right(known, high)], np.uint64))
            count += len(parts[-1])
            more = known[-1] < high and cursor.next()
        return np.concatenate(parts)[:at_most]

    def add(self, terms: Terms) -> None:
        """None of them may be here already."""
        ids, texts = terms.ids.tolist(), terms.texts.cast(pl.Binary).to_list()
        cursor, start = self._txn.cursor(self._db), 0
        while start < len(ids):
            inside = cursor.set_range(ids[start].to_bytes(8))
            if not (inside or cursor.last()):  # terms past the end join the last block, if there is one
                cursor.putmulti(_encode(ids, texts), append=True)
                return
            block = bytes(cursor.value())
            known, starts = _header(memoryview(block))
            stop = bisect_right(ids, known[-1], start) if inside else len(ids)
            merged = dict(zip(known.tolist(), [block[at:end] for at, end in pairwise(starts)], strict=True))
            merged.update(zip(ids[start:stop], texts[start:stop], strict=True))
            order = sorted(merged)
            if not inside:
                cursor.delete()
            cursor.putmulti(_encode(order, [merged[identifier] for identifier in order]))
            start = stop


def _header(block: memoryview) -> tuple[memoryview, memoryview]:
    """The ids, and the texts' offsets with one more for the end of the last."""
    count = block[:8].cast("Q")[0]
    words = block[8 : 16 * count + 16].cast("Q")
    return words[:count], words[count:]


def _encode(ids: Sequence[int], texts: Sequence[bytes]) -> Iterator[tuple[bytes, bytes]]:
    ends = list(accumulate([len(text) + 16 for text in texts]))
    start, done = 0, 0
    while start < len(ids):
        left = ends[-1] - done
        size = left if left <= 1.5 * BLOCK_BYTES else min(BLOCK_BYTES, left // 2)
        stop = max(bisect_right(ends, done + size), start + 1)
        part = texts[start:stop]
        starts = accumulate(map(len, part), initial=16 * len(part) + 16)
        header = array("Q", [len(part), *ids[start:stop], *starts])
        yield ids[stop - 1].to_bytes(8), b"".join([header, *part])
        start, done = stop, ends[stop - 1]
