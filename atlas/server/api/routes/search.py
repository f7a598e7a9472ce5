"""/search: the resources that best match some words."""

from __future__ import annotations

import json

from aiohttp import web

from atlas.explore.finding import find_resources
from atlas.rdf.writing.cells import json_term
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.suggest import chosen_graphs
from atlas.server.api.routing import AT, Access, Parameter, Route

_USUAL_LIMIT, _MAX_LIMIT = 20, 10_000


async def _search(call: HttpCall) -> web.StreamResponse:
    text, limit = call.options.required("q"), call.options.integer("limit", _USUAL_LIMIT, high=_MAX_LIMIT)
    async with call.working() as budget:
        found = await find_resources(call.node.engine.source(budget), text, limit, chosen_graphs(call))
    return call.json(
        {"items": [each._asdict() | {"term": json.loads(json_term(each.term))} for each in found]}
    )


ROUTES = [
    Route(
        "GET",
        "/search",
        _search,
        Access.READ,
        "The resources whose texts best match some words",
        (
            Parameter("q", 'Words, "phrases" and prefixes*, with AND, OR and NOT', required=True),
            Parameter("limit", f"{_USUAL_LIMIT} if absent, and at most {_MAX_LIMIT}", "integer"),
            Parameter("graph", "Read only these graphs", repeatable=True),
            AT,
        ),
    )
]
