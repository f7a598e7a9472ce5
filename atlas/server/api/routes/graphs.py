"""/graphs: each graph, and how many statements it has."""

from __future__ import annotations

from aiohttp import web

from atlas.engine.lexicon import Lexicon
from atlas.explore.graph_sizes import GraphSizes
from atlas.rdf.terms import Term, is_iri
from atlas.server.api.call import HttpCall
from atlas.server.api.routing import AT, Access, Parameter, Route
from atlas.server.parts import NodeParts

GRAPH_SIZES = web.AppKey("graph_sizes", GraphSizes)

_BYTES_AN_ITEM = 400


def install(app: web.Application, node: NodeParts) -> None:
    app[GRAPH_SIZES] = sizes = GraphSizes(node.engine)
    app.on_shutdown.append(lambda _: sizes.close())


def _name(graph: Term | None) -> str | None:
    return graph[1:-1] if graph and is_iri(graph) else graph


async def _graphs(call: HttpCall) -> web.StreamResponse:
    async with call.working() as budget:
        graphs, sizes = await call.request.app[GRAPH_SIZES].by_graph(budget)
        listed = graphs[: call.options.integer("limit", len(graphs))]
        budget.check_memory(len(listed) * _BYTES_AN_ITEM, f"a list of {len(listed):,} graphs")
        names = (await Lexicon(call.node.engine.source(budget)).texts(listed)).to_list()

        def reply() -> web.Response:
            pairs = zip(names, sizes.tolist(), strict=False)
            items = [{"graph": _name(name), "statements": size} for name, size in pairs]
            return call.json({"items": items, "total": len(graphs), "statements": int(sizes.sum())})

        return await budget.run(reply, len(listed))


ROUTES = [
    Route(
        "GET",
        "/graphs",
        _graphs,
        Access.READ,
        "Each graph and its number of statements, the largest first",
        (Parameter("limit", "List only so many", "integer"), AT),
    )
]
