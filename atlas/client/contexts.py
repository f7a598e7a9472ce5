"""The JSON-LD contexts that a document names, found on the user's side and sent along with it."""

from __future__ import annotations

import json
import os
import re
import tarfile
import urllib.request
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from http.client import HTTPException
from itertools import islice
from pathlib import Path
from typing import IO, TypeAlias
from urllib.parse import unquote, urljoin, urlsplit

from atlas.client.documents import Body, Source, as_stream, blocks_of, document, size_of
from atlas.errors import AtlasError, BadInput
from atlas.limits import KB, MB
from atlas.rdf import formats
from atlas.rdf.links import ACCEPT_CONTEXT, alternate_json_ld

MAX_CONTEXTS = 64
MAX_CONTEXT_SIZE = 16 * MB
FETCH_SECONDS = 20

# Where a document or context lies for the user: a file, a URL, or nowhere that is known.
Place: TypeAlias = Path | str | None

_PLAINLY_NO_JSON = re.compile(rb"\s*(?:[#@]|(?i:prefix|base)\s|_:|<\w+:)")
_JSON_OR_PAGE = re.compile(rb"\s*(?:[{\[]|<(?:!|\?xml|html|head|script))", re.IGNORECASE)


class ContextFinder(dict[str, Source]):
    """The contexts that the user gave, by URL. It fetches any other once, for all the documents it serves."""

    def __init__(self, given: Mapping[str, Source] | None = None) -> None:
        super().__init__(given or {})
        self._given = {url: (_content(source), _place(source)) for url, source in self.items()}
        self._fetched: dict[str, tuple[bytes, Place] | None] = {}

    def needed_by(
        self, body: Body, format: formats.Format | None, base: str, encoding: str | None
    ) -> dict[str, bytes]:
        """The contexts that a document names, by URL. One that cannot be found here is left to the node."""
        if not _may_name_contexts(body, format):
            return {}
        # The readers load Polars, which other documents need not wait for.
        from atlas.rdf.reading.contexts import context_url, references_in
        from atlas.rdf.reading.schema_org import is_schema_org

        given = {context_url(url, base): context for url, context in self._given.items()}
        found = {url: text for url, (text, _) in given.items()}
        home = body if isinstance(body, Path) else None
        wanted: list[tuple[str, str, Place]] = [(each, base, home) for each in _references(body, encoding)]
        seen: set[str] = set()
        for reference, named_by, place in wanted:
            url = context_url(reference, named_by)
            if url in seen or len(seen) >= MAX_CONTEXTS:
                continue
            seen.add(url)
            if context := given.get(url) or (
                not is_schema_org(reference) and self._found(reference, url, place)
            ):
                found[url], place = context
                text = found[url].decode(json.detect_encoding(found[url]), "replace")
                wanted += [(each, url, place) for each in references_in(text)]
        return found

    def _found(self, reference: str, url: str, place: Place) -> tuple[bytes, Place] | None:
        """The context at a reference. Only a document that is a file may name another file."""
        try:
            parts = urlsplit(reference)
        except ValueError:
            return None
        if isinstance(place, Path) and parts.scheme in ("", "file") and not parts.netloc:
            file = place.parent / unquote(parts.path)
            if os.path.isfile(file) and file.stat().st_size <= MAX_CONTEXT_SIZE:
                if not _is_context(text := file.read_bytes()):
                    raise _no_context(file)
                return text, file
        address = urljoin(place, reference) if isinstance(place, str) else url
        if address not in self._fetched:
            self._fetched[address] = _fetch(address)
        return self._fetched[address]


def _content(source: Source) -> bytes:
    body = document(source).body
    with nullcontext() if isinstance(body, bytes | Path) else body:
        text = b"".join(blocks_of(body, size_of(body)))
    if not _is_context(text):
        raise _no_context(body if isinstance(body, Path) else "what was given as a context")
    return text


def _no_context(name: Path | str) -> BadInput:
    return BadInput(f'{name} is not a JSON-LD context, which is a JSON object with the key "@context"')


def _place(source: Source) -> Place:
    return (
        Path(source) if isinstance(source, Path | str) and isinstance(document(source).body, Path) else None
    )


def _is_context(text: bytes) -> bool:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(value, dict) and "@context" in value


def _fetch(address: str, *, alternate: bool = False) -> tuple[bytes, Place] | None:
    if not address.lower().startswith(("http://", "https://")):
        return None
    try:
        request = urllib.request.Request(address, headers={"Accept": ACCEPT_CONTEXT, "User-Agent": "Atlas"})
        with urllib.request.urlopen(request, timeout=FETCH_SECONDS) as reply:
            link = alternate_json_ld(reply.headers.get_content_type(), reply.headers.get_all("Link", []))
            if link and not alternate:
                return _fetch(urljoin(reply.url, link), alternate=True)
            return (text, reply.url) if _is_context(text := reply.read(MAX_CONTEXT_SIZE)) else None
    except (OSError, ValueError, HTTPException):
        return None


def _may_name_contexts(body: Body, format: formats.Format | None) -> bool:
    with as_stream(body) as stream:
        head = stream.read(KB).removeprefix(b"\xef\xbb\xbf")
    if format in (None, formats.JSON_LD, formats.HTML):
        return not _PLAINLY_NO_JSON.match(head) and b"rdf:RDF" not in head
    return head.lstrip().startswith(b"{")


def _references(body: Body, encoding: str | None) -> list[str]:
    """The contexts that a document names.

    One that cannot be read names none, and the node says what is wrong.
    """
    from atlas.rdf.reading.archives import DAMAGE
    from atlas.rdf.reading.contexts import references_in
    from atlas.rdf.reading.decoding import as_utf8
    from atlas.rdf.reading.unpacking import decompressed, peek

    references: dict[str, None] = {}
    with suppress(AtlasError, RuntimeError, *DAMAGE), as_stream(body) as stream:
        for file in _files_in(stream):
            head, blocks = peek(as_utf8(decompressed(file), encoding), KB)
            if not _JSON_OR_PAGE.match(head) or b"rdf:RDF" in head[: 4 * KB]:
                continue
            text = b""
            while window := b"".join(islice(blocks, 32)):
                text = text[-256 * KB :] + window  # a context may straddle two windows
                if b'"@context"' in text:
                    references.update(dict.fromkeys(references_in(text.decode(errors="replace"))))
    return list(references)


def _files_in(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The document itself, or the JSON files of an archive."""
    from atlas.rdf.reading.archives import is_archive
    from atlas.rdf.reading.unpacking import as_file, decompressed, peek

    head, blocks = peek(decompressed(stream), KB)
    if not is_archive(head):
        yield as_file(blocks)
    elif head.startswith(b"PK"):
        with zipfile.ZipFile(stream) as zipped:
            yield from (zipped.open(name) for name in zipped.namelist() if ".json" in name.lower())
    else:
        with tarfile.open(fileobj=as_file(blocks), mode="r|") as tar:
            for entry in tar:
                if entry.isfile() and ".json" in entry.name.lower() and (file := tar.extractfile(entry)):
                    yield file
