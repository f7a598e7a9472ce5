"""/publish, and the receiving of documents that /store shares with it."""

from __future__ import annotations

import secrets
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from atlas.engine.source import Caller
from atlas.errors import BadInput, NotFound
from atlas.limits import KB
from atlas.paths.borders import groups
from atlas.rdf import formats
from atlas.rdf.columns import Quads
from atlas.rdf.reading import ReadOptions, ReadReport
from atlas.rdf.terms import DEFAULT_BASE, Term
from atlas.server.api.bodies import content_coding, spooled, took_context, typed
from atlas.server.api.call import HttpCall
from atlas.server.api.routing import IDEMPOTENCY_KEY, Access, Parameter, Route

_MULTIPART = "multipart/form-data"
_CODINGS = ("gzip", "bzip2", "xz", "zstd")  # the reader finds these from the bytes
_SMALL_BYTES = 256 * KB
_MAX_PARTS = 100

DOCUMENT_TYPES = (
    *(format.media_type for format in formats.DOCUMENT_FORMATS),
    "application/zip",
    "application/x-tar",
    _MULTIPART,
)
DOCUMENT_PARAMETERS = (
    Parameter("base", "The IRI that relative IRIs resolve against"),
    Parameter("lenient", "Store what can be read, and report the rest", "boolean"),
    Parameter("keep-labels", "Blank node labels name stored nodes, and not new ones", "boolean"),
    IDEMPOTENCY_KEY,
)


@dataclass(frozen=True, slots=True)
class Upload:
    """Documents that have arrived whole, and are in files. Equal ones have the same `fingerprint`."""

    call: HttpCall
    caller: Caller
    files: list[tuple[Path, ReadOptions]]
    fingerprint: bytes

    async def store(self, inspect: Callable[[Quads], None] = lambda _: None) -> dict[str, Any]:
        """Read them into the request's transaction, and report on that. `inspect` sees each batch."""
        sink = self.call.node.engine.sink(self.caller, self.call.budget)

        async def insert(batch: Quads) -> None:
            inspect(batch)
            await sink.change(insert=batch)

        return await self.read(insert)

    async def read(self, take: Callable[[Quads], Awaitable[None]]) -> dict[str, Any]:
        """Give their statements to `take`, a batch at a time, and report on that."""
        budget, publisher = self.call.budget, self.call.database.publisher
        reports = [await publisher.publish(*file, budget, take) for file in self.files]
        return ReadReport.total(reports).to_json()


class _Fingerprint:
    """Tells a repeated request from another one that has the same Idempotency-Key."""

    def __init__(self) -> None:
        self.size = self._checksum = 0

    def __bytes__(self) -> bytes:
        return b"%d %d" % (self.size, self._checksum)

    async def noting(self, read: Callable[[], Awaitable[bytes]]) -> bytes:
        chunk = await read()
        self.size, self._checksum = self.size + len(chunk), zlib.crc32(chunk, self._checksum)
        return chunk


@asynccontextmanager
async def received(call: HttpCall, graph: Term | None, base: Term | None = None) -> AsyncIterator[Upload]:
    database = call.database
    content_coding(call, () if call.request.content_type == _MULTIPART else _CODINGS)
    base = call.options.iri("base") or base
    contexts: dict[str, bytes] = {}  # filled as the parts come
    common = ReadOptions(
        contexts=contexts,
        base=base[1:-1] if base else DEFAULT_BASE,
        graph=graph and graph[1:-1],
        lenient=call.options.flag("lenient"),
        keep_labels=call.options.flag("keep-labels"),
        limits=database.limits,
        spool=call.node.scratch,
        fetch=database.fetcher.context,
    )
    caller = await call.caller()
    scope, shares = _scope(call, caller), call.state.upload_shares
    async with database.lanes.uploads, AsyncExitStack() as stack:
        files: list[tuple[Path, ReadOptions]] = []
        arrived = _Fingerprint()
        async for headers, read in _parts(call):
            noted = partial(arrived.noting, read)
            if await took_context(call, headers, noted, common, contexts):
                continue
            options = typed(replace(common, scope=f"{len(files)}:{scope}"), headers)
            files.append(
                (await stack.enter_async_context(spooled(call, noted, already=arrived.size)), options)
            )
        if arrived.size > _SMALL_BYTES:
            await stack.enter_async_context(database.lanes.bulk)
        call.take_time()
        shares[scope] = own = [0.0] * len(files)
        stack.callback(shares.pop, scope, None)
        files = [
            (path, replace(each, progress=partial(own.__setitem__, at)))
            for at, (path, each) in enumerate(files)
        ]
        yield Upload(call, caller, files, bytes(arrived))


def _scope(call: HttpCall, caller: Caller) -> str:
    """A name for the upload with its owner in it, so that no other publisher can name its blank nodes."""
    return f"{caller.owner}:{call.request.headers.get('Idempotency-Key') or secrets.token_hex(16)}"


async def _parts(call: HttpCall) -> AsyncIterator[tuple[Mapping[str, str], Callable[[], Awaitable[bytes]]]]:
    """Each document's headers, and a function that gives its next bytes."""
    request = call.request
    if request.content_type != _MULTIPART:
        yield request.headers, request.content.readany
        return
    reader = await _well_formed(request.multipart)
    for _ in range(_MAX_PARTS + 1):
        part = await _well_formed(reader.next)
        if part is None:
            return
        if not isinstance(part, BodyPartReader):
            raise BadInput("a multipart body inside another is not read")
        yield part.headers, partial(_well_formed, partial(_some_of, part))
    raise BadInput(f"a multipart body may hold {_MAX_PARTS} documents at most")


async def _some_of(part: BodyPartReader) -> bytes:
    """The next bytes of a part. Unlike `read_chunk`, it gives none only at the end."""
    while not part.at_eof():
        if chunk := await part.read_chunk(256 * KB):
            return chunk
    return b""


async def _well_formed(step: Callable[[], Awaitable[Any]]) -> Any:
    try:
        return await step()
    except (ValueError, AssertionError, RuntimeError, HttpProcessingError) as error:
        raise BadInput(f"the multipart body is malformed: {str(error)[:200]}") from None


async def store_documents(call: HttpCall) -> dict[str, Any]:
    graph, group = call.options.iri("graph"), call.options.text("group")
    if group:
        groups.check_name(group)

    async def store_in_group(name: str) -> dict[str, Any]:
        graphs: set[Term | None] = {graph} if graph else set()
        report = await upload.store(lambda batch: graphs.update(groups.graphs_in([batch])))
        engine, budget = call.node.engine, call.budget
        await groups.assign(graphs or {None}, name, engine.source(budget), engine.sink(upload.caller, budget))
        return report

    async with received(call, graph) as upload:
        work = partial(store_in_group, group) if group else upload.store
        return await call.write(work, upload.fingerprint)


async def _publish(call: HttpCall) -> web.StreamResponse:
    return call.json(await store_documents(call))


async def _progress(call: HttpCall) -> web.StreamResponse:
    shares = call.state.upload_shares.get(_scope(call, await call.caller()))
    if not shares:
        raise NotFound("this node is storing no upload with that Idempotency-Key and secret")
    begun = max((at for at, share in enumerate(shares) if share), default=0)
    return call.json({"share": (begun + shares[begun]) / len(shares)})


ROUTES = [
    Route(
        "GET",
        "/publish/progress",
        _progress,
        Access.WRITE,
        "How much of an upload has been read and stored, from 0 to 1",
        parameters=(Parameter("Idempotency-Key", "That of the upload", required=True, header=True),),
    ),
    Route(
        "POST",
        "/publish",
        _publish,
        Access.WRITE,
        "Store the statements of a document. In a form, parts named `context` are its JSON-LD contexts",
        parameters=(
            Parameter("graph", "The graph of statements that name none"),
            Parameter(
                "group", "Put the document's graphs in this group for path searches; `none` takes them out"
            ),
            *DOCUMENT_PARAMETERS,
        ),
        body=DOCUMENT_TYPES,
    ),
]
