"""/shacl, which validates, and /shapes, which every commit must satisfy."""

from __future__ import annotations

from aiohttp import web

from atlas.algebra.query import UNION_DATASET
from atlas.engine.operators import begin
from atlas.errors import BadDocument, NotFound
from atlas.limits import INLINE_ROWS
from atlas.rdf import formats
from atlas.rdf.answers import Statements
from atlas.rdf.columns import Quads
from atlas.rdf.terms import Statement
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.publish import DOCUMENT_TYPES, Upload, received
from atlas.server.api.routing import AT, IDEMPOTENCY_KEY, Access, Parameter, Route
from atlas.server.requests.datasets import GraphChoice
from atlas.shacl.data import DataGraph
from atlas.shacl.graph import ShapesGraph, is_of_shacl, sh
from atlas.shacl.installed import validate
from atlas.shacl.reading import read_shapes
from atlas.shacl.report import ValidationReport
from atlas.shacl.shapes import Shape

_BYTES_A_STATEMENT = 600
_GRAPH_TYPES = tuple(format.media_type for format in formats.GRAPH_FORMATS)
_BASE = Parameter("base", "The IRI that relative IRIs resolve against")


async def _shapes_in(upload: Upload) -> tuple[ShapesGraph, list[Shape]]:
    call, statements = upload.call, list[Statement]()
    budget = call.budget

    async def take(batch: Quads) -> None:
        budget.check_memory((len(statements) + len(batch)) * _BYTES_A_STATEMENT, "the shapes graph")
        columns = await budget.run(
            lambda: [batch.terms.lookup(ids).to_list() for ids in (batch.s, batch.p, batch.o)], len(batch)
        )
        statements.extend(zip(*columns, strict=True))

    def read() -> tuple[ShapesGraph, list[Shape]]:
        graph = ShapesGraph(statements)
        return graph, read_shapes(graph, budget, call.database.limits.max_nesting)

    await upload.read(take)
    graph, shapes = await budget.run(read, INLINE_ROWS)
    if not any(is_of_shacl(p) or is_of_shacl(o) for _, p, o in graph.statements):
        raise BadDocument("the document has no SHACL in it: send the shapes, and publish the data beforehand")
    return graph, shapes


async def _validate(call: HttpCall) -> web.StreamResponse:
    call.options.choice("inference", ("none",))
    async with received(call, None) as upload:
        _, shapes = await _shapes_in(upload)
    call.finish()  # reading a document has no deadline, but validating has a query's
    dataset = GraphChoice(only=call.options.iris("graph")).dataset(UNION_DATASET)

    async def work() -> Statements:
        data = DataGraph(begin(call.node.engine.source(budget), dataset))
        await data.run.source.version()
        report = await ValidationReport.of(await validate(shapes, data), data.run.lexicon, budget)
        return Statements(listed=await budget.run(report.statements, 10 * report.total))

    async with call.working() as budget:
        call.announce("query", f"SHACL validation by {len(shapes):,} shapes")
        report = await budget.patiently(work)
    return await call.answer(report, f"PREFIX sh: {sh('')}")


async def _install(call: HttpCall) -> web.StreamResponse:
    async with received(call, None) as upload:
        graph, shapes = await _shapes_in(upload)
        await call.budget.run(graph.check_spelling, INLINE_ROWS)
        await call.write(
            lambda: call.database.shapes.replace(graph.statements, call.budget), upload.fingerprint
        )
    return call.json({"shapes": len(shapes)})


async def _installed(call: HttpCall) -> web.StreamResponse:
    async with call.working() as budget:
        if not (statements := await call.database.shapes.statements(call.node.engine.source(budget))):
            raise NotFound("no shapes are installed")
    return await call.answer(Statements(listed=statements), f"PREFIX sh: {sh('')}")


async def _remove(call: HttpCall) -> web.StreamResponse:
    async with call.working() as budget:
        await call.write(lambda: call.database.shapes.replace((), budget))
    return call.json({"shapes": 0})


ROUTES = [
    Route(
        "POST",
        "/shacl",
        _validate,
        Access.READ,
        "Validate the data against the shapes in the body, and give SHACL's report",
        (Parameter("graph", "Validate only these graphs, merged", repeatable=True), _BASE, AT),
        DOCUMENT_TYPES,
        _GRAPH_TYPES,
    ),
    Route(
        "GET", "/shapes", _installed, Access.READ, "The shapes that are installed", (AT,), (), _GRAPH_TYPES
    ),
    Route(
        "PUT",
        "/shapes",
        _install,
        Access.OPERATE,
        "Install shapes that every commit must satisfy, in place of any others",
        (_BASE, IDEMPOTENCY_KEY),
        DOCUMENT_TYPES,
    ),
    Route("DELETE", "/shapes", _remove, Access.OPERATE, "Remove the installed shapes", (IDEMPOTENCY_KEY,)),
]
