"""/store: the SPARQL 1.1 Graph Store HTTP Protocol. A graph exists while it has statements."""

from __future__ import annotations

import uuid
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import polars as pl
from aiohttp import web

from atlas.algebra import query as q
from atlas.engine.holders.shard_scans import statement_pages
from atlas.errors import AtlasError, BadInput, NotFound, PreconditionFailed
from atlas.rdf import formats
from atlas.rdf.answers import Statements
from atlas.rdf.columns import DEFAULT_GRAPH, Quads
from atlas.rdf.terms import Term, term_id
from atlas.server.api import answers
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.publish import DOCUMENT_PARAMETERS, DOCUMENT_TYPES, received
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, Access, Parameter, Route
from atlas.server.requests.database import QueryOptions

_CONDITIONS = (
    Parameter("If-Match", "Go on only if the graph still has one of these ETags", header=True),
    Parameter(
        "If-None-Match", "Go on only if it has none of them; `*` means that it must not exist", header=True
    ),
)


def names_a_graph(call: HttpCall) -> bool:
    return "name" in call.request.match_info or "graph" in call.options or "default" in call.options


def _graph(call: HttpCall) -> Term | None:
    """The graph that the request names; None is the default graph."""
    if "name" in call.request.match_info:
        return call.own_iri()
    graph = call.options.iri("graph")
    if (graph is None) != ("default" in call.options):
        raise BadInput("name one graph: with ?graph=IRI, with ?default, or by a path under /store/")
    return graph


async def _exists(call: HttpCall, graph: Term | None) -> bool:
    if graph is None:
        return True
    query = q.Query(q.Ask(), q.ANY_STATEMENT, q.Dataset((graph,)))
    return await call.database.evaluate(query, QueryOptions(), call.budget) is True


def _absent(graph: Term | None) -> NotFound:
    return NotFound(f"the graph {graph} has no statements")


async def _entity_tag(call: HttpCall) -> str | None:
    """A hash of the graph's statements, or None if it has none. For all graphs, their last change."""
    source = call.node.engine.source(call.budget)
    if not names_a_graph(call):
        return f"v{max(await source.versions())}"
    count, digest = await source.digest(graph := _graph(call))
    return f"{count:x}-{digest:016x}" if count or graph is None else None


def _is_conditional(call: HttpCall) -> bool:
    return "If-Match" in call.request.headers or "If-None-Match" in call.request.headers


def _passes_conditions(call: HttpCall, tag: str | None) -> bool:
    """Whether If-None-Match passes, whose failure is no error in a read. It raises if If-Match fails."""
    request = call.request
    if "If-Match" in request.headers:
        wanted = {each.value for each in request.if_match or () if not each.is_weak}
        if tag is None or wanted.isdisjoint((tag, "*")):
            raise PreconditionFailed(
                "the graph does not have the ETag in If-Match: it has changed, so read it again"
            )
    return tag is None or {each.value for each in request.if_none_match or ()}.isdisjoint((tag, "*"))


async def _check_conditions(call: HttpCall) -> None:
    """Test a write's conditions. It runs in the transaction, so the graph cannot change before the write."""
    if _is_conditional(call) and not _passes_conditions(call, await _entity_tag(call)):
        raise PreconditionFailed("the graph exists, or has an ETag in If-None-Match")


async def read_graph(call: HttpCall) -> web.StreamResponse:
    """Answer GET and HEAD with the graph's statements."""
    graph = _graph(call) if names_a_graph(call) else None
    if "timeout" not in call.options:
        call.take_time()
    async with call.working() as budget:
        if (tag := await _entity_tag(call)) is None:
            raise _absent(graph)
        call.reply_headers["ETag"] = f'"{tag}"'
        if not _passes_conditions(call, tag):
            return web.Response(status=304)
        frames = [pl.DataFrame(schema=dict.fromkeys("spo", pl.String))]
        if call.request.method == "GET":
            is_whole = not names_a_graph(call)
            format = answers.negotiate_rdf(call.request.headers.get("Accept", ""), has_graphs=is_whole)
            wanted = None if is_whole else term_id(graph) if graph else DEFAULT_GRAPH
            pages = statement_pages(call.node.engine.client(budget), wanted)
            if format is not formats.HTML:
                return await answers.send_pages(call.request, pages, format, budget)
            async for page in pages:
                frames.append(page)
                budget.check_memory(sum(int(each.estimated_size()) for each in frames), "a page of HTML")
    return await call.answer(Statements(pl.concat(frames, how="diagonal")))


async def replace_graph(call: HttpCall) -> web.StreamResponse:
    whole = not names_a_graph(call) and call.request.content_type in answers.DATASET_TYPES
    graph = None if whole else _graph(call)

    def refuse_other_graphs(batch: Quads) -> None:
        if not whole and (others := batch.g[batch.g != (term_id(graph) if graph else DEFAULT_GRAPH)]).size:
            raise BadInput(
                f"this PUT replaces {graph or 'the default graph'}, but the document has statements in "
                f"{batch.terms.listed(others[:1])[0]}, so nothing was changed. "
                "To replace all graphs, name none"
            )

    async with received(call, graph, base=graph) as upload:

        async def work() -> dict[str, Any]:
            await _check_conditions(call)
            if existed := await _exists(call, graph):
                await call.node.engine.sink(upload.caller, call.budget).clear(
                    "ALL" if whole else graph or "DEFAULT"
                )
            return {"report": await upload.store(refuse_other_graphs), "existed": existed}

        outcome = await call.write(work, upload.fingerprint)
    await _tag_result(call)
    return call.json(outcome["report"], 200 if outcome["existed"] else 201)


async def add_to_graph(call: HttpCall) -> web.StreamResponse:
    """Answer POST. Triples that are posted to /store with no graph named make a new graph."""
    graph, existed, minted = None, True, None
    if names_a_graph(call):
        graph = _graph(call)
        # Read apart from the write, which would otherwise conflict with every other addition to the graph.
        async with call.working():
            existed = await _exists(call, graph)
    elif call.request.path == "/store" and call.request.content_type not in answers.DATASET_TYPES:
        graph, existed = f"{call.own_iri()[:-1]}/{uuid.uuid4()}>", False
        minted = graph[1:-1]
    async with received(call, graph, base=graph) as upload:

        async def work() -> dict[str, Any]:
            await _check_conditions(call)
            return {"report": await upload.store(), "existed": existed, "minted": minted}

        outcome = await call.write(work, upload.fingerprint)
    if outcome["minted"]:
        call.reply_headers["Location"] = outcome["minted"]
    if _is_conditional(call):
        await _tag_result(call)
    return call.json(outcome["report"], 200 if outcome["existed"] else 201)


async def remove_graph(call: HttpCall) -> web.StreamResponse:
    graph, caller = _graph(call), await call.caller()
    if "timeout" not in call.options:
        call.take_time()

    async def work() -> dict[str, int]:
        await _check_conditions(call)
        if not await _exists(call, graph):
            raise _absent(graph)
        return asdict(await call.node.engine.sink(caller, call.budget).clear(graph or "DEFAULT"))

    async with call.working():
        return call.json(await call.write(work))


async def _tag_result(call: HttpCall) -> None:
    """Add the graph's new ETag to the reply. The write is made, so a failure here only leaves the tag out."""
    if (version := call.version) is not None:
        call.node.engine.read_known(call.budget, version)
        with suppress(AtlasError):
            if tag := await _entity_tag(call):
                call.reply_headers["ETag"] = f'"{tag}"'


def graph_routes(path: str, naming: tuple[Parameter, ...]) -> list[Route]:
    reading, sending = (*naming, AT, *_CONDITIONS), (*naming, *DOCUMENT_PARAMETERS, *_CONDITIONS)
    removing = (*naming, IDEMPOTENCY_KEY, *_CONDITIONS)
    return [
        Route(
            "GET", path, read_graph, Access.READ, "A graph's statements", reading, answers=answers.GRAPH_TYPES
        ),
        Route("HEAD", path, read_graph, Access.READ, "Whether a graph has statements", reading, answers=()),
        Route("PUT", path, replace_graph, Access.WRITE, "Replace a graph, or all", sending, DOCUMENT_TYPES),
        Route("POST", path, add_to_graph, Access.WRITE, "Add to a graph", sending, DOCUMENT_TYPES),
        Route("DELETE", path, remove_graph, Access.WRITE, "Remove a graph's statements", removing),
    ]


NAMING = Parameter("graph", "The graph's IRI"), Parameter("default", "The default graph")

ROUTES = [
    *graph_routes("/store", NAMING),
    *graph_routes("/store/{name:.+}", (Parameter("name", "The graph is named by this whole URL"),)),
]
