"""An image on disk: a file of arrays for each layer's table, and one small file for what has changed.

A file is written whole, synced and then renamed, and ends with its checksum. A table is mapped rather than
read, so it is checked again while it is in use. An image is only a cache, so a damaged one is built again.
"""

from __future__ import annotations

import json
import logging
import mmap
import os
import secrets
import time
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from atlas.paths.image import Image
from atlas.paths.layer import Layer
from atlas.paths.table import Table

log = logging.getLogger(__name__)

_MAGIC = b"atlas image 2\n\0\0"
_ALIGNMENT = 64
_HEAD = "image"
_CHECKSUM_BYTES = 4
# Tables that seem untouched are checked at most once a second, and for this share of the time at most.
_CHECK_SECONDS, _CHECK_SHARE = 1.0, 0.02


class ImageFolder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved: dict[str, Table] = {}
        self._checked: list[object] = []  # the tables' times of change, when they were last known to be sound
        self._next_check = 0.0

    def open(self) -> Image:
        """The image that was last saved, or an empty one."""
        try:
            _check(self._folder / _HEAD)
            notes, arrays = _unpack((self._folder / _HEAD).read_bytes())
            for name in notes["tables"]:
                _check(self._folder / name)
            bases = [_map(self._folder / name) for name in notes["tables"]]
            layers = [
                Layer(base, _table(arrays, f"{place}."), arrays[f"{place}.removed"])
                for place, base in enumerate(bases)
            ]
        except (OSError, ValueError) as error:
            if (self._folder / _HEAD).exists():
                log.warning("the path image will be built again: %s", error)
            return Image()
        self._saved = dict(zip(notes["tables"], bases, strict=True))
        self._checked = self._change_times()
        return Image(tuple(notes["versions"]), *layers)

    def needs_check(self) -> bool:
        return bool(self._saved) and (
            time.monotonic() >= self._next_check or self._change_times() != self._checked
        )

    def check(self) -> bool:
        """Whether the mapped tables are sound. If not, the image that has them must not be used again."""
        began, changed = time.monotonic(), self._change_times()
        try:
            for name in self._saved:
                _check(self._folder / name)
        except (OSError, ValueError) as error:
            log.warning("the path image will be built again: %s", error)
            self._saved = {}
            return False
        self._checked = changed
        self._next_check = began + max(_CHECK_SECONDS, (time.monotonic() - began) / _CHECK_SHARE)
        return True

    def save(self, image: Image) -> Image:
        """Write what is not yet on disk. Returns the same image, with its large tables mapped."""
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        saved: dict[str, Table] = {}
        arrays: dict[str, NDArray[Any]] = {}
        layers = []
        for place, layer in enumerate(image.layers):
            name = next((name for name, table in self._saved.items() if table is layer.base), None)
            if name is None:
                name = f"table-{secrets.token_hex(8)}"
                _write(self._folder / name, {}, _arrays(layer.base, ""))
                layer = Layer(_map(self._folder / name), layer.added, layer.removed)
            saved[name] = layer.base
            layers.append(layer)
            arrays |= _arrays(layer.added, f"{place}.") | {f"{place}.removed": layer.removed}
        _write(self._folder / _HEAD, {"tables": list(saved), "versions": image.versions}, arrays)
        self._saved = saved
        for path in self._folder.glob("table-*"):
            if path.name not in saved:
                path.unlink()
        return Image(image.versions, *layers)

    def _change_times(self) -> list[object]:
        try:
            return [(self._folder / name).stat().st_ctime_ns for name in self._saved]
        except OSError:
            return [None]


def _arrays(table: Table, prefix: str) -> dict[str, NDArray[Any]]:
    return {prefix + field.name: getattr(table, field.name) for field in fields(Table)}


def _table(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Table:
    return Table(*(arrays[prefix + field.name] for field in fields(Table)))


def _write(path: Path, notes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    """The magic, the arrays, a JSON directory of them, its length, and the CRC-32 of all that."""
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
    """Of the file's first bytes. They are read, since touching a mapping that was cut ends the process."""
    file.seek(0)
    checksum = 0
    while length > 0 and (piece := file.read(min(length, 1 << 20))):
        checksum, length = zlib.crc32(piece, checksum), length - len(piece)
    return checksum.to_bytes(_CHECKSUM_BYTES)


def _check(path: Path) -> None:
    with path.open("rb") as file:
        length = os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
        if file.read(len(_MAGIC)) != _MAGIC or _checksum(file, length) != file.read():
            raise ValueError(f"{path} is damaged, or of another version")


def _map(path: Path) -> Table:
    with path.open("rb") as file:
        return _table(_unpack(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))[1], "")


def _unpack(memory: bytes | mmap.mmap) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    end = len(memory) - _CHECKSUM_BYTES - 8
    notes, directory = json.loads(memory[end - int.from_bytes(memory[end : end + 8]) : end])
    return notes, {name: np.frombuffer(memory, *place) for name, place in directory.items()}
