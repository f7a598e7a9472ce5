"""Reading a segment: an immutable file of checksummed blocks, with an index of them at its end.

Blocks are read with `pread` and checked each time, so damage under a running node is caught too.
"""

from __future__ import annotations

import logging
import os
import sys
import threading
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zstandard
from numpy.typing import NDArray

from atlas.errors import Damaged
from atlas.rdf.columns import NO_IDS, Ids, Positions
from atlas.rdf.terms import Term
from atlas.storage import files
from atlas.storage.blocks import PAST
from atlas.storage.cache import Shelf
from atlas.storage.entries import KEY, LAST_VERSION
from atlas.storage.home import Home
from atlas.storage.schema import BY_GRAPH, TABLES
from atlas.storage.shardsets import ShardSet, shards_spanned

log = logging.getLogger(__name__)

# No UTF-8 text contains this byte.
TEXT_SEPARATOR = b"\xff"

_BLOCKS_AT_ONCE = 1_024
# Blocks that are no further apart than this are read in one call.
_GAP_BYTES = 16 << 10
_MAX_CACHED_PAGES = 4_096
_PIECE_BYTES = 1 << 20
_per_thread = threading.local()


class SegmentName(NamedTuple):
    """What the log records of a segment: enough to open it, and to know what is lost if that fails."""

    number: int
    size: int
    index_offset: int
    shards: ShardSet


class TableIndex:
    """Where one table's blocks are in a segment, and what they hold."""

    def __init__(self, table: int, stored: list[Any]) -> None:
        self.first_block: int = stored[0]
        size = 8 * len(TABLES[table].place)
        # The packed place of each block's last statement.
        self.fences: list[bytes] = [stored[1][at : at + size] for at in range(0, len(stored[1]), size)]
        # The entries before each block, and then in all.
        self.starts = memoryview(stored[2]).cast("Q")
        self.newest = memoryview(stored[3]).cast("Q")
        # For each block, whether it has no removal and only one entry of each claim.
        self.plain: bytes = stored[4]
        # A Bloom filter with one hash, of the first fields. It is empty if they are too many.
        self.filter: bytes = stored[5]
        self.counts: NDArray[np.int64] = np.frombuffer(stored[6], np.int64).reshape(4, -1)


def decompressed(data: memoryview) -> bytes:
    return _decompressor().decompress(data)


def _all_decompressed(blocks: list[memoryview]) -> list[bytes]:
    if len(blocks) < 2 or "multi_decompress_to_buffer" not in zstandard.backend_features:
        return list(map(decompressed, blocks))
    results = _decompressor().multi_decompress_to_buffer(list(map(bytes, blocks)))
    return [results[at].tobytes() for at in range(len(blocks))]


def _decompressor() -> zstandard.ZstdDecompressor:
    try:
        decompressor: zstandard.ZstdDecompressor = _per_thread.decompressor
    except AttributeError:
        decompressor = _per_thread.decompressor = zstandard.ZstdDecompressor()
    return decompressor


class Segment:
    """An open segment file. It stays open for as long as anything refers to this, even once it is deleted.

    One that is missing, or whose index is damaged, is not `readable`, and all its shards are `lost`.
    """

    def __init__(self, home: Home, name: SegmentName) -> None:
        self.home = home
        self.name = name
        self.path = home.segment_path(name.number)
        self.shards = name.shards
        self.lost: ShardSet = 0
        self.complaint = ""
        self.readable = False
        self.tables: dict[int, TableIndex] = {}
        self.entries = 0
        self.oldest, self.newest = 0, LAST_VERSION
        # Versions, each with the number of entries that can go once the horizon has reached it.
        self.garbage: list[tuple[int, int]] = []
        self._shelf = Shelf()
        self._reports = False
        try:
            self._descriptor = os.open(self.path, os.O_RDONLY)
        except FileNotFoundError:
            self._damage(self.shards, "is missing")
            return
        weakref.finalize(self, os.close, self._descriptor)
        try:
            self._load_index()
        except Damaged:
            return
        self.readable = True
        self.check_file()

    def _load_index(self) -> None:
        index = msgpack.unpackb(decompressed(self._read(self.name.index_offset, self.name.size)))
        self._offsets = memoryview(index["offsets"]).cast("Q")
        self.tables = {table: TableIndex(table, stored) for table, stored in index["tables"]}
        self.entries = sum(each.starts[-1] for table, each in self.tables.items() if table != BY_GRAPH)
        self.oldest, self.newest = index["versions"]
        self.garbage = [(version, count) for version, count in index["garbage"]]
        self._page_ids: int = index["page_ids"]
        # The last id of each page, and the position of each text block's first text.
        self._page_fences, self._page_blocks, self._text_starts, self._text_blocks = (
            memoryview(data).cast("Q") for data in index["terms"]
        )

    @property
    def blocks(self) -> int:
        return len(self._offsets) - 1 if self.readable else 0

    def block(self, number: int) -> memoryview:
        """A block's bytes as they are stored. Raises Damaged."""
        return self._read(self._offsets[number], self._offsets[number + 1], number)

    def _blocks(self, numbers: Sequence[int]) -> list[memoryview]:
        """`block` for ascending numbers, in few calls.

        A thread gives up the GIL for each call that reads or decompresses, and beside a busy event loop it
        waits a millisecond to get it back.
        """
        offsets, found, first = self._offsets, [], 0
        for stop, number in enumerate(numbers, 1):
            if stop < len(numbers) and offsets[numbers[stop]] - offsets[number + 1] <= _GAP_BYTES:
                continue
            base = offsets[numbers[first]]
            data = self._bytes(base, offsets[number + 1])
            for each in numbers[first:stop]:
                sealed = data[offsets[each] - base : offsets[each + 1] - base]
                found.append(self._unsealed(sealed, offsets[each], offsets[each + 1], each))
            first = stop
        return found

    def check_file(self) -> int:
        """Note whether the file has been deleted, cut or replaced. Returns the bytes that this read."""
        try:
            found = os.stat(self.path)
            if found.st_size != self.name.size:
                self._damage(self.shards, f"has {found.st_size:,} bytes in place of {self.name.size:,}")
            elif not os.path.samestat(found, os.fstat(self._descriptor)):
                descriptor = os.open(self.path, os.O_RDONLY)
                os.dup2(descriptor, self._descriptor, inheritable=False)
                os.close(descriptor)
            if os.pread(self._descriptor, len(files.SIGNATURE), 0) != files.SIGNATURE:
                self._damage(self.shards, "does not begin as a segment does")
        except OSError as error:
            self._damage(self.shards, f"cannot be read ({error.strerror})")
        return len(files.SIGNATURE)

    def check_index(self) -> int:
        """Test the index against its checksum, and return its size in bytes. Raises Damaged."""
        return 4 + len(self._read(self.name.index_offset, self.name.size))

    def report(self) -> None:
        """Log the damage that has been found, or else the first that is found later."""
        self._reports = not self.lost
        if self.lost:
            log.error("%s, so this node has lost data of some shards", self.error())

    def error(self) -> Damaged:
        return Damaged(f"{self.path} {self.complaint}")

    def _read(self, start: int, stop: int, number: int = -1) -> memoryview:
        return self._unsealed(self._bytes(start, stop, number), start, stop, number)

    def _bytes(self, start: int, stop: int, number: int = -1) -> bytes:
        try:
            return files.read_at(self._descriptor, stop - start, start)
        except OSError as error:
            raise self._damage(self._shards_in(number), f"cannot be read ({error.strerror})") from error

    def _unsealed(self, data: bytes, start: int, stop: int, number: int) -> memoryview:
        payload = files.unseal(data, block_seed(self.name.number, start))
        if payload is None:
            fault = "is cut short" if len(data) < stop - start else f"fails its checksum at byte {start:,}"
            raise self._damage(self._shards_in(number), fault)
        return payload

    def _shards_in(self, number: int) -> ShardSet:
        """The shards whose reads can need a block. Any shard can need a text."""
        for table, index in self.tables.items():
            if 0 <= (at := number - index.first_block) < len(index.fences):
                return block_shards(table, index, at, self.home.shard_bits) & self.shards
        return self.shards

    def _damage(self, shards: ShardSet, complaint: str) -> Damaged:
        self.lost |= shards
        self.complaint = complaint
        if self._reports:
            self.report()
        return self.error()

    # Texts. A term's position is its rank among the segment's ids.

    def text(self, identifier: int) -> Term | None:
        """The text of an id, or None if it is not here. Raises Damaged."""
        if not self.readable:
            raise self.error()
        page = bisect_left(self._page_fences, identifier)
        if page == len(self._page_fences):
            return None
        ids = self._cached_page(page)
        at = bisect_left(ids, identifier)
        if ids[at] != identifier:
            return None
        at += page * self._page_ids
        block = bisect_right(self._text_starts, at) - 1
        return self._cached_texts(block)[at - self._text_starts[block]]

    def find(self, ids: Ids) -> tuple[Positions, Positions]:
        """Which of the sorted, distinct `ids` have texts here, and their positions. Raises Damaged."""
        if not self.readable:
            raise self.error()
        stops = ids.searchsorted(np.frombuffer(self._page_fences, np.uint64), "right")
        pages = np.diff(stops, prepend=0).nonzero()[0]
        which, positions = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        start, keep = 0, len(pages) <= _MAX_CACHED_PAGES
        for first in range(0, len(pages), _BLOCKS_AT_ONCE):
            some = pages[first : first + _BLOCKS_AT_ONCE]
            read = {page: self._shelf.get(~page, b"") for page in some.tolist()}
            missing = [page for page, known in read.items() if not known]
            for page, data in zip(
                missing, self._blocks([self._page_blocks[at] for at in missing]), strict=True
            ):
                read[page] = self._as_page(page, data, keep)
            known = np.frombuffer(b"".join(read.values()), np.uint64)
            stop = int(stops[some[-1]])
            wanted = ids[start:stop]
            # Searching for the fewer among the more is faster.
            if len(wanted) <= len(known):
                at = known.searchsorted(wanted)
                found = (known.take(at) == wanted).nonzero()[0]
                at = at.take(found)
            else:
                found = wanted.searchsorted(known)
                at = (wanted.take(found, mode="clip") == known).nonzero()[0]
                found = found.take(at)
            which.append(found + start)
            positions.append(some.take(at // self._page_ids) * self._page_ids + at % self._page_ids)
            start = stop
        return np.concatenate(which), np.concatenate(positions)

    def texts_at(self, positions: Positions, *, cached: bool = True) -> list[Term]:
        """The texts at ascending positions. Raises Damaged.

        Unless `cached`, the cache is left alone and only the wanted texts are decoded. That suits a copy
        or a dump, which takes a few texts from each of very many blocks.
        """
        starts = np.frombuffer(self._text_starts, np.int64)
        blocks = starts.searchsorted(positions, "right") - 1
        places = positions - starts.take(blocks)
        wanted, firsts, which = np.unique(blocks, return_index=True, return_inverse=True)
        edges = [*firsts[::_BLOCKS_AT_ONCE].tolist(), len(positions)]
        pick = self._pick_through_cache if cached else self._pick_from_disk
        found: list[Term] = []
        for group, (start, stop) in enumerate(pairwise(edges)):
            first = group * _BLOCKS_AT_ONCE
            some = wanted[first : first + _BLOCKS_AT_ONCE].tolist()
            found += pick(some, which[start:stop] - first, places[start:stop])
        return found

    def _pick_through_cache(self, blocks: list[int], which: Positions, places: Positions) -> list[Term]:
        """For each of `which`, the text at its place in that one of the `blocks`."""
        read = [self._shelf.get(block, ()) for block in blocks]
        missing = [at for at, texts in enumerate(read) if not texts]
        for at, data in zip(missing, self._text_data([blocks[at] for at in missing]), strict=True):
            read[at] = self._as_texts(blocks[at], data)
        return [read[block][at] for block, at in zip(which.tolist(), places.tolist(), strict=True)]

    def _pick_from_disk(self, blocks: list[int], which: Positions, places: Positions) -> list[Term]:
        pieces = self._text_data(blocks)
        data = TEXT_SEPARATOR.join([b"", *pieces, b""])
        separators = (np.frombuffer(data, np.uint8) == TEXT_SEPARATOR[0]).nonzero()[0]
        block_starts = np.cumsum([0] + [len(piece) + 1 for piece in pieces])
        before = separators.searchsorted(block_starts).take(which) + places
        spans = zip((separators.take(before) + 1).tolist(), separators.take(before + 1).tolist(), strict=True)
        return [data[start:stop].decode() for start, stop in spans]

    def _text_data(self, blocks: list[int]) -> list[bytes]:
        return _all_decompressed(self._blocks([self._text_blocks[block] for block in blocks]))

    def all_terms(self) -> Iterator[tuple[Ids, list[bytes]]]:
        """Every id and text in order, in pieces, past the cache. Raises Damaged."""
        pages = (self._page(page, keep=False) for page in range(len(self._page_fences)))
        ids, size = NO_IDS, 0
        texts: list[bytes] = []
        for block, number in enumerate(self._text_blocks, 1):
            data = decompressed(self.block(number))
            texts += data.split(TEXT_SEPARATOR)
            size += len(data)
            if size >= _PIECE_BYTES or block == len(self._text_blocks):
                count = -((len(ids) - len(texts)) // self._page_ids)
                ids = np.frombuffer(b"".join([ids.data, *(next(pages) for _ in range(count))]), np.uint64)
                yield ids[: len(texts)], texts
                ids, texts, size = ids[len(texts) :], [], 0

    def term_reads(self) -> Iterator[Callable[[], object]]:
        """For each block of ids or texts, a function that brings it into the cache."""
        yield from (partial(self._cached_page, page) for page in range(len(self._page_fences)))
        yield from (partial(self._cached_texts, block) for block in range(len(self._text_blocks)))

    def _cached_page(self, page: int) -> memoryview:
        return self._shelf.get(~page) or self._page(page)

    def _cached_texts(self, block: int) -> tuple[Term, ...]:
        return self._shelf.get(block) or self._as_texts(
            block, decompressed(self.block(self._text_blocks[block]))
        )

    def _page(self, page: int, keep: bool = True) -> memoryview:
        return self._as_page(page, self.block(self._page_blocks[page]), keep)

    def _as_page(self, page: int, data: memoryview, keep: bool) -> memoryview:
        ids = memoryview(bytes(data)).cast("Q")
        if keep:
            self.home.cache.put(self._shelf, ~page, ids, ids.nbytes)
        return ids

    def _as_texts(self, block: int, data: bytes) -> tuple[Term, ...]:
        # The garbage collector soon stops looking into a tuple of strings, but looks into a list each time.
        if data.replace(TEXT_SEPARATOR, b" ").isascii():
            texts = tuple(data.decode("latin-1").split(TEXT_SEPARATOR.decode("latin-1")))
            size = len(data) + 64 * len(texts)
        else:
            texts = tuple(map(bytes.decode, data.split(TEXT_SEPARATOR)))
            size = sum(map(sys.getsizeof, texts)) + 16 * len(texts)
        self.home.cache.put(self._shelf, block, texts, size)
        return texts


def block_seed(segment: int, offset: int) -> int:
    return segment * 0x9E3779B1 + offset


def block_shards(table: int, index: TableIndex, block: int, shard_bits: int) -> ShardSet:
    """The shards that lie between a block's fences."""
    low = index.fences[block - 1] if block else b""
    return shards_spanned(low, index.fences[block] + PAST, TABLES[table].slot[KEY], shard_bits)
