"""/subscribe: a query's answer and then its changes, as server-sent events."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Iterator
from dataclasses import replace

from aiohttp import web

from atlas.algebra.schema import SchemaQuery
from atlas.engine.subscriptions.manager import SubscriptionManager
from atlas.engine.subscriptions.outbox import Event, Outbox
from atlas.errors import AtlasError, BadInput, Overloaded
from atlas.limits import KB
from atlas.rdf import formats
from atlas.rdf.writing import write
from atlas.server.api.bodies import TextLimit
from atlas.server.api.call import HttpCall, encode_json
from atlas.server.api.routes.queries import QUERY_PARAMETERS, query_options
from atlas.server.api.routes.sources import load_named_sources
from atlas.server.api.routing import Access, Parameter, Route
from atlas.server.api.state import API_STATE
from atlas.server.parts import NodeParts

SUBSCRIPTIONS: web.AppKey[SubscriptionManager] = web.AppKey("subscriptions")

_EVENT_STREAM = "text/event-stream"
_KEEP_ALIVE_SECONDS = 10
# A subscriber that takes no bytes for this long cannot be told anything, and is cut off.
_STALL_SECONDS = 60
_PIECE_BYTES = 256 * KB
_INLINE_CELLS = 1_000


def install(app: web.Application, node: NodeParts) -> None:
    manager = app[SUBSCRIPTIONS] = SubscriptionManager(
        node.engine, app[API_STATE].database.reasoner, node.settings.limits
    )
    app.on_shutdown.append(lambda _: manager.stop())


async def _subscribe(call: HttpCall) -> web.StreamResponse:
    text, options, manager = (
        call.options.required("query"),
        query_options(call),
        call.request.app[SUBSCRIPTIONS],
    )
    TextLimit.of(call, "query").check_text(text)
    if options.inference == "owl":
        raise BadInput("a subscription cannot have inference=owl: use rdfs, or repeat the query")
    outbox = None
    try:
        async with call.working() as budget:
            await load_named_sources(call, text, options)
            query = await call.database.prepare(text, options, budget)
            if isinstance(query, SchemaQuery):
                query = replace(query, is_standing=True)
            outbox = await manager.subscribe(query, budget, rdfs=options.rdfs, algorithm=options.algorithm)
        _notice_vanishing(call.request)
        response = await call.stream(_EVENT_STREAM, {"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        await _relay(outbox, response)
    except TimeoutError:
        raise Overloaded(f"a subscriber read nothing for {_STALL_SECONDS} seconds") from None
    finally:
        if outbox:
            manager.unsubscribe(outbox)
    return response


def _notice_vanishing(request: web.Request) -> None:
    """Shorten TCP's timeouts, which take a quarter of an hour to notice that a machine is gone."""
    connection = request.get_extra_info("socket")
    if connection and connection.family != socket.AF_UNIX and hasattr(socket, "TCP_USER_TIMEOUT"):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALL_SECONDS * 1000)


async def _relay(outbox: Outbox, response: web.StreamResponse) -> None:
    async def send(data: bytes) -> None:
        for start in range(0, len(data), _PIECE_BYTES):
            async with asyncio.timeout(_STALL_SECONDS):
                await response.write(data[start : start + _PIECE_BYTES])

    while True:
        try:
            async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                event = await outbox.take()
        except TimeoutError:
            await send(b": keep-alive\n\n")
            continue
        except AtlasError as error:
            await send(b"event: error\ndata: " + encode_json(error.to_problem()) + b"\n")
            return
        chunks = _encoded(event)
        if event.rows.length * len(event.rows.cells) <= _INLINE_CELLS:
            await send(b"".join(chunks))
        else:
            while chunk := await asyncio.to_thread(next, chunks, None):
                await send(chunk)


def _encoded(event: Event) -> Iterator[bytes]:
    """One line of data: JSON escapes the line breaks inside its strings, so the others are only layout."""
    chunks = filter(None, (chunk.replace(b"\n", b"") for chunk in write(event.rows, formats.JSON)))
    members = f'"version":{event.version},"complete":{str(event.complete).lower()},'
    yield f"event: {event.kind}\ndata: {{{members}".encode() + next(chunks).removeprefix(b"{")
    yield from chunks
    yield b"\n\n"


ROUTES = [
    Route(
        "GET",
        "/subscribe",
        _subscribe,
        Access.READ,
        "A `snapshot` of a query's answer, then `added` and `removed` rows, each as a SPARQL JSON result",
        parameters=(
            Parameter("query", "Patterns, constraints and unions", required=True),
            Parameter("lang", "Detected when absent", choices=("sparql", "rql", "tpql", "mashql")),
            *(each for each in QUERY_PARAMETERS if each.name not in ("spreadsheet", "explain")),
        ),
        answers=(_EVENT_STREAM,),
    )
]
