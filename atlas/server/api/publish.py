"""/publish, and the receiving of documents that /store shares with it."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from atlas.engine.source import Caller
from atlas.errors import BadInput
from atlas.limits import KB
from atlas.paths.borders import groups
from atlas.rdf import formats
from atlas.rdf.reading import ReadOptions, ReadReport, StagedDocument
from atlas.rdf.terms import DEFAULT_BASE, Term
from atlas.server.api.bodies import content_coding, spooled, took_context, typed
from atlas.server.api.call import Call
from atlas.server.api.routing import Access, Parameter, Route
from atlas.server.publishing import Publisher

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
    Parameter("Idempotency-Key", "The same on a retry, so that it makes no new blank nodes", header=True),
)


@dataclass(frozen=True, slots=True)
class Upload:
    """Documents that were read to the end without fault, and are not yet stored."""

    publisher: Publisher
    caller: Caller
    documents: list[StagedDocument]

    async def store(self) -> dict[str, Any]:
        for document in self.documents:
            await self.publisher.store(document, self.caller)
        return ReadReport.total(document.report for document in self.documents).to_json()


@asynccontextmanager
async def received(call: Call, graph: Term | None, base: Term | None = None) -> AsyncIterator[Upload]:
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
    caller = await call.caller(removing=False)
    # With the owner in it, another publisher's key cannot name this one's blank nodes.
    scope = f"{caller.owner}:{call.request.headers.get('Idempotency-Key') or secrets.token_hex(16)}"
    async with database.lanes.uploads, AsyncExitStack() as stack:
        files: list[tuple[Path, ReadOptions]] = []
        size = 0
        async for headers, read in _parts(call):
            if await took_context(headers, read, common, contexts):
                continue
            options = typed(replace(common, scope=f"{len(files)}:{scope}"), headers)
            path = await stack.enter_async_context(spooled(call, read, already=size))
            files.append((path, options))
            size += path.stat().st_size
        if size > _SMALL_BYTES:
            await stack.enter_async_context(database.lanes.bulk)
        documents = [stack.enter_context(await database.publisher.stage(*file)) for file in files]
        yield Upload(database.publisher, caller, documents)


async def _parts(call: Call) -> AsyncIterator[tuple[Mapping[str, str], Callable[[], Awaitable[bytes]]]]:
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
    """Empty only at the end, which `read_chunk` does not promise."""
    while not part.at_eof():
        if chunk := await part.read_chunk(256 * KB):
            return chunk
    return b""


async def _well_formed(step: Callable[[], Awaitable[Any]]) -> Any:
    try:
        return await step()
    except (ValueError, AssertionError, RuntimeError, HttpProcessingError) as error:
        raise BadInput(f"the multipart body is malformed: {str(error)[:200]}") from None


async def _put_in_group(call: Call, upload: Upload, graph: Term | None, group: str) -> None:
    """Before the statements are stored, so that a refusal changes nothing."""
    batches = (batch for document in upload.documents for batch in document.batches())
    graphs = await asyncio.to_thread(groups.graphs_in, batches)
    engine, caller = call.node.engine, await call.caller()
    async with call.working() as budget:
        named = {graph} if graph or not graphs else set()
        await groups.assign(graphs | named, group, engine.source(budget), engine.sink(caller, budget))


async def _publish(call: Call) -> web.StreamResponse:
    graph, group = call.options.iri("graph"), call.options.text("group")
    if group:
        groups.check_name(group)
    async with received(call, graph) as upload:
        if group:
            await _put_in_group(call, upload, graph, group)
        return call.json(await upload.store())


ROUTES = [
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
    )
]
