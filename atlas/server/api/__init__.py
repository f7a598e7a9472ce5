"""A node's HTTP interface. Each module lists its `ROUTES`, and may have an `install(app, node)`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from aiohttp import web

from atlas.server.api.call import API_STATE
from atlas.server.api.routes import (
    backup,
    console,
    graph_store,
    mashups,
    openapi,
    operation,
    paths,
    protocol,
    publish,
    queries,
    rdf4j,
    sources,
    subscribe,
    suggest,
)
from atlas.server.api.routing import Access
from atlas.server.api.state import ApiState

if TYPE_CHECKING:
    from atlas.server.node import Node

_MODULES = (
    queries,
    publish,
    protocol,
    graph_store,
    rdf4j,
    operation,
    backup,
    paths,
    subscribe,
    suggest,
    mashups,
    sources,
    openapi,
    console,
)


def install(app: web.Application, node: Node) -> None:
    routes = [route for module in _MODULES for route in module.ROUTES]
    # Load balancers and link checkers probe with HEAD.
    routes += [replace(route, method="HEAD", answers=()) for route in routes if route.access is Access.PUBLIC]
    app[API_STATE] = service = ApiState(node, routes)
    for module in _MODULES:
        if hasattr(module, "install"):
            module.install(app, node)
    service.attach(app)
