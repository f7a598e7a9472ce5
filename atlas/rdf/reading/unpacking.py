"""A document's bytes in blocks, with any compression undone and its size held to the limit."""

from __future__ import annotations

import bz2
import errno
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

import zstandard

from atlas.errors import BadDocument, DiskFull, LimitExceeded
from atlas.limits import KB, MB
from atlas.rdf.reading.options import ReadOptions

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

BLOCK_SIZE = 128 * KB
MAX_LAYERS = 2  # a compressed file, sent with a content coding

BOMB_SIZE = 64 * MB


class _Blocks(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        target = memoryview(buffer)
        rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(target), len(rest))
        target[:size], self._rest = rest[:size], rest[size:]
        return size


def as_file(blocks: Iterator[bytes]) -> io.BufferedReader:
    return io.BufferedReader(_Blocks(blocks), 64 * KB)


def peek(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes, if there are as many, and all the blocks again."""
    taken, length = [], 0
    for block in blocks:
        taken.append(block)
        length += len(block)
        if length >= size:
            break
    return b"".join(taken), chain(taken, blocks)


@contextmanager
def needing_room() -> Iterator[None]:
    """A block that writes temporary files, and reports a lack of room as `DiskFull`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DiskFull(f"the node has no room to hold the document while checking it: {error}") from None
        raise


def opened(source: Path | bytes) -> io.BufferedIOBase:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def size_of_source(source: Path | bytes) -> int:
    return len(source) if isinstance(source, bytes) else source.stat().st_size


def unpacked(
    source: Path | bytes, options: ReadOptions, reached: Callable[[float], None] = lambda share: None
) -> Iterator[bytes]:
    with opened(source) as file:
        size, whole = 0, max(1, size_of_source(source))
        for block in decompressed(file):
            size += len(block)
            check_size(size, file.tell(), options)
            reached(file.tell() / whole)
            yield block


def decompressed(file: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    return _peeled(_blocks(file), MAX_LAYERS)


def check_size(size: int, packed_size: int, options: ReadOptions) -> None:
    """Refuse a document that unpacks to too much. It is called for each block, with the totals so far."""
    ratio = options.limits.max_compression_ratio
    if size > options.limits.max_upload_size:
        raise options.too_large()
    if size > max(BOMB_SIZE, ratio * packed_size):
        raise LimitExceeded(
            f"the document unpacks to over {ratio} times its size, like a compression bomb; "
            "if it is genuine, send it unpacked or raise --max-compression-ratio"
        )
    options.check()


def _blocks(file: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_SIZE), b"")


def _zstd(file: io.BufferedReader) -> Iterator[bytes]:
    # The library's own reader takes a truncated frame for the end of the file. The input goes in
    # small pieces because nothing else bounds the output of one call.
    decompressor = zstandard.ZstdDecompressor()
    frame = decompressor.decompressobj()
    for piece in iter(partial(file.read, KB), b""):
        while piece:
            if frame.eof:
                frame = decompressor.decompressobj()
            yield frame.decompress(piece)
            piece = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError("it ends in the middle of a frame")


_CODINGS: dict[str, tuple[bytes, Callable[[io.BufferedReader], Iterator[bytes]]]] = {
    "gzip": (rb"\x1f\x8b", lambda file: _blocks(gzip.GzipFile(fileobj=file))),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", lambda file: _blocks(bz2.BZ2File(file))),
    "xz": (rb"\xfd7zXZ\x00", lambda file: _blocks(lzma.LZMAFile(file))),  # noqa: SIM115
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}


def _peeled(blocks: Iterator[bytes], layers: int) -> Iterator[bytes]:
    head, blocks = peek(blocks, KB)
    name = next((name for name, (magic, _) in _CODINGS.items() if re.match(magic, head)), None)
    if name is None:
        yield from blocks
        return
    if not layers:
        raise BadDocument(f"the document is compressed more than {MAX_LAYERS} times over")
    try:
        yield from _peeled(_CODINGS[name][1](as_file(blocks)), layers - 1)
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise BadDocument(f"the {name} data is damaged or cut short: {error}") from None
