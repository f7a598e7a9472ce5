"""Reading, counting, adding and removing statements by a match and by their graphs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl
from aiohttp import web

from atlas.algebra import query as q
from atlas.algebra.query import ANY_STATEMENT
from atlas.engine.source import DEFAULT_SCOPE, Scope, Sink
from atlas.rdf.answers import Solutions, Statements
from atlas.rdf.columns import ANY_GRAPH, DEFAULT_GRAPH, Quads, Terms, as_ids
from atlas.rdf.terms import Term, term_id
from atlas.server.api.call import HttpCall
from atlas.server.api.routes.publish import received
from atlas.server.api.routes.rdf4j.parameters import DEFAULT_GRAPH_NAMES, Contexts, Match
from atlas.server.api.routes.sources import callers_sink
from atlas.server.requests.database import INFERENCE, QueryOptions

EVERY_STATEMENT: Match = (None, None, None)

# In a document of statements to remove, this matches any term.
_WILDCARD = term_id("<http://www.openrdf.org/schema/sesame#wildcard>")
_DEFAULT_GRAPH_IDS = as_ids(map(term_id, DEFAULT_GRAPH_NAMES))


async def send(
    call: HttpCall, match: Match, contexts: Contexts, *, with_graphs: bool = True
) -> web.StreamResponse:
    async with call.working():
        frame = await _matching(call, match, contexts, call.options.choice("inference", INFERENCE))
    return await call.answer(Statements(frame if with_graphs else frame.drop("g")))


async def size(call: HttpCall, contexts: Contexts) -> int:
    scopes = [Scope(frozenset({_graph_id(graph)})) for graph in contexts] or [DEFAULT_SCOPE, Scope(None, "g")]
    async with call.working() as budget:
        source = call.node.engine.source(budget)
        return sum([int((await source.count(ANY_STATEMENT, scope))[1].sum()) for scope in scopes])


async def add(call: HttpCall, contexts: Contexts, *, replacing: bool = False) -> dict[str, Any]:
    """Store the request's document. Any contexts take the place of the graphs that it names."""
    async with received(call, None) as upload:

        async def work() -> dict[str, Any]:
            sink = await callers_sink(call)

            async def insert(batch: Quads) -> None:
                for placed in _placed(batch, contexts, DEFAULT_GRAPH):
                    await sink.change(insert=placed)

            if replacing:
                await _remove(call, sink, EVERY_STATEMENT, contexts)
            return await upload.read(insert)

        return await call.write(work, upload.fingerprint)


async def remove(call: HttpCall, match: Match, contexts: Contexts) -> None:
    async def work() -> None:
        await _remove(call, await callers_sink(call), match, contexts)

    if match == EVERY_STATEMENT and "timeout" not in call.options:
        call.take_time()
    async with call.working():
        await call.write(work)


async def remove_listed(call: HttpCall, contexts: Contexts) -> dict[str, Any]:
    """Remove the statements of the request's document. Those that name no graph go from every graph."""
    call.options.put("keep-labels", "true")
    async with received(call, None) as upload:

        async def work() -> dict[str, Any]:
            sink = await callers_sink(call)

            async def take(batch: Quads) -> None:
                for placed in _placed(batch, contexts, ANY_GRAPH):
                    await sink.change(remove=placed)
                    for match, graphs in _wildcard_matches(placed):
                        await _remove(call, sink, match, graphs)

            return await upload.read(take)

        return await call.write(work, upload.fingerprint)


async def _matching(
    call: HttpCall, match: Match, contexts: Contexts, inference: str = "none"
) -> pl.DataFrame:
    """Columns s, p, o and g, which is null in the default graph."""
    given = dict(zip("spo", match, strict=True))
    pattern = q.Conjunction((q.Pattern(*(term or q.Var(name) for name, term in given.items())),))
    arms: list[q.Operator] = [
        q.Extend(q.Graph(graph, pattern), "g", graph) if graph else pattern for graph in contexts
    ] or [pattern, q.Graph(q.Var("g"), pattern)]
    wanted = q.Select((*(name for name, term in given.items() if term is None), "g"))
    query = q.Query(wanted, q.Union(tuple(arms)) if len(arms) > 1 else arms[0])
    found = cast(
        Solutions, await call.database.evaluate(query, QueryOptions(inference=inference), call.budget)
    )
    constants = [pl.lit(term, pl.String).alias(name) for name, term in given.items() if term]
    return pl.DataFrame(found.columns).with_columns(constants).select(*"spog")


async def _remove(call: HttpCall, sink: Sink, match: Match, contexts: Contexts) -> None:
    if match == EVERY_STATEMENT:
        for graphs in [graph or "DEFAULT" for graph in contexts] or ["ALL"]:
            await sink.clear(graphs)
    elif (frame := await _matching(call, match, contexts)).height:
        await sink.change(remove=await call.budget.run(partial(Quads.from_frame, frame), frame.height))


def _placed(batch: Quads, contexts: Contexts, unnamed: int) -> Iterator[Quads]:
    """The batch in each of the contexts. With none, statements that name no graph get the id `unnamed`."""
    if not contexts:
        graphs = batch.g.copy()
        graphs[batch.g == DEFAULT_GRAPH] = unnamed
        graphs[np.isin(batch.g, _DEFAULT_GRAPH_IDS)] = DEFAULT_GRAPH
        yield Quads(batch.s, batch.p, batch.o, graphs, batch.terms)
    for graph in contexts:
        terms = Terms.merge([batch.terms, Terms.of([graph])]) if graph else batch.terms
        yield Quads(batch.s, batch.p, batch.o, np.full(len(batch), _graph_id(graph), np.uint64), terms)


def _wildcard_matches(batch: Quads) -> Iterator[tuple[Match, Contexts]]:
    def term(identifier: int) -> Term | None:
        is_open = identifier in (_WILDCARD, DEFAULT_GRAPH)
        return None if is_open else batch.terms.listed(as_ids([identifier]))[0]

    for row in np.flatnonzero((batch.s == _WILDCARD) | (batch.p == _WILDCARD) | (batch.o == _WILDCARD)):
        s, p, o, g = (int(column[row]) for column in (batch.s, batch.p, batch.o, batch.g))
        yield (term(s), term(p), term(o)), () if g in (ANY_GRAPH, _WILDCARD) else (term(g),)


def _graph_id(graph: Term | None) -> int:
    return term_id(graph) if graph else DEFAULT_GRAPH
