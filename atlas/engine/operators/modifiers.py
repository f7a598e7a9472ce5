"""Operators on a whole table: projection, DISTINCT, ORDER BY, and OFFSET with LIMIT."""

from __future__ import annotations

from atlas.algebra.analysis import in_scope, is_repeatable, mentioned
from atlas.algebra.query import Conjunction, Distinct, Operator, OrderBy, Project, Slice, SortKey
from atlas.engine.expressions import sort_order
from atlas.engine.operators.conditions import prepare, reads
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.summaries import summary_of
from atlas.engine.rows import Rows


async def project(run: Evaluation, operator: Project, demand: Demand) -> Rows:
    visible = (*operator.variables, GRAPH)
    keep = [name for name in visible if demand.wants(name)]
    seed, outer = narrowed(demand.seed, visible), narrowed(demand.outer, visible)
    inner = Demand(demand.scope, frozenset(keep), demand.distinct, demand.limit, seed, outer, demand.ordered)
    return (await run.evaluate(operator.operand, inner)).select(keep)


async def attach_correlated(
    run: Evaluation, rows: Rows, names: set[str], demand: Demand
) -> tuple[Rows, list[str]]:
    """For an operator that compares rows with each other: the columns within whose values it must.

    The rows keep their order.
    """
    within = [name for name in demand.correlated if name in names or name == GRAPH]
    return await run.attach(rows, within, demand._replace(ordered=True)), within


async def distinct(run: Evaluation, operator: Distinct, demand: Demand) -> Rows:
    if demand.distinct:
        return await run.evaluate(operator.operand, demand)
    operand, inner = operator.operand, demand._replace(keep=None, distinct=True)

    async def step(rows: Rows) -> Rows:
        rows, _ = await attach_correlated(run, rows, mentioned(operand), demand)
        return await run.budget.run(rows.distinct, rows.weight)

    if demand.correlated:  # attaching changes the number of rows, which says whether they are all
        return await run.stream(operand, inner, step, demand, drops_rows=False)
    rows = await run.evaluate(operand, inner)
    if isinstance(operand.operand if isinstance(operand, Project) else operand, Conjunction):
        return rows  # the source has done it
    return await run.budget.run(rows.distinct, rows.weight)


async def order_by(run: Evaluation, operator: OrderBy, demand: Demand) -> Rows:
    names = {name for key in operator.keys for name in reads(key.expression)}
    inner = demand.needing(names - {GRAPH})._replace(limit=None, ordered=False)
    if inner.distinct and not all(is_repeatable(key.expression) for key in operator.keys):
        inner = inner._replace(distinct=False)
    limit = None if demand.distinct else demand.limit
    ties = (
        sorted(in_scope(operator.operand) if demand.keep is None else demand.keep) if demand.ordered else []
    )
    found = None
    if limit is not None and demand.ordered:
        best = Slice(Project(operator, (*ties, *sorted(names.difference(ties)))), 0, limit)
        found = await summary_of(run, best, demand)
    rows = await run.attach(
        await run.evaluate(operator.operand, inner) if found is None else found, names, demand
    )
    run.budget.check_memory(len(rows) * 8 * (8 + len(rows.columns)), f"sorting {len(rows):,} rows")
    if len(rows) < 2:
        return rows
    keys = []
    ready = rows
    for key in operator.keys:
        expression, ready = await prepare(run, key.expression, ready, demand)
        keys.append(SortKey(expression, key.descending))
    order = await sort_order(tuple(keys), ready, run.context, limit, ties)
    return await run.budget.run(lambda: demand.prune(rows).take(order), len(order))


async def slice_(run: Evaluation, operator: Slice, demand: Demand) -> Rows:
    if operator.limit == 0:
        return Rows.empty()
    stop = None if operator.limit is None else operator.offset + operator.limit
    inner = demand.afresh(demand.keep)
    if not demand.correlated:
        # A limit that no table could reach is none, and would not fit the source's integers.
        limit = stop if stop and stop < 2**62 else None
        # Where no column is read, any rows are as good as the first.
        ordered = demand.keep != frozenset()
        rows = await run.evaluate(operator.operand, inner._replace(limit=limit, ordered=ordered))
        return rows.slice(operator.offset, stop)
    # Every page must choose the same rows here, even where their order is of no use above.
    is_sorted = _is_sorted(operator.operand)
    rows = await run.evaluate(operator.operand, inner._replace(ordered=is_sorted))
    if not is_sorted:
        rows = await run.in_id_order(inner.prune(rows))
    rows, within = await attach_correlated(run, rows, mentioned(operator.operand), demand)
    ranks = await run.budget.run(lambda: rows.select(within).ranks(), len(rows))
    return rows.filter((ranks >= operator.offset) & (ranks < (stop or len(rows))))


def _is_sorted(operator: Operator) -> bool:
    while isinstance(operator, Distinct | Project):
        operator = operator.operand
    return isinstance(operator, OrderBy)
