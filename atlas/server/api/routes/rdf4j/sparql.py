"""Queries and updates as RDF4J runs them.

There the default graph is the union of all graphs, both to read and to remove from. A request that gives
`union-default-graph`, true or false, is run as /query or /update would run it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import polars as pl
from aiohttp import web

from atlas.algebra.update import Modify, Operation, Update
from atlas.errors import BadInput
from atlas.rdf.answers import Answer, Solutions, Statements
from atlas.server.api.call import HttpCall
from atlas.server.api.routes import queries
from atlas.server.api.routes.rdf4j.parameters import BASE, Contexts, graphs_in, translate
from atlas.server.api.routing import Parameter

_UNION = "union-default-graph"
_ALL = 10**17

QUERY_PARAMETERS = (
    Parameter("query", "The text, unless it is the body"),
    Parameter("queryLn", "The language; detected when absent"),
    BASE,
    Parameter("distinct", "Leave out repeated rows", "boolean"),
    Parameter("limit", "How many rows or statements at most", "integer"),
    Parameter("offset", "How many to skip", "integer"),
    *queries.QUERY_PARAMETERS,
)
UPDATE_PARAMETERS = (
    Parameter("update", "The text, unless it is the body"),
    Parameter("insert-graph-uri", "Where an update inserts statements that name no graph"),
    Parameter("remove-graph-uri", "Where it removes them; from every graph when absent", repeatable=True),
    *queries.USING_PARAMETERS,
)


async def query(call: HttpCall) -> web.StreamResponse:
    text, options = await queries.read_text(call, "query"), call.options
    translate(options)
    if not text:
        raise BadInput("the parameter query is missing")
    if _UNION not in options:
        options.put(_UNION, "true")
    cut = options.flag("distinct"), options.integer("offset", 0), options.integer("limit", _ALL)
    return await queries.run_query(
        call, text, adjust=None if cut == (False, 0, _ALL) else partial(_cut, *cut)
    )


async def update(call: HttpCall) -> dict[str, object]:
    text, options = await queries.read_text(call, "update"), call.options
    translate(options)
    into, out_of = graphs_in(options, "insert-graph-uri"), graphs_in(options, "remove-graph-uri")
    if len(into) > 1:
        raise BadInput("an update takes one insert-graph-uri")
    anywhere = _UNION not in options
    if anywhere:
        options.put(_UNION, "true")

    def placed(operation: Operation) -> Operation:
        return _placed(operation, into, out_of, anywhere)

    def adjust(update: Update) -> Update:
        return replace(update, operations=tuple(map(placed, update.operations)))

    return await queries.apply_update(call, text, adjust=adjust)


def _placed(operation: Operation, into: Contexts, out_of: Contexts, anywhere: bool) -> Operation:
    """The operation with graphs chosen for the templates that name none, unless WITH has chosen one."""
    if not isinstance(operation, Modify) or operation.graph:
        return operation
    if into:
        insert = tuple(replace(each, graph=each.graph or into[0]) for each in operation.insert)
        operation = replace(operation, insert=insert)
    if out_of:
        remove = (replace(each, graph=each.graph or graph) for each in operation.remove for graph in out_of)
        return replace(operation, remove=tuple(dict.fromkeys(remove)), remove_anywhere=False)
    return replace(operation, remove_anywhere=True) if anywhere else operation


def _cut(distinct: bool, offset: int, limit: int, answer: Answer) -> Answer:
    if isinstance(answer, bool):
        return answer
    frame = answer.frame if isinstance(answer, Statements) else pl.DataFrame(answer.columns)
    if isinstance(answer, Solutions) and not frame.width:
        return Solutions(
            {}, len(range(min(answer.length, 1) if distinct else answer.length)[offset:][:limit])
        )
    frame = frame.unique(maintain_order=True) if distinct else frame
    frame = frame.slice(min(offset, frame.height), min(limit, frame.height))
    return Statements(frame) if isinstance(answer, Statements) else Solutions(frame.to_dict(), frame.height)
