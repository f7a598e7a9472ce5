"""/store: the SPARQL 1.1 Graph Store HTTP Protocol. A graph exists while it has statements."""

from __future__ import annotations

import uuid
from dataclasses import asdict
from typing import cast

import polars as pl
from aiohttp import web

from atlas.algebra import query as q
from atlas.algebra.update import Clear, Update
from atlas.engine.source import UpdateReport
from atlas.errors import BadInput, NotFound
from atlas.rdf.answers import Answer, Solutions, Statements
from atlas.rdf.terms import Term
from atlas.server.api import answers
from atlas.server.api.call import Call
from atlas.server.api.publish import DOCUMENT_PARAMETERS, DOCUMENT_TYPES, received
from atlas.server.api.routing import Access, Parameter, Route
from atlas.server.database import QueryOptions

_STATEMENTS = q.Conjunction((q.Pattern(q.Var("s"), q.Var("p"), q.Var("o")),))
_QUADS = q.Union((_STATEMENTS, q.Graph(q.Var("g"), _STATEMENTS)))


def _names_a_graph(call: Call) -> bool:
    return "name" in call.request.match_info or "graph" in call.options or "default" in call.options


def _graph(call: Call) -> Term | None:
    """The graph that the request names; None is the default graph."""
    if "name" in call.request.match_info:
        return call.own_iri()
    graph = call.options.iri("graph")
    if (graph is None) != ("default" in call.options):
        raise BadInput("name one graph: with ?graph=IRI, with ?default, or by a path under /store/")
    return graph


async def _read(call: Call, form: q.Select | q.Ask, body: q.Operator, graph: Term | None) -> Answer:
    dataset = q.Dataset((graph,)) if graph else q.STORED_DATASET
    async with call.working() as budget:
        return await call.database.evaluate(q.Query(form, body, dataset), QueryOptions(), budget)


async def _exists(call: Call, graph: Term | None) -> bool:
    return graph is None or await _read(call, q.Ask(), _STATEMENTS, graph) is True


async def _clear(call: Call, graph: Term | None) -> UpdateReport:
    update = Update((Clear(graph or "DEFAULT", silent=False),))
    async with call.working() as budget:
        return await call.database.update(update, QueryOptions(), await call.caller(), budget)


def _absent(graph: Term | None) -> NotFound:
    return NotFound(f"the graph {graph} has no statements")


async def _get(call: Call) -> web.StreamResponse:
    if not _names_a_graph(call):
        return await call.answer(await _statements(call, "spog", _QUADS, None))
    graph = _graph(call)
    statements = await _statements(call, "spo", _STATEMENTS, graph)
    if graph and statements.frame.is_empty():
        raise _absent(graph)
    return await call.answer(statements)


async def _statements(call: Call, columns: str, body: q.Operator, graph: Term | None) -> Statements:
    solutions = cast(Solutions, await _read(call, q.Select(tuple(columns)), body, graph))
    return Statements(pl.DataFrame(solutions.columns))


async def _head(call: Call) -> web.StreamResponse:
    if _names_a_graph(call) and not await _exists(call, graph := _graph(call)):
        raise _absent(graph)
    return await call.answer(Statements(pl.DataFrame(schema=dict.fromkeys("spo", pl.String))))


async def _put(call: Call) -> web.StreamResponse:
    graph = _graph(call)
    existed = await _exists(call, graph)
    async with received(call, graph, base=graph) as upload:
        if existed:
            call.finish()  # the upload's time does not count against the removal
            await _clear(call, graph)
        return call.json(await upload.store(), 200 if existed else 201)


async def _post(call: Call) -> web.StreamResponse:
    if _names_a_graph(call):
        graph = _graph(call)
        existed = await _exists(call, graph)
    elif call.request.content_type in answers.DATASET_TYPES:
        graph, existed = None, True
    else:
        graph, existed = f"{call.own_iri()[:-1]}/{uuid.uuid4()}>", False
    async with received(call, graph, base=graph) as upload:
        response = call.json(await upload.store(), 200 if existed else 201)
    if graph and not _names_a_graph(call):
        response.headers["Location"] = graph[1:-1]
    return response


async def _delete(call: Call) -> web.StreamResponse:
    graph = _graph(call)
    if not await _exists(call, graph):
        raise _absent(graph)
    return call.json(asdict(await _clear(call, graph)))


def _routes(path: str, naming: tuple[Parameter, ...]) -> list[Route]:
    sending = (*naming, *DOCUMENT_PARAMETERS)
    return [
        Route("GET", path, _get, Access.READ, "A graph's statements", naming, answers=answers.GRAPH_TYPES),
        Route("HEAD", path, _head, Access.READ, "Whether a graph has statements", naming, answers=()),
        Route("PUT", path, _put, Access.WRITE, "Replace a graph", sending, DOCUMENT_TYPES),
        Route("POST", path, _post, Access.WRITE, "Add to a graph", sending, DOCUMENT_TYPES),
        Route("DELETE", path, _delete, Access.WRITE, "Remove a graph's statements", naming),
    ]


ROUTES = [
    *_routes("/store", (Parameter("graph", "The graph's IRI"), Parameter("default", "The default graph"))),
    *_routes("/store/{name:.+}", (Parameter("name", "The graph is named by this whole URL"),)),
]
