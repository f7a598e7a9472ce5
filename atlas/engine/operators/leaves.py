"""Operators that make rows: conjunctions and VALUES; and GRAPH, which says where they read."""

from __future__ import annotations

from atlas.algebra.analysis import all_of
from atlas.algebra.query import ANY_STATEMENT, Conjunction, Filter, Graph, Values, Var
from atlas.engine.operators.compatible import bind, has_compatible
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.pages import ordered
from atlas.engine.rows import UNIT, Rows
from atlas.engine.source import Scope
from atlas.rdf.columns import UNBOUND, as_ids

_LONG_TABLE = 100

_ALWAYS_SEEDED_ROWS = 100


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
    if demand.ordered:
        return await ordered(run, operator, keep, demand._replace(seed=narrowed(demand.seed, names)))
    if seed is not None and demand.limit is None and not await _narrows(run, operator, seed):
        seed = None
    return await run.source.match(
        operator, demand.scope, seed=seed, keep=keep, distinct=demand.distinct, limit=demand.limit
    )


async def _narrows(run: Evaluation, operator: Conjunction, seed: Rows) -> bool:
    """Whether a seed saves more than it costs to send and to join twice."""
    if len(seed) < _ALWAYS_SEEDED_ROWS or operator.constraints:
        return True
    # Patterns that meet only at an object, or not at all, can have far more solutions than statements.
    subjects = {pattern.subject for pattern in operator.patterns}
    if len(subjects) > 1 or not isinstance(operator.patterns[0].subject, Var):
        return True
    return len(seed) * (8 if len(operator.patterns) == 1 else 2) < await run.source.estimate(operator)


async def values(run: Evaluation, operator: Values, demand: Demand) -> Rows:
    def encode() -> Rows:
        add = run.lexicon.add
        columns = {
            name: as_ids(UNBOUND if (term := row[at]) is None else add(term) for row in operator.rows)
            for at, name in enumerate(operator.variables)
            if demand.wants(name)
        }
        rows = Rows(columns, len(operator.rows))
        # Two long tables that are joined with each other could otherwise make far more rows than are wanted.
        seed = narrowed(demand.seed, columns) if len(rows) >= _LONG_TABLE else None
        return rows if seed is None else rows.filter(has_compatible(rows, seed, run.budget))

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
