"""Reading request bodies within their limits: texts into memory, documents onto disk."""

from __future__ import annotations

import asyncio
import codecs
import errno
import tempfile
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from atlas.errors import BadInput, BadQuery, DeadlineExceeded, DiskFull, LimitExceeded, UnsupportedMedia
from atlas.limits import KB, MB, format_size
from atlas.server.api.call import Call

_IDLE_SECONDS = 60
_INLINE_BYTES = 256 * KB
_SPOOL_BYTES = 4 * MB


@dataclass(frozen=True, slots=True)
class TextLimit:
    kind: str  # query or update
    size: int

    @classmethod
    def of(cls, call: Call, kind: str) -> TextLimit:
        limits = call.database.limits
        return cls(kind, limits.max_query_size if kind == "query" else limits.max_update_size)

    def exceeded(self) -> LimitExceeded:
        return LimitExceeded(
            f"the {self.kind} is too long: --max-{self.kind}-size is {format_size(self.size)}"
        )

    def check_text(self, text: str) -> None:
        if len(text) * 4 > self.size and len(text.encode()) > self.size:
            raise self.exceeded()


def content_coding(call: Call, known: tuple[str, ...]) -> str | None:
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


async def read_body(call: Call, limit: TextLimit, *, escaped: bool = False) -> bytes:
    """The unpacked body. Percent-encoding takes up to three bytes for each one that counts."""
    size = 3 * limit.size + 64 * KB if escaped else limit.size
    coding = content_coding(call, ("gzip", "deflate"))
    if (call.request.content_length or 0) > size:
        raise limit.exceeded()
    content = call.request.content
    body = bytearray(content.read_nowait())
    while not content.at_eof() and len(body) <= size:
        body += await _next_piece(content.readany)
    if coding and len(body) <= size:
        body = await asyncio.to_thread(_inflate, bytes(body), size)
    if len(body) > size:
        raise limit.exceeded()
    return bytes(body)


def _inflate(packed: bytes, size: int) -> bytearray:
    """Stops just past `size`, however much more there is."""
    body = bytearray()
    while packed and len(body) <= size:
        member = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either header, gzip's or zlib's
        try:
            body += member.decompress(packed, size + 1 - len(body))
        except zlib.error as error:
            raise BadInput(f"the body is not packed as Content-Encoding says ({error})") from None
        if not member.eof and len(body) <= size:
            raise BadInput("the packed body is cut short")
        packed = member.unused_data
    return body


def decode(body: bytes, charset: str | None) -> str:
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        charset = "utf-16"
    elif body.startswith(codecs.BOM_UTF8):
        charset = "utf-8-sig"
    try:
        text = body.decode(charset or "utf-8")
        text.encode()  # UTF-7 and the escape codecs can give lone surrogates
    except LookupError:
        raise UnsupportedMedia(f"the charset {charset!r} is not known: send UTF-8") from None
    except UnicodeError as error:
        line = body.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"the text is not {charset or 'UTF-8'}: send UTF-8, or name its charset in Content-Type"
        raise BadQuery(cause, line=line) from None
    return text


async def read_form(call: Call, body: bytes) -> None:
    """Add a form's fields to the call's options."""
    text = decode(body, None)
    if len(text) < _INLINE_BYTES:
        call.options.add(text)
    else:
        await asyncio.to_thread(call.options.add, text)


@asynccontextmanager
async def spooled(call: Call, read: Callable[[], Awaitable[bytes]], already: int = 0) -> AsyncIterator[Path]:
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
                if len(waiting) >= _SPOOL_BYTES:
                    await asyncio.to_thread(file.write, waiting)
                    waiting = bytearray()
            file.write(waiting)
            file.flush()
            yield Path(file.name)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DiskFull("the node's disk has no room to hold the upload while it is checked") from error
        raise
