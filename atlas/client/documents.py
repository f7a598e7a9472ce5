"""What can be published, as a body that can be sent more than once."""

from __future__ import annotations

import io
import os
import re
import secrets
import string
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias
from urllib.parse import quote, unquote, urldefrag, urlsplit

from atlas.errors import BadInput
from atlas.rdf import formats

if TYPE_CHECKING:
    import rdflib

Source: TypeAlias = "str | bytes | os.PathLike[str] | IO[Any] | rdflib.Graph"
Body: TypeAlias = bytes | Path | IO[bytes]

BLOCK_SIZE = 1 << 20
_FETCH_SECONDS = 60

# Every document has one of these, unless it is empty, and file names hardly ever do.
_DOCUMENT = re.compile(r'[<{"\n]|^\s*$|^\[\s*\]$')


@dataclass(frozen=True, slots=True)
class Document:
    body: Body
    format: formats.Format | None = None
    guessed: bool = True  # the format is that of a file's name
    decoded: bool = False  # it came as text and goes as UTF-8, whatever it declares
    url: str | None = None  # where it was fetched from, after any redirects
    encoding: str | None = None  # as its server said


def document(source: Source) -> Document:
    if isinstance(source, bytes):
        return Document(source)
    if isinstance(source, str) and _DOCUMENT.search(source):
        return Document(source.encode(), decoded=True)
    if isinstance(source, str) and is_url(source):
        return _fetched(source)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir():
            return _archived(path)
        if path.is_file():
            return Document(path, formats.for_file(path.name))
        with path.open("rb") as pipe:
            return _spooled(pipe)
    if "rdflib" in sys.modules and isinstance(source, sys.modules["rdflib"].Graph):
        from atlas.client.terms import as_nquads

        return Document(as_nquads(source), formats.N_QUADS, guessed=False, decoded=True)
    if not hasattr(source, "read"):
        raise TypeError(
            f"a document is a path, text, bytes, a stream or a Graph, not {type(source).__name__}"
        )
    return _spooled(source)


def is_url(name: str) -> bool:
    return name.lower().startswith(("http://", "https://"))


def visible_files(folder: Path) -> list[Path]:
    """The files in and below a folder, relative to it. Hidden ones are left out."""
    inside = sorted(file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    return [file for file in inside if not any(part.startswith(".") for part in file.parts)]


def _archived(folder: Path) -> Document:
    """A folder's RDF files as one tar archive, so that they are stored all together or not at all."""
    import tarfile

    if not (files := [file for file in visible_files(folder) if formats.is_document(file.name)]):
        raise BadInput(f"there is no RDF file in the folder {folder}")
    spool = tempfile.SpooledTemporaryFile(8 * BLOCK_SIZE)  # noqa: SIM115 - its request closes it
    with tarfile.open(fileobj=spool, mode="w", dereference=True) as archive:
        for file in files:
            archive.add(folder / file, file.as_posix())
    return Document(spool)


def _fetched(url: str) -> Document:
    import urllib.request
    from http.client import HTTPException
    from urllib.error import HTTPError

    headers = {"Accept": formats.ACCEPT_RDF, "User-Agent": "Atlas"}
    try:
        request = urllib.request.Request(quote(url, safe=string.punctuation), headers=headers)
        with urllib.request.urlopen(request, timeout=_FETCH_SECONDS) as reply:
            body = _spooled(reply).body
            if reply.length:  # the bytes that were announced, and are still to come
                assert not isinstance(body, bytes | Path)
                body.close()
                raise BadInput(f"{url} could not be fetched: the connection ended before the document did")
            name, given = unquote(urlsplit(reply.url).path), reply.headers
            format = formats.for_download(given.get_content_type(), name.rpartition("/")[2])
            return Document(body, format, url=urldefrag(reply.url).url, encoding=given.get_content_charset())
    except (OSError, ValueError, HTTPException) as error:
        if isinstance(error, HTTPError):
            error.close()
        raise BadInput(f"{url} could not be fetched: {error}") from None


def _spooled(stream: Any) -> Document:
    spool = tempfile.SpooledTemporaryFile(8 * BLOCK_SIZE)  # noqa: SIM115 - its request closes it
    decoded = False
    while block := stream.read(BLOCK_SIZE):
        decoded = isinstance(block, str)
        spool.write(block.encode() if decoded else block)
    return Document(spool, formats.for_file(str(getattr(stream, "name", ""))), decoded=decoded)


def content_headers(format: formats.Format | None, encoding: str | None, *, guessed: bool) -> dict[str, str]:
    """The headers that give a document's format.

    A guess goes as a file's name, which the content can overrule.
    """
    media_type = format.media_type if format and not guessed else "application/octet-stream"
    headers = {"Content-Type": f"{media_type}; charset={encoding}" if encoding else media_type}
    if format and guessed:
        headers["Content-Disposition"] = (
            f'form-data; name="document"; filename="document.{format.extensions[0]}"'
        )
    return headers


def with_contexts(
    body: Body, headers: Mapping[str, str], contexts: Mapping[str, bytes]
) -> tuple[Body, dict[str, str]]:
    """A multipart form of a document and its JSON-LD contexts, and the form's headers."""
    boundary = secrets.token_hex(16)
    parts: list[tuple[Mapping[str, str], Body]] = [
        (
            {"Content-Disposition": f"form-data; name=\"context\"; filename*=UTF-8''{quote(url, safe='')}"},
            text,
        )
        for url, text in contexts.items()
    ]
    parts.append(({"Content-Disposition": 'form-data; name="document"', **headers}, body))
    form = tempfile.SpooledTemporaryFile(8 * BLOCK_SIZE)  # noqa: SIM115 - its request closes it
    for own, content in parts:
        lines = [f"--{boundary}", *(f"{name}: {value}" for name, value in own.items()), "", ""]
        form.write("\r\n".join(lines).encode())
        for block in blocks_of(content, size_of(content)):
            form.write(block)
        form.write(b"\r\n")
    form.write(f"--{boundary}--\r\n".encode())
    if not isinstance(body, bytes | Path):
        body.close()
    return form, {"Content-Type": f"multipart/form-data; boundary={boundary}"}


def as_stream(body: Body) -> AbstractContextManager[IO[bytes]]:
    """The body as a stream that is at its beginning."""
    if isinstance(body, bytes):
        return io.BytesIO(body)
    if isinstance(body, Path):
        return body.open("rb")
    body.seek(0)
    return nullcontext(body)


def size_of(body: Body) -> int:
    if isinstance(body, bytes):
        return len(body)
    return body.stat().st_size if isinstance(body, Path) else body.seek(0, os.SEEK_END)


def blocks_of(body: Body, size: int) -> Iterator[bytes]:
    """The body in blocks that add up to exactly the `size` that the request has announced."""
    if isinstance(body, bytes):
        yield body
        return
    with as_stream(body) as file:
        while size and (block := file.read(min(size, BLOCK_SIZE))):
            size -= len(block)
            yield block
    if size:
        raise BadInput(f"{body} became shorter while it was being sent")
