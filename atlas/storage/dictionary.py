"""Term texts by id, in blocks, because every LMDB call gives up the interpreter's lock.

A block is its number of terms, their sorted ids and the offset at which each text starts, all as
64-bit words, and then the texts in UTF-8. Its LMDB key is its last id.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import lmdb
import numpy as np
import polars as pl

from atlas.rdf.columns import NO_IDS, NO_TERMS, Ids, Terms, as_ids
from atlas.rdf.terms import Term

BLOCK_BYTES = 16_000
_TERMS_A_PIECE = 100_000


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
        ids, texts = terms.ids, terms.texts.cast(pl.Binary).to_list()
        sizes = np.fromiter(map(len, texts), np.uint64, len(texts))
        cursor, start = self._txn.cursor(self._db), 0
        while start < len(ids):
            inside = cursor.set_range(ids.item(start).to_bytes(8))
            if not (inside or cursor.last()):  # terms past the end join the last block, if there is one
                for first in range(0, len(ids), _TERMS_A_PIECE):
                    piece = slice(first, first + _TERMS_A_PIECE)
                    cursor.putmulti(_encode(ids[piece], sizes[piece], b"".join(texts[piece])), append=True)
                return
            block = memoryview(cursor.value())
            last = np.uint64(_header(block)[0][-1])
            new = slice(start, int(ids.searchsorted(last)) if inside else len(ids))
            merged = _merged(block, ids[new], sizes[new], texts[new])
            if not inside:
                cursor.delete()
            cursor.putmulti(_encode(*merged))
            start = new.stop


def _header(block: memoryview) -> tuple[memoryview, memoryview]:
    """The ids, and the texts' offsets with one more for the end of the last."""
    count = block[:8].cast("Q")[0]
    words = block[8 : 16 * count + 16].cast("Q")
    return words[:count], words[count:]


def _merged(block: memoryview, ids: Ids, sizes: Ids, texts: Sequence[bytes]) -> tuple[Ids, Ids, bytes]:
    """The ids, sizes and joined texts of a block with new terms in it. Old texts are copied in runs."""
    known, starts = (np.frombuffer(words, np.uint64) for words in _header(block))
    cuts = [starts.item(0), *starts.take(known.searchsorted(ids)).tolist(), starts.item(-1)]
    pieces: list[bytes | memoryview] = [b""] * (2 * len(texts) + 1)
    pieces[::2] = [block[start:stop] for start, stop in pairwise(cuts)]
    pieces[1::2] = texts
    every = np.concatenate([known, ids])
    order = every.argsort(kind="stable")
    return every.take(order), np.concatenate([starts[1:] - starts[:-1], sizes]).take(order), b"".join(pieces)


def _encode(ids: Ids, sizes: Ids, texts: bytes) -> Iterator[tuple[bytes, bytes]]:
    starts = np.zeros(len(ids) + 1, np.uint64)
    sizes.cumsum(out=starts[1:])
    # How many bytes of blocks come before each term.
    taken = (starts + np.arange(0, 16 * len(starts), 16, dtype=np.uint64)).data
    start = 0
    while start < len(ids):
        left = taken[-1] - taken[start]
        size = left if left <= 1.5 * BLOCK_BYTES else min(BLOCK_BYTES, left // 2)
        stop = max(bisect_right(taken, taken[start] + size) - 1, start + 1)
        offsets = starts[start : stop + 1] - starts[start] + (16 * (stop - start) + 16)
        header = [array("Q", [stop - start]).tobytes(), ids[start:stop].tobytes(), offsets.tobytes()]
        yield (
            ids.item(stop - 1).to_bytes(8),
            b"".join([*header, texts[starts.item(start) : starts.item(stop)]]),
        )
        start = stop
