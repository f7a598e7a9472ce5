"""An image on disk: a file of arrays for each layer's table, and one small file for what has changed.

A file is written whole, synced and then renamed, and is mapped rather than read. An image is only a
cache, so whatever cannot be opened is built again.
"""

from __future__ import annotations

import json
import mmap
import os
import secrets
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atlas.paths.image import Image
from atlas.paths.layer import Layer
from atlas.paths.table import Table

_MAGIC = b"atlas image 1\n\0\0"
_ALIGNMENT = 64
_HEAD = "image"


class ImageFolder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved: dict[str, Table] = {}

    def open(self) -> Image:
        """The image that was last saved, or an empty one."""
        try:
            notes, arrays = _map(self._folder / _HEAD)
            bases = [_table(_map(self._folder / name)[1], "") for name in notes["tables"]]
            layers = [
                Layer(base, _table(arrays, f"{place}."), arrays[f"{place}.removed"])
                for place, base in enumerate(bases)
            ]
        except (OSError, ValueError, KeyError):
            return Image()
        self._saved = dict(zip(notes["tables"], bases, strict=True))
        return Image(tuple(notes["versions"]), *layers)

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
                layer = Layer(_table(_map(self._folder / name)[1], ""), layer.added, layer.removed)
            saved[name] = layer.base
            layers.append(layer)
            arrays |= _arrays(layer.added, f"{place}.") | {f"{place}.removed": layer.removed}
        _write(self._folder / _HEAD, {"tables": list(saved), "versions": image.versions}, arrays)
        self._saved = saved
        for path in self._folder.glob("table-*"):
            if path.name not in saved:
                path.unlink()
        return Image(image.versions, *layers)


def _arrays(table: Table, prefix: str) -> dict[str, NDArray[Any]]:
    return {prefix + field.name: getattr(table, field.name) for field in fields(Table)}


def _table(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Table:
    return Table(*(arrays[prefix + field.name] for field in fields(Table)))


def _write(path: Path, notes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    """The magic, the arrays, a JSON directory of them, and its length."""
    draft = path.with_suffix(".draft")
    directory = {}
    try:
        with draft.open("wb") as file:
            file.write(_MAGIC)
            for name, array in arrays.items():
                file.write(bytes(-file.tell() % _ALIGNMENT))
                directory[name] = array.dtype.str, len(array), file.tell()
                file.write(np.ascontiguousarray(array).data)
            footer = json.dumps([notes, directory]).encode()
            file.write(footer + len(footer).to_bytes(8))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _map(path: Path) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    with path.open("rb") as file:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if memory[: len(_MAGIC)] != _MAGIC:
        raise ValueError(f"{path} is not an image of this version")
    notes, directory = json.loads(memory[-8 - int.from_bytes(memory[-8:]) : -8])
    return notes, {name: np.frombuffer(memory, *place) for name, place in directory.items()}
