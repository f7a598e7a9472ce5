"""The file format of a dump.

After the line `ATLAS-DUMP 1` come frames, each a kind byte, a 4-byte length and that many bytes:

    H   JSON: the salt of the network's owners, the version that was dumped, and when the dump began
    C   zstd of msgpack: columns s, p, o, g and owner as little-endian 64-bit ids, and the terms' texts
    E   the SHA-256 of everything before this frame

Only a file that ends with the right E frame is a dump, so one that was cut or damaged is refused.
"""

from __future__ import annotations

import hashlib
import json
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import msgpack
import numpy as np
import polars as pl
import zstandard

from atlas.errors import BadDocument
from atlas.limits import GB
from atlas.rdf.columns import ANY_GRAPH, LAST_RESERVED, Terms, locate
from atlas.storage.entries import FIELDS, KEY, OWNER, Claims, G, S, mentioned_ids

_NAME, _VERSION = b"ATLAS-DUMP ", b"1"
_FRAME = struct.Struct(">cI")
_MAX_FRAME = 2 * GB
_STORED = slice(S, OWNER + 1)


class ArchiveWriter:
    """Gives the bytes of a dump: `opening`, any number of `claims`, and `closing`."""

    def __init__(self) -> None:
        self._digest = hashlib.sha256()

    def opening(self, salt: bytes, version: int) -> bytes:
        header = {
            "salt": salt.hex(),
            "version": version,
            "begun": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        return self._hashed(_NAME + _VERSION + b"\n" + _frame(b"H", json.dumps(header).encode()))

    def claims(self, claims: Claims) -> bytes:
        packed = msgpack.packb(
            [claims.entries[_STORED].astype("<u8").tobytes(), claims.terms.texts.to_list()]
        )
        return self._hashed(_frame(b"C", zstandard.compress(packed)))

    def closing(self) -> bytes:
        return _frame(b"E", self._digest.digest())

    def _hashed(self, data: bytes) -> bytes:
        self._digest.update(data)
        return data


def _frame(kind: bytes, data: bytes) -> bytes:
    return _FRAME.pack(kind, len(data)) + data


class Archive:
    """A dump on disk. It is known to be whole only once its claims have been read to the end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        kind, data = next(self._frames(), (b"", b""))
        try:
            self.salt = bytes.fromhex(json.loads(data if kind == b"H" else b"")["salt"])
        except (ValueError, KeyError, TypeError):
            raise _damaged("its header cannot be read") from None
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - hashlib.sha256().digest_size))
            self.checksum = file.read()

    def claims(self) -> Iterator[Claims]:
        return (_claims(data) for kind, data in self._frames() if kind == b"C")

    def _frames(self) -> Iterator[tuple[bytes, bytes]]:
        with self._path.open("rb") as file:
            digest = hashlib.sha256(_first_line(file))
            while True:
                head = _exactly(file, _FRAME.size)
                kind, length = _FRAME.unpack(head)
                if length > _MAX_FRAME:
                    raise _damaged("a frame has an impossible length")
                data = _exactly(file, length)
                if kind == b"E":
                    if data != digest.digest() or file.read(1):
                        raise _damaged("its checksum is wrong, or something follows it")
                    return
                digest.update(head + data)
                yield kind, data


def _first_line(file: BinaryIO) -> bytes:
    line = file.readline(32)
    if not line.startswith(_NAME):
        raise BadDocument("this is not a dump made by `atlas dump`; an RDF document goes to `atlas publish`")
    if (version := line.removeprefix(_NAME).strip()) != _VERSION:
        raise BadDocument(f"the dump has format {version.decode('latin-1')!r}, and this Atlas reads format 1")
    return line


def _exactly(file: BinaryIO, length: int) -> bytes:
    data = file.read(length)
    if len(data) < length:
        raise BadDocument("the dump is cut short, so nothing was restored")
    return data


def _claims(data: bytes) -> Claims:
    try:
        if not 0 <= zstandard.frame_content_size(data) <= _MAX_FRAME:
            raise _damaged("a frame has an impossible length")
        columns, texts = msgpack.unpackb(zstandard.decompress(data))
        stored = np.frombuffer(columns, "<u8").reshape(OWNER, -1)
        terms = Terms.of(pl.Series(texts, dtype=pl.String))
    except (zstandard.ZstdError, ValueError, TypeError):
        raise _damaged("a frame cannot be unpacked") from None
    entries = np.zeros((FIELDS, stored.shape[1]), np.uint64)
    entries[_STORED] = stored
    entries[KEY] = entries[S]
    ids = mentioned_ids([entries])
    reserved = (entries[S:G] <= LAST_RESERVED).any() or (entries[G] == ANY_GRAPH).any()
    if reserved or not locate(ids[ids > LAST_RESERVED], terms.ids)[1].all():
        raise _damaged("a statement's terms are missing")
    return Claims(entries, terms)


def _damaged(how: str) -> BadDocument:
    return BadDocument(f"the dump is damaged ({how}), so nothing was restored")
