"""GROUP BY and aggregates. Those of a conjunction are left, in part, to the nodes that hold its solutions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from atlas.algebra.analysis import in_scope, mentioned
from atlas.algebra.query import Aggregate, Conjunction, Graph, Group, Var
from atlas.engine.expressions import aggregate, compute
from atlas.engine.operators.conditions import prepare, reads
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.modifiers import attach_correlated
from atlas.engine.operators.summaries import SplitAggregates, summary_of
from atlas.engine.rows import UNIT, Rows
from atlas.engine.source import Scope
from atlas.rdf.columns import Positions, as_ids

_COUNT_ALL = Aggregate("COUNT", None)
_BYTES_A_ROW = 32


async def group(run: Evaluation, operator: Group, demand: Demand) -> Rows:
    aggregates = [(name, each) for name, each in operator.aggregates if demand.wants(name)]
    seed = narrowed(demand.seed, (*operator.keys, GRAPH))
    if (
        seed is None
        and not demand.correlated
        and (counted := await _count(run, operator, demand.scope)) is not None
    ):
        return counted

    if (summed := await _from_summaries(run, operator, aggregates, demand._replace(seed=seed))) is not None:
        return summed
    names = set(operator.keys)
    whole_row: list[str] = []
    for _, each in aggregates:
        if each.argument is not None:
            names |= reads(each.argument) - {GRAPH}
        elif each.distinct:
            whole_row = [name for name in in_scope(operator.operand) if not name.startswith(".")]
    inner = demand.afresh(names.union(whole_row), distinct=not aggregates, seed=seed)
    rows = await run.evaluate(operator.operand, inner)
    within: list[str] = []
    if demand.correlated:
        rows, within = await attach_correlated(run, rows, names | mentioned(operator.operand), demand)

    if not operator.keys and not within and all(each == _COUNT_ALL for _, each in aggregates):
        count = await run.context.integers(as_ids([len(rows)]))
        return Rows({name: count for name, _ in aggregates}, 1)
    return await _grouped(run, operator.keys, aggregates, rows, within, whole_row, demand)


async def _from_summaries(
    run: Evaluation, operator: Group, aggregates: list[tuple[str, Aggregate]], demand: Demand
) -> Rows | None:
    """The groups, if the nodes that hold the rows can each work out their part."""
    split = SplitAggregates(run, operator.keys, aggregates)
    partial = Group(operator.operand, tuple(split.keys), tuple(split.partial))
    if not split.is_possible or (rows := await summary_of(run, partial, demand)) is None:
        return None
    groups = await _grouped(run, operator.keys, split.final, rows, [], [], demand)
    for name, expression in split.expressions:
        groups = groups.with_column(name, await compute(expression, groups, run.context))
    return groups


async def _grouped(
    run: Evaluation,
    names: Sequence[str],
    aggregates: list[tuple[str, Aggregate]],
    rows: Rows,
    within: list[str],
    whole_row: list[str],
    demand: Demand,
) -> Rows:
    """Group rows that are here.

    `within` are the correlated columns, and `whole_row` those of COUNT(DISTINCT *).
    """
    run.budget.check_memory(len(rows) * _BYTES_A_ROW, f"grouping {len(rows):,} rows")
    keys = rows.select((*names, *within))
    # With no keys there is a group even of no rows: one for each binding from outside.
    always = Rows.empty() if names else await run.attach(UNIT, within, demand)
    groups, numbers = await run.budget.run(lambda: _groups(keys, always), keys.weight + always.weight)
    if not len(groups):
        return groups
    for name, each in aggregates:
        if each.argument is None:
            ready = rows.select(whole_row)
        else:
            argument, ready = await prepare(run, each.argument, rows, demand)
            each = replace(each, argument=argument)
        groups = groups.with_column(name, await aggregate(each, ready, numbers, len(groups), run.context))
    return groups


def _groups(keys: Rows, always: Rows) -> tuple[Rows, Positions]:
    """The distinct rows of both tables, and for each row of `keys` the number of its group."""
    if not keys.columns and not always.columns and len(always) == 1:
        return always, np.zeros(len(keys), np.intp)
    both = Rows.concat([keys, always]) if len(always) else keys
    first, numbers = both.groups()
    return both.take(first), numbers[: len(keys)]


async def _count(run: Evaluation, operator: Group, scope: Scope) -> Rows | None:
    """The groups, if the source can count them without sending their rows."""
    operand = operator.operand
    if isinstance(operand, Graph) and isinstance(operand.name, Var):
        scope, operand = Scope(run.named, operand.name.name), operand.operand
    if not isinstance(operand, Conjunction) or not operand.patterns or scope.graphs == frozenset():
        return None
    if scope.variable in operand.variables:
        return None
    bound = {*operand.variables, scope.variable}

    def counts_rows(each: Aggregate) -> bool:
        every_row = each.argument is None or (isinstance(each.argument, Var) and each.argument.name in bound)
        return each.function == "COUNT" and every_row and not each.distinct

    if not bound.issuperset(operator.keys) or not all(counts_rows(each) for _, each in operator.aggregates):
        return None
    groups, counts = await run.source.count(operand, scope, tuple(dict.fromkeys(operator.keys)))
    if not operator.keys and not len(groups):
        groups, counts = UNIT, np.zeros(1, np.uint64)
    column = await run.context.integers(counts)
    return Rows(groups.columns | {name: column for name, _ in operator.aggregates}, len(groups))
