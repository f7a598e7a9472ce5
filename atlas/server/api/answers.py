"""Sending answers: a small one in one write, a large one in chunks that are made off the event loop."""

from __future__ import annotations

import asyncio
import zlib
from collections.abc import AsyncIterator, Iterator, Sequence
from itertools import chain

import polars as pl
from aiohttp import web

from atlas.errors import DeadlineExceeded, NotAcceptable
from atlas.limits import KB, MB, Budget
from atlas.rdf import formats
from atlas.rdf.answers import Answer, Solutions, Statements
from atlas.rdf.formats import Format
from atlas.rdf.prefixes import declared_in
from atlas.rdf.writing import write
from atlas.rdf.writing.graphs import StatementWriter
from atlas.rdf.writing.html import CONTENT_POLICY
from atlas.rdf.writing.text import CHUNK_BYTES
from atlas.server.api.negotiation import best_match, takes_gzip
from atlas.server.requests.admission import AdmittedBudget

GRAPH_TYPES = tuple(format.media_type for format in formats.GRAPH_FORMATS)
DATASET_TYPES = (formats.N_QUADS.media_type, formats.TRIG.media_type)
MEDIA_TYPES = (
    *(format.media_type for format in (*formats.RESULT_FORMATS, formats.ARROW)),
    *GRAPH_TYPES,
    formats.HTML.media_type,
)

_INLINE_CELLS = 2_500
_INLINE_BYTES = 256 * KB
_GZIP_FROM_BYTES = 1 * KB
_STALLED_SECONDS, _STALLED_SECONDS_IF_BUSY = 300, 5
_BYTES_A_CELL = 16
_PAGE_BYTES = 64 * MB
_GZIP = zlib.MAX_WBITS | 16

_LOOSE_NAMES = {
    formats.JSON_LD: ("application/json",),
    formats.RDF_XML: ("application/xml", "text/xml"),
    formats.N_TRIPLES: ("text/plain",),
}


class _Offer:
    def __init__(self, offered: Sequence[Format]) -> None:
        self.formats = offered = (*offered, formats.HTML)
        self._names = tuple(
            (each.media_type, *each.other_media_types, *_LOOSE_NAMES.get(each, ())) for each in offered
        )

    def choose(self, accept: str) -> Format | None:
        # Java's URLConnection asks first for HTML and then for GIF, unless its program says otherwise.
        is_java = accept.startswith("text/html, image/gif")
        number = best_match(accept, self._names[:-1] if is_java else self._names)
        return None if number is None else self.formats[number]


_RESULTS = _Offer((*formats.RESULT_FORMATS, formats.ARROW))
_GRAPHS = _Offer(formats.GRAPH_FORMATS)
_DATASETS = _Offer(tuple(dict.fromkeys((*formats.DATASET_FORMATS, *formats.GRAPH_FORMATS))))


def negotiate(accept: str, answer: Answer) -> Format:
    if isinstance(answer, Statements):
        return negotiate_rdf(accept, has_graphs=answer.has_graphs)
    return _chosen(accept, _RESULTS, _GRAPHS)


def negotiate_rdf(accept: str, *, has_graphs: bool) -> Format:
    return _chosen(accept, _DATASETS if has_graphs else _GRAPHS, _RESULTS)


def _chosen(accept: str, offer: _Offer, other: _Offer) -> Format:
    if format := offer.choose(accept):
        return format
    # Many clients send one Accept whatever the query's form.
    if "*" not in accept and other.choose(accept):
        return offer.formats[0]
    offered = ", ".join(each.media_type for each in offer.formats)
    raise NotAcceptable(f"Accept names no format that this answer comes in: {offered}")


def whole(request: web.Request, body: bytes, content_type: str) -> web.Response:
    headers = {"Content-Type": content_type}
    if len(body) >= _GZIP_FROM_BYTES and _wants_gzip(request):
        body, headers["Content-Encoding"] = zlib.compress(body, 1, _GZIP), "gzip"
    return web.Response(body=body, headers=headers)


async def send(
    request: web.Request,
    answer: Answer,
    budget: Budget | None = None,
    *,
    spreadsheet: bool = False,
    query: str = "",
) -> web.StreamResponse:
    """Send an answer in the format that the client prefers.

    The `budget` keeps memory reserved for the answer, and says if the request is cancelled. Turtle is
    written with the prefixes of the `query`.
    """
    format = negotiate(request.headers.get("Accept", ""), answer)
    if spreadsheet and isinstance(answer, Solutions):
        format = formats.SPREADSHEET
    content_type = _content_type(format)
    prefixes = declared_in(query) if isinstance(answer, Statements) else None
    policy = {"Content-Security-Policy": CONTENT_POLICY} if format is formats.HTML else {}
    if _is_small(answer):
        small = whole(request, b"".join(write(answer, format, prefixes)), content_type)
        small.headers.update(policy)
        return small
    if budget and not isinstance(answer, bool):
        budget.reserve_only(answer.size + _cells(answer) * _BYTES_A_CELL + _buffers(answer))
    chunks = await asyncio.to_thread(write, answer, format, prefixes)
    response = web.StreamResponse(headers={"Content-Type": content_type, **policy})
    if _wants_gzip(request):
        chunks, response.headers["Content-Encoding"] = _gzipped(chunks), "gzip"
    while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
        await response.prepare(request)  # only now, so that a failure of the first chunk has a status
        await _write(response, chunk, budget)
    return response


async def send_pages(
    request: web.Request, pages: AsyncIterator[pl.DataFrame], format: Format, budget: AdmittedBudget
) -> web.StreamResponse:
    """Send statements as one document, with only a page of them in memory at a time."""
    response, writer = (
        web.StreamResponse(headers={"Content-Type": _content_type(format)}),
        StatementWriter(format),
    )
    packer = zlib.compressobj(1, wbits=_GZIP) if _wants_gzip(request) else None
    if packer:
        response.headers["Content-Encoding"] = "gzip"

    async def put(chunks: Iterator[bytes]) -> None:
        packed = map(packer.compress, chunks) if packer else chunks
        while (chunk := await asyncio.to_thread(next, packed, None)) is not None:
            await response.prepare(request)  # only now, so that a failure of the first page has a status
            await _write(response, chunk, budget)

    async def reserve() -> None:
        budget.reserve(min(_PAGE_BYTES, budget.pool.size // 8) if budget.pool else 0, "sending the graph")

    await budget.patiently(reserve)
    opening = [writer.opening]
    async for page in pages:
        await put(chain(opening, await asyncio.to_thread(writer.write, page)))
        opening = []
    await put(iter([*opening, writer.closing]))
    if packer:
        await _write(response, packer.flush(), budget)
    return response


def _content_type(format: Format) -> str:
    return format.media_type + ("; charset=utf-8" if format.media_type.startswith("text/") else "")


def check_memory(answer: Answer, budget: Budget) -> None:
    """Reserve what sending it will take, while there is still time to wait for that or to refuse."""
    if budget.pool and not isinstance(answer, bool) and not _is_small(answer):
        budget.check_memory(
            min(_buffers(answer) // 2, budget.memory, budget.pool.size // 2), "sending the answer"
        )


async def _write(response: web.StreamResponse, chunk: bytes, budget: Budget | None) -> None:
    """Write one chunk. A client that stalls is dropped soon if other requests are waiting for its memory."""
    writing = asyncio.ensure_future(response.write(chunk))
    try:
        for second in range(_STALLED_SECONDS):
            if budget and budget.is_cancelled:
                raise budget.expired()
            if second >= _STALLED_SECONDS_IF_BUSY and budget and budget.pool and budget.pool.waiting:
                break
            if (await asyncio.wait([writing], timeout=1))[0]:
                return writing.result()
    finally:
        writing.cancel()
    raise DeadlineExceeded("the client stopped reading, and its answer was holding memory")


def _cells(answer: Solutions | Statements) -> int:
    return answer.length * (3 if isinstance(answer, Statements) else max(1, len(answer.cells)))


def _buffers(answer: Solutions | Statements) -> int:
    """The bytes that sending takes: a chunk as a table, as bytes, and in the socket's buffer."""
    return 6 * min(answer.size, CHUNK_BYTES)


def _is_small(answer: Answer) -> bool:
    return isinstance(answer, bool) or (_cells(answer) <= _INLINE_CELLS and answer.size <= _INLINE_BYTES)


def _wants_gzip(request: web.Request) -> bool:
    return takes_gzip(request.headers.get("Accept-Encoding", ""))


def _gzipped(chunks: Iterator[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(1, wbits=_GZIP)
    yield from filter(None, map(packer.compress, chunks))
    yield packer.flush()
