"""What can be published, as a body that can be sent more than once."""

from __future__ import annotations

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias

from atlas.errors import BadInput
from atlas.rdf import formats

if TYPE_CHECKING:
    import rdflib

Source: TypeAlias = "str | bytes | os.PathLike[str] | IO[Any] | rdflib.Graph"
Body: TypeAlias = bytes | Path | IO[bytes]

BLOCK_SIZE = 1 << 20

# Every document has one of these, unless it is empty, and file names hardly ever do.
_DOCUMENT = re.compile(r'[<{"\n]|^\s*$|^\[\s*\]$')


@dataclass(frozen=True, slots=True)
class Document:
    body: Body
    format: formats.Format | None = None
    decoded: bool = False  # it came as text and goes as UTF-8, whatever it declares


def document(source: Source) -> Document:
    if isinstance(source, bytes):
        return Document(source)
    if isinstance(source, str) and _DOCUMENT.search(source):
        return Document(source.encode(), decoded=True)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_file():
            return Document(path, formats.for_file(path.name))
        with path.open("rb") as pipe:
            return _spooled(pipe)
    if "rdflib" in sys.modules and isinstance(source, sys.modules["rdflib"].Graph):
        from atlas.client.terms import as_nquads

        return Document(as_nquads(source), formats.N_QUADS, decoded=True)
    if not hasattr(source, "read"):
        raise TypeError(
            f"a document is a path, text, bytes, a stream or a Graph, not {type(source).__name__}"
        )
    return _spooled(source)


def _spooled(stream: Any) -> Document:
    spool = tempfile.SpooledTemporaryFile(8 * BLOCK_SIZE)  # noqa: SIM115 - its request closes it
    decoded = False
    while block := stream.read(BLOCK_SIZE):
        decoded = isinstance(block, str)
        spool.write(block.encode() if decoded else block)
    return Document(spool, formats.for_file(str(getattr(stream, "name", ""))), decoded)


def size_of(body: Body) -> int:
    if isinstance(body, bytes):
        return len(body)
    return body.stat().st_size if isinstance(body, Path) else body.seek(0, os.SEEK_END)


def blocks_of(body: Body, size: int) -> Iterator[bytes]:
    """Exactly `size` bytes, as the request has announced."""
    if isinstance(body, bytes):
        yield body
        return
    with body.open("rb") if isinstance(body, Path) else nullcontext(body) as file:
        file.seek(0)
        while size and (block := file.read(min(size, BLOCK_SIZE))):
            size -= len(block)
            yield block
    if size:
        raise BadInput(f"{body} became shorter while it was being sent")
