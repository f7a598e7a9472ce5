"""/mashups, the saved MashQL queries; and /mashql, the language's schema and its translation."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

from aiohttp import web

from atlas.explore.mashups import Mashup, Mashups, graph_of
from atlas.languages import mashql
from atlas.rdf import formats
from atlas.rdf.answers import Statements
from atlas.server.api import answers
from atlas.server.api.bodies import TextLimit, decode, read_body
from atlas.server.api.call import HttpCall
from atlas.server.api.negotiation import best_match
from atlas.server.api.routes.sources import callers_sink, load_named_sources, refresh_sources
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, JSON, Access, Parameter, Route
from atlas.server.requests.database import QueryOptions

_SCHEMA_TYPE = "application/schema+json"
_OFFERS = tuple((media_type,) for media_type in (*answers.GRAPH_TYPES, JSON, formats.HTML.media_type))
_SPARQL_TYPE = "application/sparql-query"


def _mashups(call: HttpCall) -> Mashups:
    return Mashups(call.node.engine.source(call.budget), call.database.limits.max_nesting)


async def _save(call: HttpCall, name: str, text: str) -> dict[str, Any]:
    await load_named_sources(call, text, QueryOptions("mashql"))
    return _summary(await _mashups(call).save(name, text, await callers_sink(call)))


async def _text(call: HttpCall) -> str:
    return decode(await read_body(call, TextLimit.of(call, "query")), call.request.charset)


def _summary(mashup: Mashup) -> dict[str, Any]:
    return {
        "name": mashup.name,
        "graph": graph_of(mashup.name)[1:-1],
        "sources": [source[1:-1] for source in mashup.sources],
        "refreshed": mashup.refreshed,
        "statements": mashup.statements,
    }


async def _list(call: HttpCall) -> web.StreamResponse:
    async with call.working():
        return call.json({"items": list(map(_summary, (await _mashups(call).all()).values()))})


async def _get(call: HttpCall) -> web.StreamResponse:
    name = call.request.match_info["name"]
    async with call.working():
        mashup = await _mashups(call).get(name)
        if best_match(call.request.headers.get("Accept", ""), _OFFERS) == _OFFERS.index((JSON,)):
            return answers.whole(call.request, mashup.text.encode(), JSON)
        statements = await _mashups(call).statements(name)
    return await call.answer(Statements(statements))


async def _put(call: HttpCall) -> web.StreamResponse:
    name, text = call.request.match_info["name"], await _text(call)

    async def work() -> dict[str, Any]:
        existed = graph_of(name) in await _mashups(call).all()
        return {"summary": await _save(call, name, text), "existed": existed}

    async with call.working():
        outcome = await call.write(work, text)
    return call.json(outcome["summary"], 200 if outcome["existed"] else 201)


async def _refresh(call: HttpCall) -> web.StreamResponse:
    async def work() -> dict[str, Any]:
        mashup = await _mashups(call).get(call.request.match_info["name"])
        await refresh_sources(call, mashup.sources)
        return await _save(call, mashup.name, mashup.text)

    async with call.working():
        return call.json(await call.write(work))


async def _delete(call: HttpCall) -> web.StreamResponse:
    async def work() -> None:
        await _mashups(call).delete(call.request.match_info["name"], await callers_sink(call))

    async with call.working():
        await call.write(work)
    return web.Response(status=204)


async def _schema(call: HttpCall) -> web.StreamResponse:
    return answers.whole(call.request, files(mashql).joinpath("schema.json").read_bytes(), _SCHEMA_TYPE)


async def _translate(call: HttpCall) -> web.StreamResponse:
    text, max_nesting = await _text(call), call.database.limits.max_nesting
    async with call.working() as budget:
        sparql = await budget.run(lambda: mashql.to_sparql(mashql.read(text, max_nesting)), len(text))
    return answers.whole(call.request, sparql.encode(), f"{_SPARQL_TYPE}; charset=utf-8")


_ONE, _NAME = "/mashups/{name}", (Parameter("name", "The saved query's name"),)
_CHANGING = (*_NAME, IDEMPOTENCY_KEY)

ROUTES = [
    Route("GET", "/mashups", _list, Access.READ, "List the saved MashQL queries", (AT,)),
    Route(
        "GET",
        _ONE,
        _get,
        Access.READ,
        "A saved query's statements; as JSON, the query",
        (*_NAME, AT),
        answers=(*answers.GRAPH_TYPES, JSON, formats.HTML.media_type),
    ),
    Route("PUT", _ONE, _put, Access.WRITE, "Save a MashQL query and its result", _CHANGING, (JSON,)),
    Route("POST", _ONE, _refresh, Access.WRITE, "Fetch a saved query's sources, and run it again", _CHANGING),
    Route(
        "DELETE", _ONE, _delete, Access.WRITE, "Remove a saved query and its result", _CHANGING, answers=()
    ),
    Route(
        "GET", "/mashql/schema.json", _schema, Access.READ, "MashQL's JSON Schema", answers=(_SCHEMA_TYPE,)
    ),
    Route(
        "POST",
        "/mashql/sparql",
        _translate,
        Access.READ,
        "Translate a MashQL query",
        (),
        (JSON,),
        (_SPARQL_TYPE,),
    ),
]
