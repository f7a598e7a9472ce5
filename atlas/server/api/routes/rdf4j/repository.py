"""The routes of the repository, outside any held transaction. Each request is a transaction of its own."""

from __future__ import annotations

from aiohttp import web

from atlas.errors import BadInput
from atlas.rdf import formats
from atlas.rdf.answers import Solutions
from atlas.rdf.terms import XSD, Term, literal
from atlas.server.api import answers
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.graph_store import NAMING
from atlas.server.api.routes.publish import DOCUMENT_PARAMETERS, DOCUMENT_TYPES
from atlas.server.api.routes.rdf4j import sparql, statements
from atlas.server.api.routes.rdf4j.parameters import (
    BASE,
    CONTEXT,
    MATCHING,
    REPOSITORY,
    TEXT,
    Contexts,
    graphs_in,
    match,
    only_contexts,
    plain_text,
    translate,
)
from atlas.server.api.routes.rdf4j.statements import EVERY_STATEMENT
from atlas.server.api.routing import AT, FORM, IDEMPOTENCY_KEY, Access, Parameter, Route

_PROTOCOL_VERSION = 12
_UPDATE_TYPES = ("application/sparql-update", FORM)
TABLE_TYPES = tuple(format.media_type for format in formats.RESULT_FORMATS)


async def _protocol(call: HttpCall) -> web.StreamResponse:
    return plain_text(call, _PROTOCOL_VERSION)


async def _repositories(call: HttpCall) -> web.StreamResponse:
    def truth(value: bool) -> Term:
        return literal(str(value).lower(), XSD + "boolean")

    row = {
        "uri": call.own_iri().removesuffix("/repositories>") + f"{REPOSITORY}>",
        "id": literal("atlas"),
        "title": literal("Atlas"),
        "readable": truth(True),
        "writable": truth(call.may(Access.WRITE)),
    }
    return await call.answer(Solutions({name: [term] for name, term in row.items()}, 1))


async def _contexts(call: HttpCall) -> web.StreamResponse:
    async with call.working() as budget:
        source = call.node.engine.source(budget)
        names = (await source.terms(await source.graphs())).texts.sort()
    return await call.answer(Solutions({"contextID": names}, len(names)))


async def _size(call: HttpCall) -> web.StreamResponse:
    return plain_text(call, await statements.size(call, only_contexts(call.options)))


async def _get_statements(call: HttpCall) -> web.StreamResponse:
    return await statements.send(call, match(call.options), only_contexts(call.options))


async def _post_statements(call: HttpCall) -> web.StreamResponse:
    if call.request.content_type in _UPDATE_TYPES or "update" in call.options:
        await sparql.update(call)
        return web.Response(status=204)
    return await _store(call, only_contexts(call.options))


async def _put_statements(call: HttpCall) -> web.StreamResponse:
    return await _store(call, only_contexts(call.options))


async def _delete_statements(call: HttpCall) -> web.StreamResponse:
    await statements.remove(call, match(call.options), only_contexts(call.options))
    return web.Response(status=204)


async def _store(call: HttpCall, graphs: Contexts) -> web.StreamResponse:
    translate(call.options)
    await statements.add(call, graphs, replacing=call.request.method == "PUT")
    return web.Response(status=204)


def _graph(call: HttpCall) -> Contexts:
    if "name" in call.request.match_info:
        return (call.own_iri(),)
    graphs = graphs_in(call.options, "graph") + (None,) * ("default" in call.options)
    if len(graphs) != 1:
        raise BadInput("name one graph: with ?graph=IRI, with ?default, or by a path under rdf-graphs/")
    return graphs


async def _get_graph(call: HttpCall) -> web.StreamResponse:
    return await statements.send(call, EVERY_STATEMENT, _graph(call), with_graphs=False)


async def _store_graph(call: HttpCall) -> web.StreamResponse:
    return await _store(call, _graph(call))


async def _delete_graph(call: HttpCall) -> web.StreamResponse:
    await statements.remove(call, EVERY_STATEMENT, _graph(call))
    return web.Response(status=204)


def _graph_routes(path: str, naming: tuple[Parameter, ...]) -> list[Route]:
    sending, reading = (*naming, BASE, *DOCUMENT_PARAMETERS), (*naming, AT)
    return [
        Route("GET", path, _get_graph, Access.READ, "A graph's statements", reading, (), answers.GRAPH_TYPES),
        Route("PUT", path, _store_graph, Access.WRITE, "Replace a graph", sending, DOCUMENT_TYPES, ()),
        Route("POST", path, _store_graph, Access.WRITE, "Add to a graph", sending, DOCUMENT_TYPES, ()),
        Route("DELETE", path, _delete_graph, Access.WRITE, "Empty it", (*naming, IDEMPOTENCY_KEY), (), ()),
    ]


_STATEMENTS = f"{REPOSITORY}/statements"
_SENDING = (CONTEXT, BASE, *DOCUMENT_PARAMETERS)

ROUTES = [
    Route("GET", "/protocol", _protocol, Access.READ, "The version of RDF4J's protocol", answers=(TEXT,)),
    Route("GET", "/repositories", _repositories, Access.READ, "The one repository", answers=TABLE_TYPES),
    *(
        Route(
            method,
            REPOSITORY,
            sparql.query,
            Access.READ,
            "Run a query, whose default graph is the union of all graphs",
            sparql.QUERY_PARAMETERS,
            body,
            answers.MEDIA_TYPES,
        )
        for method, body in (("GET", ()), ("POST", ("application/sparql-query", FORM)))
    ),
    Route(
        "GET", f"{REPOSITORY}/contexts", _contexts, Access.READ, "The named graphs", (AT,), (), TABLE_TYPES
    ),
    Route("GET", f"{REPOSITORY}/size", _size, Access.READ, "Count statements", (CONTEXT, AT), (), (TEXT,)),
    Route(
        "GET",
        _STATEMENTS,
        _get_statements,
        Access.READ,
        "The statements that match",
        (*MATCHING, AT),
        answers=answers.GRAPH_TYPES,
    ),
    Route(
        "POST",
        _STATEMENTS,
        _post_statements,
        Access.WRITE,
        "Add a document's statements, or run an update",
        (*_SENDING, *sparql.UPDATE_PARAMETERS),
        (*DOCUMENT_TYPES, *_UPDATE_TYPES),
        (),
    ),
    Route(
        "PUT",
        _STATEMENTS,
        _put_statements,
        Access.WRITE,
        "Replace some graphs, or all, with a document",
        _SENDING,
        DOCUMENT_TYPES,
        (),
    ),
    Route(
        "DELETE",
        _STATEMENTS,
        _delete_statements,
        Access.WRITE,
        "Remove the statements that match",
        (*MATCHING, IDEMPOTENCY_KEY),
        answers=(),
    ),
    *_graph_routes(f"{REPOSITORY}/rdf-graphs/service", NAMING),
    *_graph_routes(
        f"{REPOSITORY}/rdf-graphs/{{name:.+}}", (Parameter("name", "The graph is named by this whole URL"),)
    ),
]
