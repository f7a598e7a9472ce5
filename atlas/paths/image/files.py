"""An image on disk: a file of arrays for each layer's table, and one small file for what has changed.

A file is written whole, synced and then renamed, and ends with its checksum. It is read into memory and never
mapped, because touching a mapping whose file has been cut ends the process. An image is only a cache, so a
damaged one is built again.
"""

from __future__ import annotations

import json
import logging
import os
import secrets
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from atlas.paths.image.image import Image
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable

log = logging.getLogger(__name__)

_MAGIC = b"atlas image 2\n\0\0"
_ALIGNMENT = 64
_HEAD = "image"
_CHECKSUM_BYTES = 4


class ImageFolder:
    """The folder in which a node saves its image, so that a restart need not build it again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved: dict[str, StatementTable] = {}

    def open(self) -> Image:
        """The image that was last saved, or an empty one."""
        try:
            notes, arrays = _read(self._folder / _HEAD)
            tables = {name: _table(_read(self._folder / name)[1], "") for name in notes["tables"]}
            layers = [
                Layer(tables[name], _table(arrays, f"{place}."), arrays[f"{place}.removed"])
                for place, name in enumerate(notes["tables"])
            ]
        except (OSError, ValueError) as error:
            if (self._folder / _HEAD).exists():
                log.warning("the path image will be built again: %s", error)
            return Image()
        self._saved = tables
        return Image(tuple(notes["versions"]), *layers)

    def save(self, image: Image) -> None:
        """Write what is not yet on disk."""
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        saved: dict[str, StatementTable] = {}
        arrays: dict[str, NDArray[Any]] = {}
        names = []  # layers that are empty share a table
        for place, layer in enumerate(image.layers):
            name = next((name for name, table in (saved | self._saved).items() if table is layer.base), None)
            if name is None or not (self._folder / name).exists():
                name = f"table-{secrets.token_hex(8)}"
                _write(self._folder / name, {}, _arrays(layer.base, ""))
            saved[name] = layer.base
            names.append(name)
            arrays |= _arrays(layer.added, f"{place}.") | {f"{place}.removed": layer.removed}
        _write(self._folder / _HEAD, {"tables": names, "versions": image.versions}, arrays)
        self._saved = saved
        for path in self._folder.glob("table-*"):
            if path.name not in saved:
                path.unlink()


def _arrays(table: StatementTable, prefix: str) -> dict[str, NDArray[Any]]:
    return {prefix + field.name: getattr(table, field.name) for field in fields(StatementTable)}


def _table(arrays: Mapping[str, NDArray[Any]], prefix: str) -> StatementTable:
    return StatementTable(*(arrays[prefix + field.name] for field in fields(StatementTable)))


def _write(path: Path, notes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write a signature, the arrays, a JSON directory of them, its length, and the CRC-32 of all that."""
    draft = path.with_suffix(".draft")
    directory = {}
    try:
        with draft.open("w+b") as file:
            file.write(_MAGIC)
            for name, array in arrays.items():
                file.write(bytes(-file.tell() % _ALIGNMENT))
                directory[name] = array.dtype.str, len(array), file.tell()
                file.write(np.ascontiguousarray(array).data)
            footer = json.dumps([notes, directory]).encode()
            file.write(footer + len(footer).to_bytes(8))
            file.write(_checksum(file, file.tell()))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _checksum(file: BinaryIO, length: int) -> bytes:
    """The CRC-32 of the file's first `length` bytes."""
    file.seek(0)
    checksum = 0
    while length > 0 and (piece := file.read(min(length, 1 << 20))):
        checksum, length = zlib.crc32(piece, checksum), length - len(piece)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Read what `_write` wrote. The bytes that are checked are the very ones that will be searched."""
    content = np.fromfile(path, np.uint8)
    content.flags.writeable = False
    memory = content.data
    sealed, checksum = memory[:-_CHECKSUM_BYTES], memory[-_CHECKSUM_BYTES:]
    if memory[: len(_MAGIC)] != _MAGIC or zlib.crc32(sealed) != int.from_bytes(checksum):
        raise ValueError(f"{path} is damaged, or of another version")
    notes, directory = json.loads(bytes(sealed[-8 - int.from_bytes(sealed[-8:]) : -8]))
    return notes, {name: np.frombuffer(memory, *place) for name, place in directory.items()}
