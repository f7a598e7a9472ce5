"""/suggest: what exists at the end of a path, for someone who does not know the schema."""

from __future__ import annotations

import json
from typing import Any, cast

from aiohttp import web

from atlas.errors import BadInput, LimitExceeded
from atlas.explore.signatures import Signatures
from atlas.explore.suggestions import ORDERS, ListOptions, Suggester
from atlas.explore.walks import SuggestionQuery, WalkStep
from atlas.rdf.columns import DEFAULT_GRAPH
from atlas.rdf.terms import term_id
from atlas.rdf.writing.cells import json_term
from atlas.server.api.call import HttpCall
from atlas.server.api.options import as_iri
from atlas.server.api.routing import AT, Access, Parameter, Route
from atlas.server.parts import NodeParts
from atlas.server.requests.datasets import RDFLIB_DEFAULT

_SUGGESTER = web.AppKey("suggester", Suggester)
_LISTS = ("types", "subjects", "properties", "objects")
_MAX_LIMIT = 10_000


def install(app: web.Application, node: NodeParts) -> None:
    signatures = Signatures(node.engine.source, node.settings.limits.max_query_memory)
    app[_SUGGESTER] = Suggester(signatures)
    app.on_shutdown.append(lambda _: signatures.close())


def _step(text: str) -> WalkStep:
    forward = text.removeprefix("^")
    properties = () if forward == "*" else tuple(as_iri("path", each) for each in forward.split("|"))
    return WalkStep(properties, reverse=forward != text)


def chosen_graphs(call: HttpCall) -> frozenset[int] | None:
    graphs = call.options.iris("graph")
    return frozenset(DEFAULT_GRAPH if graph == RDFLIB_DEFAULT else term_id(graph) for graph in graphs) or None


def _question(call: HttpCall) -> SuggestionQuery:
    given, max_steps = call.options, call.database.limits.max_nesting
    given.required("what")
    query = SuggestionQuery(
        cast(Any, given.choice("what", _LISTS)),
        given.iris("type"),
        given.iris("subject"),
        tuple(map(_step, filter(None, given.all("path")))),
        given.flag("reverse"),
        chosen_graphs(call),
    )
    if query.types and query.subjects:
        raise BadInput("start from type= or from subject=, not from both")
    if query.reverse and query.what != "properties":
        raise BadInput("reverse=true is for what=properties; put ^ before a step of the path to reverse that")
    if len(query.path) > max_steps:
        raise LimitExceeded(f"the path has {len(query.path)} steps: --max-nesting is {max_steps}")
    return query


async def _suggest(call: HttpCall) -> web.StreamResponse:
    given, query = call.options, _question(call)
    view = ListOptions(
        given.text("search") or "",
        given.choice("order", ORDERS),
        given.integer("limit", 50, high=_MAX_LIMIT),
        given.integer("offset", 0),
    )
    async with call.working() as budget:
        page = await call.request.app[_SUGGESTER].suggest(call.node.engine.source(budget), query, view)
    items = [
        {"term": json.loads(json_term(term)), "label": label, "count": count}
        for term, label, count in page.items
    ]
    return call.json(
        {"items": items, "total": page.total, "from": "signature" if page.from_signature else "data"}
    )


ROUTES = [
    Route(
        "GET",
        "/suggest",
        _suggest,
        Access.READ,
        "List what exists at the end of a path",
        parameters=(
            Parameter("what", "The kind of list", choices=_LISTS, required=True),
            Parameter("type", "Start from the instances of these types", repeatable=True),
            Parameter("subject", "Start from these resources", repeatable=True),
            Parameter(
                "path",
                "A step: an IRI, several joined by |, or * for any; ^ in front reverses it",
                repeatable=True,
            ),
            Parameter("reverse", "List the properties that point at the path's end", "boolean"),
            Parameter("graph", "Read only these graphs", repeatable=True),
            Parameter("search", "Text that a label or name must contain, ignoring case"),
            Parameter("order", "By count, or by label", choices=ORDERS),
            Parameter("limit", f"50 if absent, and at most {_MAX_LIMIT}", "integer"),
            Parameter("offset", "How many items to skip", "integer"),
            AT,
        ),
    )
]
