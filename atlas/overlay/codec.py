"""A body as bytes: msgpack for its structure, followed by its columns as they lie in memory."""

from __future__ import annotations

import io
import math
import struct
from typing import TypeAlias

import msgpack
import numpy as np
import polars as pl

from atlas.overlay import messages
from atlas.overlay.peers import Body

Piece: TypeAlias = bytes | memoryview

_LENGTH = struct.Struct("<Q")
_ARRAY, _FEW_TEXTS, _MANY_TEXTS = range(3)
_PLAIN_KINDS = "biufSV"
# Below this, a Python list is cheaper than setting up Arrow's writer and reader.
_FEW = 500
_TEXT_ERRORS = "surrogatepass"


class Malformed(Exception):
    """These bytes are not what a node sends."""


def encode(body: Body) -> list[Piece]:
    """Pieces to be sent one after another. They share memory with the body's arrays."""
    columns: list[Piece] = []
    size = 0

    def append(column: memoryview) -> int:
        nonlocal size
        start, padding = size, -len(column) % 8
        columns.extend((column, bytes(padding)))
        size += len(column) + padding
        return start

    def extend(value: object) -> object:
        if flat := messages.flatten(value):
            return flat
        if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS and not value.dtype.names:
            start = append(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return msgpack.ExtType(_ARRAY, msgpack.packb((value.dtype.str, value.shape, start)))
        if isinstance(value, pl.Series):
            if len(value) < _FEW and value.dtype == pl.String:
                return msgpack.ExtType(_FEW_TEXTS, msgpack.packb((value.name, value.to_list())))
            # The oldest layout copies just these texts; a view would bring the buffers that it points into.
            stream = value.to_frame().write_ipc_stream(None, compat_level=pl.CompatLevel.oldest()).getbuffer()
            return msgpack.ExtType(_MANY_TEXTS, msgpack.packb((append(stream), len(stream))))
        if isinstance(value, frozenset):
            return list(value)
        if isinstance(value, np.generic):
            return value.item()
        raise TypeError(f"{type(value).__name__} cannot be sent to another node")

    structure = msgpack.packb(body, default=extend, unicode_errors=_TEXT_ERRORS)
    return [_LENGTH.pack(len(structure)) + structure + bytes(-len(structure) % 8), *columns]


def decode(message: bytearray) -> Body:
    """The body, whose arrays share memory with `message`."""

    def restore(code: int, description: bytes) -> object:
        fields = msgpack.unpackb(description)
        if code == _ARRAY:
            dtype, shape, start = fields
            return np.frombuffer(columns, dtype, math.prod(shape), start).reshape(shape)
        if code == _FEW_TEXTS:
            return pl.Series(fields[0], fields[1], dtype=pl.String)
        if code == _MANY_TEXTS:
            start, length = fields
            return pl.read_ipc_stream(io.BytesIO(columns[start : start + length])).to_series()
        raise ValueError(f"unknown extension {code}")

    try:
        end = _LENGTH.size + _LENGTH.unpack_from(message)[0]
        view = memoryview(message)
        columns = view[end + -end % 8 :]
        return msgpack.unpackb(
            view[_LENGTH.size : end],
            ext_hook=restore,
            object_hook=messages.restore,
            strict_map_key=False,
            unicode_errors=_TEXT_ERRORS,
        )
    except (Exception, pl.exceptions.PanicException) as error:
        raise Malformed(str(error)) from error
