"""Operators that make rows: conjunctions, VALUES and SERVICE; and GRAPH, which says where they read."""

from __future__ import annotations

import secrets

import numpy as np
import polars as pl

from atlas.algebra.analysis import all_of
from atlas.algebra.query import Conjunction, Filter, Graph, Pattern, Service, Values, Var
from atlas.engine.fetch import allowed
from atlas.engine.operators.compatible import bind
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import UNIT, Rows
from atlas.engine.source import Scope
from atlas.errors import BadInput, BadQuery, Forbidden
from atlas.rdf.columns import UNBOUND, Ids, as_ids, distinct
from atlas.rdf.terms import Term

ANY_STATEMENT = Conjunction((Pattern(Var("s"), Var("p"), Var("o")),))


async def conjunction(run: Evaluation, operator: Conjunction, demand: Demand) -> Rows:
    if not operator.patterns:
        if operator.constraints:
            return await run.evaluate(Filter(Conjunction(), all_of(operator.constraints)), demand)
        return UNIT
    names = (*operator.variables, GRAPH) if demand.scope.variable else operator.variables
    keep = [name for name in names if demand.wants(name)]
    seed = demand.known(names)
    if demand.scope.graphs == frozenset() or demand.limit == 0 or (seed is not None and not len(seed)):
        return Rows.empty(keep)
    return await run.source.match(
        operator, demand.scope, seed=seed, keep=keep, distinct=demand.distinct, limit=demand.limit
    )


async def values(run: Evaluation, operator: Values, demand: Demand) -> Rows:
    def encode() -> Rows:
        add = run.lexicon.add
        columns = {
            name: as_ids(UNBOUND if (term := row[at]) is None else add(term) for row in operator.rows)
            for at, name in enumerate(operator.variables)
            if demand.wants(name)
        }
        return Rows(columns, len(operator.rows))

    return await run.budget.run(encode, len(operator.rows))


async def graph(run: Evaluation, operator: Graph, demand: Demand) -> Rows:
    def without_graph(rows: Rows) -> Rows:
        return rows.select(name for name in rows.columns if name != GRAPH)

    seed, outer = (
        None if rows is None else narrowed(rows, without_graph(rows).columns)
        for rows in (demand.seed, demand.outer)
    )
    inner = demand._replace(seed=seed, outer=outer)
    if not isinstance(operator.name, Var):
        return await _in_one_graph(run, operator, run.lexicon.add(operator.name), inner)

    name = operator.name.name
    known = next((rows for rows in (seed, outer) if rows is not None and name in rows.columns), None)
    if known is not None:
        seed = known.with_column(GRAPH, known[name])
    inner = inner.needing((name, GRAPH))._replace(scope=Scope(run.named, GRAPH), seed=seed)

    async def name_graph(rows: Rows) -> Rows:
        rows = await run.attach(rows, (GRAPH,), inner)
        return bind(without_graph(rows), name, rows[GRAPH])

    return await run.stream(operator.operand, inner, name_graph, demand)


async def _in_one_graph(run: Evaluation, operator: Graph, name: int, demand: Demand) -> Rows:
    if run.named is not None and name not in run.named:
        return Rows.empty()
    scope = Scope(frozenset({name}))
    rows = await run.evaluate(operator.operand, demand._replace(scope=scope))
    proves_graph = isinstance(operator.operand, Conjunction) and operator.operand.patterns
    if len(rows) and run.named is None and not proves_graph:
        return rows if len(await run.source.match(ANY_STATEMENT, scope, keep=(), limit=1)) else Rows.empty()
    return rows


async def service(run: Evaluation, operator: Service, demand: Demand) -> Rows:
    if not isinstance(operator.endpoint, Var):
        return await _call(run, operator, operator.endpoint)
    name = operator.endpoint.name
    known = demand.known((name,))
    if known is None:
        if operator.silent:
            return UNIT
        raise BadQuery(f"SERVICE ?{name} needs ?{name} to be bound by the patterns before it")
    parts = []
    for endpoint in await run.lexicon.texts(distinct(known[name])):
        rows = await _call(run, operator, endpoint)
        parts.append(bind(rows, name, np.full(len(rows), run.lexicon.add(endpoint), np.uint64)))
    return Rows.concat([Rows.empty(), *parts])


async def _call(run: Evaluation, operator: Service, endpoint: Term) -> Rows:
    try:
        solutions = await allowed(run.fetch, endpoint).select(endpoint, operator.text, run.budget)
    except (BadInput, Forbidden):
        if operator.silent:
            return UNIT
        raise
    # Another endpoint's blank nodes are not ours, whatever their labels.
    relabelled = f"_:s{secrets.token_hex(8)}"

    def encode(texts: pl.Series) -> Ids:
        return run.lexicon.add_all(texts.str.replace("^_:", relabelled))

    names = [name for name in operator.variables if name in solutions.columns]
    return await run.budget.run(
        lambda: Rows({name: encode(solutions.columns[name]) for name in names}, solutions.length),
        solutions.length,
    )
