"""/sparql: the SPARQL 1.1 Protocol, with its service description. It takes the Graph Store Protocol too."""

from __future__ import annotations

from aiohttp import web

from atlas.errors import BadInput, UnsupportedMedia
from atlas.rdf import formats
from atlas.server.api import answers
from atlas.server.api.bodies import TextLimit, decode, read_body, read_form
from atlas.server.api.call import HttpCall
from atlas.server.api.routes import graph_store
from atlas.server.api.routes.description import service_description
from atlas.server.api.routes.queries import QUERY_PARAMETERS, USING_PARAMETERS, run_query, run_update
from atlas.server.api.routing import FORM, IDEMPOTENCY_KEY, Access, Parameter, Route

_QUERY = "application/sparql-query"
_UPDATE = "application/sparql-update"


async def _get(call: HttpCall) -> web.StreamResponse:
    if "update" in call.options:
        raise BadInput("an update must be sent with POST")
    if "query" not in call.options and graph_store.names_a_graph(call):
        return await graph_store.read_graph(call)
    if "query" not in call.options:
        fetches = bool(call.node.settings.allow_fetch)
        return await call.answer(service_description(call.own_iri(), fetches))
    return await run_query(call, call.options.required("query"), "sparql")


async def _post(call: HttpCall) -> web.StreamResponse:
    media_type = call.request.content_type
    if media_type == _QUERY:
        return await run_query(call, await _direct(call, "query"), "sparql")
    if media_type == _UPDATE:
        call.require(Access.WRITE)
        return await run_update(call, await _direct(call, "update"), "sparql")
    if formats.by_media_type(media_type) and media_type != "text/plain":
        call.require(Access.WRITE)
        return await graph_store.add_to_graph(call)
    if media_type != FORM:
        raise UnsupportedMedia(
            f"Content-Type must be {_QUERY}, {_UPDATE}, {FORM} or a format of RDF; /query takes any"
        )
    # Which of the two it is shows only once it is read, and a mere reader gets the smaller allowance.
    small = TextLimit.of(call, "query")
    length = call.request.content_length
    is_small = length is not None and length <= small.size and "Content-Encoding" not in call.request.headers
    limit = small if is_small or not call.may(Access.WRITE) else TextLimit.of(call, "update")
    await read_form(call, await read_body(call, limit, escaped=True))
    if "update" not in call.options:
        return await run_query(call, call.options.required("query"), "sparql")
    if "query" in call.options:
        raise BadInput("the form has both a query and an update: send one")
    call.require(Access.WRITE)
    return await run_update(call, call.options.required("update"), "sparql")


async def _direct(call: HttpCall, kind: str) -> str:
    charset = call.request.charset
    if charset and charset.lower().startswith(("utf-16", "utf-32")):
        raise UnsupportedMedia(f"the SPARQL protocol wants UTF-8, not {charset}")
    return decode(await read_body(call, TextLimit.of(call, kind)), charset)


ROUTES = [
    Route(
        "GET",
        "/sparql",
        _get,
        Access.READ,
        "Run a SPARQL query; with none, give the graph that is named, or describe the service",
        parameters=(Parameter("query", "The text"), *QUERY_PARAMETERS),
        answers=answers.MEDIA_TYPES,
    ),
    Route(
        "POST",
        "/sparql",
        _post,
        Access.READ,
        "Run a SPARQL query or, for publishers, an update; or add a document to a graph",
        parameters=(*QUERY_PARAMETERS, *USING_PARAMETERS, IDEMPOTENCY_KEY),
        body=(_QUERY, _UPDATE, FORM, *answers.GRAPH_TYPES),
        answers=answers.MEDIA_TYPES,
    ),
    *(
        each
        for each in graph_store.graph_routes("/sparql", graph_store.NAMING)
        if each.method not in ("GET", "POST")
    ),
]
