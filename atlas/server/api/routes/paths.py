"""/paths, which finds how two resources are related, and /neighbours, which lists what touches one."""

from __future__ import annotations

import json
import string
from functools import partial
from urllib.parse import quote

import polars as pl
from aiohttp import web

from atlas.errors import BadInput
from atlas.limits import KB
from atlas.paths.search.query import LAYERS, MAX_LENGTH, PathQuery
from atlas.paths.search.result import Listing, PathResult, as_text
from atlas.paths.service import ALGORITHMS, PathService
from atlas.rdf import formats
from atlas.rdf.answers import Solutions, Statements
from atlas.rdf.columns import DEFAULT_GRAPH
from atlas.rdf.terms import Term, term_id
from atlas.rdf.writing import write
from atlas.server.api import answers
from atlas.server.api.call import HttpCall
from atlas.server.api.negotiation import best_match
from atlas.server.api.options import Options, as_iri
from atlas.server.api.routing import AT, JSON, Access, Parameter, Route
from atlas.server.parts import NodeParts
from atlas.server.requests.datasets import RDFLIB_DEFAULT

FINDER: web.AppKey[PathService] = web.AppKey("finder")

_LIMIT = 1000
_MAX_IN_HEADER = 32
# An answer is held back up to this size, so that a search which fails early fails with a status.
_HELD_BYTES = 256 * KB
_OFFERS = ((JSON,), *((each.media_type, *each.other_media_types) for each in formats.GRAPH_FORMATS))


def install(app: web.Application, node: NodeParts) -> None:
    finder = app[FINDER] = PathService(node.engine, node.settings.data / "paths", node.settings.limits)
    app.on_shutdown.append(lambda _: finder.stop())


async def _paths(call: HttpCall) -> web.StreamResponse:
    options, finder = call.options, call.request.app[FINDER]
    start, end = (_resource(name, options.required(name)) for name in ("from", "to"))
    query = PathQuery(
        term_id(start),
        term_id(end),
        options.integer("max_length", 4, 1, MAX_LENGTH),
        options.flag("directed"),
        frozenset(map(term_id, options.iris("include"))) or None,
        frozenset(map(term_id, options.iris("exclude"))),
        _graphs(options),
        options.choice("layer", ("", *LAYERS)) or None,
    )
    algorithm, limit = options.choice("algorithm", ALGORITHMS), options.integer("limit", _LIMIT)
    counting, explaining = options.flag("count"), options.flag("explain")
    offer = None if counting or explaining else best_match(call.request.headers.get("Accept", ""), _OFFERS)
    async with call.working() as budget:
        for resource in (start, end):
            await finder.require(resource, query.graphs, budget)
        finding = await finder.find(query, algorithm, budget, explaining)
        if not offer:
            return await _send_paths(call, finding, None if counting else limit, explaining)
        subgraph = Statements(await finding.subgraph(limit if options.text("limit") else None))
        format = formats.GRAPH_FORMATS[offer - 1]
        body = await budget.run(lambda: b"".join(write(subgraph, format)), subgraph.frame.height)
        unfollowed = await finding.left_out()
    headers = {"Atlas-Path-Count": str(finding.count), "Atlas-Complete": json.dumps(finding.complete)}
    if unfollowed:
        headers["Atlas-Left-Out"] = " ".join(
            quote(each, string.punctuation) for each in unfollowed[:_MAX_IN_HEADER]
        )
    return web.Response(body=body, content_type=format.media_type, charset="utf-8", headers=headers)


async def _send_paths(
    call: HttpCall, finding: PathResult, limit: int | None, explaining: bool
) -> web.StreamResponse:
    """JSON with a path on each line. With no `limit` the paths are only counted."""
    held, separator, response = bytearray(b'{"paths": ['), b"\n", None
    if limit is None:
        await finding.count_all()
    else:
        async for listing in finding.listings(limit):
            held += separator + await call.budget.run(partial(_lines, listing), listing.paths.size)
            separator = b",\n"
            if response or len(held) > _HELD_BYTES:
                response = response or await call.stream(JSON)
                await response.write(bytes(held))
                held.clear()
    summary: dict[str, object] = {"count": finding.count, "complete": finding.complete}
    if (unfollowed := await finding.left_out()) is not None:
        summary["left_out"] = unfollowed
    if explaining:
        summary["explain"] = await finding.explain()
    held += b"\n], " + json.dumps(summary).encode()[1:] + b"\n"
    if response is None:
        return answers.whole(call.request, bytes(held), JSON)
    await response.write(bytes(held))
    return response


def _lines(listing: Listing) -> bytes:
    plain = pl.struct(pl.all().str.strip_prefix("<").str.strip_suffix(">"))
    statements = listing.statements.select(plain.struct.json_encode()).to_series()
    steps = pl.DataFrame(
        {str(step): statements.gather(places) for step, places in enumerate(listing.paths.T)}
    )
    lines = steps.select(pl.concat_str(pl.all(), separator=",").str.join("],\n["))
    return f"[{lines.item()}]".encode()


async def _neighbours(call: HttpCall) -> web.StreamResponse:
    options, finder = call.options, call.request.app[FINDER]
    named, predicate, graphs = options.text("resource"), options.iri("property"), _graphs(options)
    if not named and not predicate:
        raise BadInput("give the parameter resource, or property, or both")
    resource = _resource("resource", named) if named else None
    async with call.working() as budget:
        if resource:
            await finder.require(resource, graphs, budget)
        edges = await finder.neighbours(resource, predicate, graphs, budget)
        statements = await as_text(edges, call.node.engine.source(budget))
    return await call.answer(Solutions(statements.to_dict(), statements.height))


def _resource(name: str, value: str) -> Term:
    """An IRI, or a blank node by the label that an answer gave it."""
    return value if value.startswith("_:") else as_iri(name, value)


def _graphs(options: Options) -> frozenset[int] | None:
    graphs = options.iris("graph")
    return frozenset(DEFAULT_GRAPH if graph == RDFLIB_DEFAULT else term_id(graph) for graph in graphs) or None


_SHARED = (
    AT,
    Parameter("graph", "Read only these graphs", repeatable=True),
    Parameter("timeout", "Seconds, at most the node's --max-query-seconds", "number"),
)

ROUTES = [
    Route(
        "GET",
        "/paths",
        _paths,
        Access.READ,
        "The simple paths between two resources, shortest first; as RDF, the subgraph that they make",
        parameters=(
            Parameter("from", "An IRI", required=True),
            Parameter("to", "An IRI", required=True),
            Parameter("max_length", f"In statements: 4 unless given, at most {MAX_LENGTH}", "integer"),
            Parameter("limit", f"How many paths: {_LIMIT} unless given, or all for a subgraph", "integer"),
            Parameter("count", "Count all the paths, and list none", "boolean"),
            Parameter("algorithm", "How to search", choices=ALGORITHMS),
            Parameter("directed", "Follow statements only from subject to object", "boolean"),
            Parameter(
                "layer", "Never step through a class; only through the schema; or anywhere", choices=LAYERS
            ),
            Parameter("include", "Follow only these predicates, which may be the schema's", repeatable=True),
            Parameter("exclude", "Never follow these predicates", repeatable=True),
            Parameter("explain", "Add a report of how the search ran", "boolean"),
            *_SHARED,
        ),
        answers=(JSON, *answers.GRAPH_TYPES),
    ),
    Route(
        "GET",
        "/neighbours",
        _neighbours,
        Access.READ,
        "The statements around a resource, or with a property, from this node's path image",
        parameters=(
            Parameter("resource", "The IRI that is their subject or object"),
            Parameter("property", "The IRI that is their predicate"),
            *_SHARED,
        ),
        answers=tuple(format.media_type for format in formats.RESULT_FORMATS),
    ),
]
