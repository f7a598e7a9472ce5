"""A node's HTTP interface, on aiohttp.

Each module in `routes/` lists its `ROUTES`. `dispatch.py` wraps each handler in the access checks and the
error handling, and gives it an `HttpCall` (`call.py`), which has the request's options, budget and ways to
answer.

Invariant: every route states who may use it, and the OpenAPI description is made from the same list. Start
reading at `routes/queries.py`.
"""

from __future__ import annotations

from dataclasses import replace

from aiohttp import web

from atlas.server.api.dispatch import Dispatcher
from atlas.server.api.routes import (
    backup,
    console,
    graph_store,
    graphs,
    mashups,
    openapi,
    operation,
    paths,
    protocol,
    publish,
    queries,
    rdf4j,
    reasoning,
    search,
    shacl,
    sources,
    subscribe,
    suggest,
)
from atlas.server.api.routing import Access
from atlas.server.api.state import API_STATE, ApiState
from atlas.server.parts import NodeParts

_MODULES = (
    queries,
    publish,
    protocol,
    graph_store,
    graphs,
    rdf4j,
    operation,
    backup,
    paths,
    subscribe,
    search,
    reasoning,
    shacl,
    suggest,
    mashups,
    sources,
    openapi,
    console,
)


def install(app: web.Application, node: NodeParts) -> None:
    routes = [route for module in _MODULES for route in module.ROUTES]
    # Load balancers and link checkers probe with HEAD.
    routes += [replace(route, method="HEAD", answers=()) for route in routes if route.access is Access.PUBLIC]
    app[API_STATE] = state = ApiState(node)
    app[openapi.ALL_ROUTES] = routes
    app.on_cleanup.append(state.close)
    for module in _MODULES:
        if hasattr(module, "install"):
            module.install(app, node)
    Dispatcher(state).attach(app, routes)
