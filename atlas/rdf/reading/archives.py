"""Zip and tar archives. Each RDF file in one is a document, with its own base and blank nodes."""

from __future__ import annotations

import lzma
import posixpath
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import IO
from urllib.parse import quote

from atlas.errors import BadDocument, BadInput, Forbidden, LimitExceeded
from atlas.rdf import formats
from atlas.rdf.reading.checking import resolved
from atlas.rdf.reading.collection import other_content
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.unpacking import (
    as_file,
    check_size,
    decompressed,
    needing_room,
    opened,
    size_of_source,
    unpacked,
)

MAX_MEMBERS = 100_000
_NAMES_SHOWN = 3
_ZIP = re.compile(rb"PK(?:\x03\x04|\x05\x06)")
_TAR = re.compile(rb".{257}ustar(?:\x00|  \x00)", re.DOTALL)
DAMAGE = (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, ValueError, OSError)


def is_archive(head: bytes) -> bool:
    return bool(_ZIP.match(head) or _TAR.match(head))


def members(archive: OpenDocument, head: bytes) -> Generator[OpenDocument]:
    """The archive's documents.

    All are extracted first, under safe names, since one may be the context of another.
    """
    options = archive.options
    with needing_room(), tempfile.TemporaryDirectory(dir=options.spool) as folder:
        entries = _zip_entries(archive, Path(folder)) if _ZIP.match(head) else _tar_entries(archive)
        try:
            with needing_room(), closing(entries):
                files, others = _extracted(archive, entries, Path(folder))
        except DAMAGE as error:
            raise BadDocument(f"the archive is damaged or cut short: {error}") from None
        paths = {_url(name, options): path for name, path in files}

        def fetch(url: str) -> tuple[bytes, str]:
            if url in paths and paths[url].stat().st_size <= options.limits.max_term_size:
                return paths[url].read_bytes(), url
            return options.fetch(url)

        documents = []
        sizes = list(accumulate((path.stat().st_size for _, path in files), initial=0))
        shares = [size / max(1, sizes[-1]) for size in sizes]
        for number, (name, path) in enumerate(files):
            own = replace(options, base=_url(name, options), scope=f"{number}/{options.scope}", fetch=fetch)
            if options.format is None or options.guessed:
                own = replace(own, format=formats.for_file(name), guessed=True)
            if formats.may_be_other_data(name) and (what := other_content(path, own)):
                archive.warn(f"left out {name}, which is {what}")
            else:
                documents.append(
                    OpenDocument(path, own, archive.report, name, (shares[number], shares[number + 1]))
                )
        listed = ", ".join(others[:_NAMES_SHOWN]) + (" and others" if len(others) > _NAMES_SHOWN else "")
        if not documents:
            raise BadDocument(
                f"there is no RDF file in this archive{f', which holds {listed}' if others else ''}"
            )
        if others:
            files_left = "1 file" if len(others) == 1 else f"{len(others):,} files"
            archive.warn(f"left out {files_left} with no RDF extension: {listed}")
        yield from documents


@contextmanager
def naming(member: str | None) -> Iterator[None]:
    """Makes an error say which file of the archive it is about."""
    try:
        yield
    except (BadInput, Forbidden, LimitExceeded) as error:
        error.detail = f"in {member}: {error.detail}"
        raise


def _url(name: str, options: ReadOptions) -> str:
    """A member's URL, as if the archive had been extracted where it lies."""
    return resolved(quote(name), options.base)


def _extracted(
    archive: OpenDocument, entries: Iterable[tuple[str, IO[bytes] | None]], folder: Path
) -> tuple[list[tuple[str, Path]], list[str]]:
    """The files that may be RDF, and the names of the others."""
    files, others, size = list[tuple[str, Path]](), [], 0
    packed_size = size_of_source(archive.source)
    for number, (written, content) in enumerate(entries):
        if number >= MAX_MEMBERS:
            raise LimitExceeded(f"the archive holds over {MAX_MEMBERS:,} files")
        name = (
            posixpath.normpath("/" + written.replace("\\", "/")).lstrip("/").encode(errors="replace").decode()
        )
        if content is None or any(part.startswith((".", "__MACOSX")) for part in name.split("/")):
            continue
        if not formats.is_document(name):
            others.append(name)
            continue
        files.append((name, folder / str(number)))
        with files[-1][1].open("wb") as file, naming(name):
            for block in decompressed(content):
                size += file.write(block)
                check_size(size, packed_size, archive.options)
    return files, others


def _zip_entries(archive: OpenDocument, folder: Path) -> Generator[tuple[str, IO[bytes] | None]]:
    with ExitStack() as stack:
        file = stack.enter_context(opened(archive.source))
        if not _ZIP.match(file.read(4)):  # it is compressed once more, and its index is at its end
            file = stack.enter_context((folder / "archive").open("w+b"))
            file.writelines(unpacked(archive.source, archive.options))
        index = stack.enter_context(zipfile.ZipFile(file))
        for entry in index.infolist():
            is_link = entry.external_attr >> 28 == 0xA
            if entry.filename.endswith("/") or is_link:
                yield entry.filename, None
                continue
            try:
                content = index.open(entry)
            except (RuntimeError, NotImplementedError):
                raise BadDocument(
                    f"{entry.filename} in the archive is encrypted, or packed by a method that Atlas lacks; "
                    "extract the archive, and publish the files in it"
                ) from None
            with content:
                yield entry.filename, content


def _tar_entries(archive: OpenDocument) -> Generator[tuple[str, IO[bytes] | None]]:
    size = zeros = 0

    def measured(blocks: Iterator[bytes]) -> Iterator[bytes]:
        nonlocal size, zeros
        for block in blocks:
            kept = len(block.rstrip(b"\0"))
            size, zeros = size + len(block), len(block) - kept + (0 if kept else zeros)
            yield block

    blocks = measured(unpacked(archive.source, archive.options))
    with tarfile.open(fileobj=as_file(blocks), mode="r|") as index:
        for entry in index:
            yield entry.name, index.extractfile(entry) if entry.isfile() else None
        for _ in blocks:  # the checksum of the compression comes last
            pass
        # The library takes a cut or damaged header for the end of the archive.
        if size - zeros > index.offset or size < index.offset + tarfile.BLOCKSIZE:
            raise EOFError("its list of files breaks off")
