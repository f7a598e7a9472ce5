"""Reading request bodies within their limits: texts into memory, documents onto disk."""

from __future__ import annotations

import asyncio
import codecs
import errno
import gzip
import io
import tempfile
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from email.message import Message
from pathlib import Path

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.multipart import content_disposition_filename, parse_content_disposition

from atlas.errors import BadInput, BadQuery, DeadlineExceeded, DiskFull, LimitExceeded, UnsupportedMedia
from atlas.limits import KB, MB, format_size
from atlas.rdf import formats
from atlas.rdf.reading import ReadOptions
from atlas.rdf.reading.contexts import context_url
from atlas.server.api.call import HttpCall

_IDLE_SECONDS = 60
_INLINE_BYTES = 256 * KB
_LONG_BYTES = 4 * MB
_SPOOL_BYTES = 4 * MB  # what all the uploads together keep in memory on their way to the disk
_COPIES_OF_A_BODY = 2  # as bytes, and as text
# Python counts these as text encodings, and the first two take quadratic time.
_NOT_CHARSETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape")


@dataclass(frozen=True, slots=True)
class TextLimit:
    kind: str  # query or update
    size: int

    @classmethod
    def of(cls, call: HttpCall, kind: str) -> TextLimit:
        limits = call.database.limits
        return cls(kind, limits.max_query_size if kind == "query" else limits.max_update_size)

    def exceeded(self) -> LimitExceeded:
        return LimitExceeded(
            f"the {self.kind} is too long: --max-{self.kind}-size is {format_size(self.size)}"
        )

    def check_text(self, text: str) -> None:
        if len(text) * 4 > self.size and len(text.encode()) > self.size:
            raise self.exceeded()


def content_coding(call: HttpCall, known: tuple[str, ...]) -> str | None:
    coding = call.request.headers.get("Content-Encoding", "").strip().lower().removeprefix("x-")
    if coding in ("", "identity"):
        return None
    if coding not in known:
        raise UnsupportedMedia(
            f"Content-Encoding {coding[:40]!r} is not read here: use {', '.join(known) or 'none'}"
        )
    return coding


async def _next_piece(read: Callable[[], Awaitable[bytes]]) -> bytes:
    try:
        async with asyncio.timeout(_IDLE_SECONDS):
            return await read()
    except TimeoutError:
        raise DeadlineExceeded(f"no more of the body came for {_IDLE_SECONDS} seconds") from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise BadInput("the body's length or chunks are not as its headers say") from None


async def read_body(call: HttpCall, limit: TextLimit, *, escaped: bool = False) -> bytes:
    """The unpacked body. Percent-encoding takes up to three bytes for each one that counts."""
    size = 3 * limit.size + 64 * KB if escaped else limit.size
    coding = content_coding(call, ("gzip", "deflate"))
    if (call.request.content_length or 0) > size:
        raise limit.exceeded()
    content = call.request.content
    body = bytearray(content.read_nowait())
    counted = _INLINE_BYTES  # so much of any body is free, so that a look-up never waits
    while not content.at_eof() and len(body) <= size:
        if len(body) > _LONG_BYTES:
            await call.occupy(call.database.lanes.texts)
        body += await _next_piece(content.readany)
        if counted < len(body) <= size:
            await call.hold(_COPIES_OF_A_BODY * (len(body) - counted))
            counted = len(body)
    if len(body) > size:
        raise limit.exceeded()
    if not coding:
        return bytes(body)
    if size > _LONG_BYTES:
        await call.occupy(call.database.lanes.texts)
    unpacked = await asyncio.to_thread(_inflate, bytes(body), coding, size + 1)
    if len(unpacked) > size:
        raise limit.exceeded()
    if len(unpacked) > counted:
        await call.hold(_COPIES_OF_A_BODY * (len(unpacked) - counted))
    return unpacked


def _inflate(packed: bytes, coding: str, at_most: int) -> bytes:
    try:
        if coding == "gzip":
            return gzip.GzipFile(fileobj=io.BytesIO(packed)).read(at_most)
        stream = zlib.decompressobj()
        body = stream.decompress(packed, at_most)
        if len(body) < at_most and not stream.eof:
            raise EOFError("it is cut short")
    except (EOFError, OSError, zlib.error) as error:
        raise BadInput(f"the body is not packed with {coding}, as Content-Encoding says: {error}") from None
    return body


def decode(body: bytes, charset: str | None) -> str:
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        charset = "utf-16"
    elif body.startswith(codecs.BOM_UTF8):
        charset = "utf-8-sig"
    try:
        if charset and codecs.lookup(charset).name in _NOT_CHARSETS:
            raise LookupError(charset)
        text = body.decode(charset or "utf-8")
        text.encode()  # UTF-7 can give lone surrogates
    except UnicodeError as error:
        line = body.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"the text is not {charset or 'UTF-8'}: send UTF-8, or name its charset in Content-Type"
        raise BadQuery(cause, line=line) from None
    except (LookupError, ValueError):
        raise UnsupportedMedia(f"the charset {charset!r} is not known: send UTF-8") from None
    return text


async def read_form(call: HttpCall, body: bytes) -> None:
    """Add a form's fields to the call's options."""
    text = decode(body, None)
    if len(text) < _INLINE_BYTES:
        call.options.add(text)
    else:
        await asyncio.to_thread(call.options.add, text)


def _disposition(headers: Mapping[str, str]) -> tuple[str, str]:
    """The name of a form's field, and of its file."""
    _, parameters = parse_content_disposition(headers.get("Content-Disposition"))
    return parameters.get("name", ""), content_disposition_filename(parameters, "filename") or ""


def typed(options: ReadOptions, headers: Mapping[str, str]) -> ReadOptions:
    """The reading options, with the format and the encoding that a document's headers give."""
    content_type, (_, name) = headers.get("Content-Type", ""), _disposition(headers)
    parsed = Message()
    parsed["Content-Type"] = content_type
    # A browser takes a file's type from its own table, where `.nt` and `.ttl` may be anything.
    by_name = formats.for_file(name)
    format = formats.by_media_type(content_type) or by_name or formats.for_upload(content_type)
    return replace(options, format=format, guessed=format is by_name, encoding=parsed.get_content_charset())


async def took_context(
    call: HttpCall,
    headers: Mapping[str, str],
    read: Callable[[], Awaitable[bytes]],
    options: ReadOptions,
    contexts: dict[str, bytes],
) -> bool:
    """Keeps a part named `context`, whose file name is the URL that it stands for. False for any other."""
    field, url = _disposition(headers)
    if field != "context" or not url:
        return False
    limit, text = options.limits.max_term_size, bytearray()
    room = limit - sum(map(len, contexts.values()))
    while piece := await _next_piece(read):
        text += piece
        if len(text) > room:
            raise LimitExceeded(
                f"the contexts are larger than --max-term-size, which is {format_size(limit)}"
            )
        await call.hold(len(piece))
    contexts[context_url(url, options.base)] = bytes(text)
    return True


@asynccontextmanager
async def spooled(
    call: HttpCall, read: Callable[[], Awaitable[bytes]], already: int = 0
) -> AsyncIterator[Path]:
    """A file with all that `read` gives, which lasts as long as the block. `already` bytes came before."""
    limit = call.database.limits.max_upload_size
    too_large = LimitExceeded(f"the upload is too large: --max-upload-size is {format_size(limit)}")
    if (call.request.content_length or 0) > limit:
        raise too_large
    try:
        with tempfile.NamedTemporaryFile(dir=call.node.scratch) as file:
            size, waiting = already, bytearray()
            while piece := await _next_piece(read):
                size += len(piece)
                if size > limit:
                    raise too_large
                waiting += piece
                if len(waiting) * call.database.lanes.uploads.occupants >= _SPOOL_BYTES:
                    await asyncio.to_thread(file.write, waiting)
                    waiting = bytearray()
            file.write(waiting)
            file.flush()
            waiting.clear()
            yield Path(file.name)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DiskFull("the node's disk has no room to hold the upload while it is checked") from error
        raise
