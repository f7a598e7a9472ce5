"""SERVICE. The values known so far go with the request, since a public endpoint will not send everything."""

from __future__ import annotations

import secrets

import numpy as np
import polars as pl

from atlas.algebra.query import Service, Var
from atlas.engine.fetch import allowed
from atlas.engine.operators.compatible import bind
from atlas.engine.operators.demand import Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import UNIT, Rows
from atlas.errors import BadInput, BadQuery, Forbidden
from atlas.rdf.answers import Solutions
from atlas.rdf.columns import distinct
from atlas.rdf.terms import TRIPLE_OPENING, Term, map_blanks

_ROWS_A_REQUEST, _MAX_ROWS_SENT = 500, 10_000


async def service(run: Evaluation, operator: Service, demand: Demand) -> Rows:
    queries = await _queries(run, operator, demand.known(operator.certain))
    if not isinstance(operator.endpoint, Var):
        return await _call(run, operator, operator.endpoint, queries)
    name = operator.endpoint.name
    known = demand.known((name,))
    if known is None:
        if operator.silent:
            return UNIT
        raise BadQuery(f"SERVICE ?{name} needs ?{name} to be bound by the patterns before it")
    parts = [Rows.empty()]
    for endpoint in await run.lexicon.texts(distinct(known[name])):
        rows = await _call(run, operator, endpoint, queries)
        parts.append(bind(rows, name, np.full(len(rows), run.lexicon.add(endpoint), np.uint64)))
    return Rows.concat(parts)


async def _queries(run: Evaluation, operator: Service, known: Rows | None) -> list[str]:
    if known is not None:
        known = await run.budget.run(known.distinct, len(known))
    if known is None or len(known) > _MAX_ROWS_SENT:
        return [f"{operator.prologue}SELECT * WHERE {operator.pattern}"]
    header = " ".join(f"?{name}" for name in known.columns)
    columns = [await run.lexicon.texts(column) for column in known.columns.values()]
    # Our blank nodes can match nothing there.
    rows = [f"({' '.join(row)})" for row in zip(*columns, strict=True) if not any(map(_has_blank, row))]
    tables = (" ".join(rows[at : at + _ROWS_A_REQUEST]) for at in range(0, len(rows), _ROWS_A_REQUEST))
    return [
        f"{operator.prologue}SELECT * WHERE {{ VALUES ({header}) {{ {table} }} {operator.pattern} }}"
        for table in tables
    ]


def _has_blank(term: Term) -> bool:
    return map_blanks(term, lambda _: "") != term


async def _call(run: Evaluation, operator: Service, endpoint: Term, queries: list[str]) -> Rows:
    parts = [Rows.empty()]
    try:
        fetch = allowed(run.fetch, endpoint)
        for query in queries:
            parts.append(await _encode(run, await fetch.select(endpoint, query, run.budget), operator))
    except (BadInput, Forbidden):
        if operator.silent:
            return UNIT
        raise
    return Rows.concat(parts)


async def _encode(run: Evaluation, solutions: Solutions, operator: Service) -> Rows:
    # Another endpoint's blank nodes are not ours, whatever their labels.
    prefix = f"_:s{secrets.token_hex(8)}"

    def relabelled(terms: pl.Series) -> pl.Series:
        if len(places := terms.str.starts_with(TRIPLE_OPENING).arg_true()):
            triples = [map_blanks(each, lambda node: prefix + node[2:]) for each in terms.gather(places)]
            terms = terms.clone().scatter(places, triples)
        return terms.str.replace("^_:", prefix)

    columns = {
        name: await run.context.ids(relabelled(solutions.columns[name]))
        for name in operator.variables
        if name in solutions.columns
    }
    return Rows(columns, solutions.length)
