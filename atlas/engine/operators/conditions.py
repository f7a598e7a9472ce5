"""FILTER and BIND, and the part of expressions that needs the operators: EXISTS."""

from __future__ import annotations

from typing import Any

import numpy as np

from atlas.algebra.analysis import all_of, certain, conjuncts, has_exists, is_repeatable, mentioned
from atlas.algebra.query import Call, Exists, Expression, Extend, Filter, Operator, Var
from atlas.algebra.walk import arguments, is_deeper, transform
from atlas.engine.expressions import compute, holds
from atlas.engine.operators.compatible import bind, by_boundness, has_compatible
from atlas.engine.operators.demand import GRAPH, Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.tested import TestedJoin
from atlas.engine.rows import Rows
from atlas.rdf.columns import NO_IDS, Ids, Mask, as_ids
from atlas.rdf.terms import XSD, literal

_BOOLEANS = (literal("false", XSD + "boolean"), literal("true", XSD + "boolean"))
_DEEPEST_CALL = 32
# Examining and evaluating an expression takes as long as this many rows, however few it is given.
_ROWS_A_STEP = 1_000


def reads(expression: Expression) -> set[str]:
    """The columns that an expression's value depends on."""
    names = mentioned(expression)
    return names | {GRAPH} if has_exists(expression) else names


def feeding(demand: Demand, expression: Expression) -> Demand:
    """What to ask of an operand on whose rows `expression` will be evaluated."""
    inner = demand.needing(mentioned(expression))
    return inner._replace(distinct=False) if inner.distinct and not is_repeatable(expression) else inner


async def filter_(run: Evaluation, operator: Filter, demand: Demand) -> Rows:
    async def step(rows: Rows) -> Rows:
        rows = await run.attach(rows, reads(operator.condition), demand)
        return demand.prune(rows).filter(await passes(run, operator.condition, rows, demand))

    return await run.stream(operator.operand, feeding(demand, operator.condition), step, demand)


async def extend(run: Evaluation, operator: Extend, demand: Demand) -> Rows:
    await run.budget.share_loop(_ROWS_A_STEP)
    if not demand.wants(operator.variable):
        return await run.evaluate(operator.operand, demand)

    async def step(rows: Rows) -> Rows:
        rows = await run.attach(rows, reads(operator.expression), demand)
        run.budget.afford(8 * len(rows) * (len(rows.columns) + 1), f"a table of {len(rows):,} rows")
        expression, ready = await prepare(run, operator.expression, rows, demand)
        await run.budget.share_loop(_ROWS_A_STEP)
        return bind(rows, operator.variable, await _value(run, expression, ready))

    inner = feeding(demand, operator.expression)
    return await run.stream(operator.operand, inner, step, demand, drops_rows=False)


async def _value(run: Evaluation, expression: Expression, rows: Rows) -> Ids:
    if not len(rows):
        return NO_IDS
    if isinstance(expression, Var):
        return rows[expression.name]
    if isinstance(expression, str):
        return np.full(len(rows), run.lexicon.add(expression), np.uint64)
    return await compute(expression, rows, run.context)


async def passes(run: Evaluation, condition: Expression, rows: Rows, demand: Demand) -> Mask:
    """Where `condition` is true. Plain tests go first, so that each EXISTS asks about fewer rows."""
    plain: list[Expression] = []
    searches: list[Expression] = []
    for test in conjuncts(condition):
        (searches if has_exists(test) else plain).append(test)
    passing = np.ones(len(rows), np.bool_)
    for test in [all_of(plain), *searches] if plain else searches:
        if not passing.any():
            break
        left = rows.filter(passing)
        match test:
            case Exists(pattern):
                result = await _exists(run, pattern, left, demand)
            case Call("!", (Exists(pattern),)):
                result = ~await _exists(run, pattern, left, demand)
            case _:
                result = await holds(*await prepare(run, test, left, demand), run.context)
        if left is rows:
            passing = np.array(result)
        else:
            passing[passing] = result
    return passing


async def prepare(
    run: Evaluation, expression: Expression, rows: Rows, demand: Demand
) -> tuple[Expression, Rows]:
    """Turn each EXISTS, and the inner part of a very long chain of calls, into a column of `rows`."""
    if not has_exists(expression) and not is_deeper(expression, _DEEPEST_CALL):
        return expression, rows
    parts: list[tuple[str, Expression]] = []
    depths: list[int] = []

    def set_aside(node: Any) -> Any:
        depth = 1 + max((depths.pop() for _ in arguments(node)), default=0)
        if isinstance(node, Exists) or depth > _DEEPEST_CALL:
            parts.append((run.new_variable(), node))
            node, depth = Var(parts[-1][0]), 1
        depths.append(depth)
        return node

    expression = transform(expression, set_aside, arguments)
    for name, part in parts:
        if isinstance(part, Exists):
            found = await _exists(run, part.pattern, rows, demand)
            column = as_ids(map(run.lexicon.add, _BOOLEANS))[found.astype(np.intp)]
        else:
            column = await _value(run, part, rows)
        rows = rows.with_column(name, column)
        run.budget.afford(8 * len(rows) * len(rows.columns), f"a table of {len(rows):,} rows")
    return expression, rows


async def _exists(run: Evaluation, pattern: Operator, rows: Rows, demand: Demand) -> Mask:
    """One evaluation for all rows that bind the same variables."""
    found = np.zeros(len(rows), np.bool_)
    if not len(rows):
        return found
    visible = rows.select(sorted(mentioned(pattern) | {GRAPH}))
    for places, outer in await run.budget.run(lambda: by_boundness(visible), len(rows)):
        found[slice(None) if places is None else places] = await _exists_for(run, pattern, outer, demand)
    return found


async def _exists_for(run: Evaluation, pattern: Operator, outer: Rows, demand: Demand) -> Mask:
    inner = Demand(demand.scope, frozenset(outer.columns), distinct=True)
    inner = inner._replace(outer=outer) if outer.columns else inner._replace(limit=1)
    if isinstance(pattern, Filter) and _compares_with_outside(pattern, outer, demand):
        # Each outer row needs only one partner that passes, so not all pairs are made.
        inside = await run.evaluate(pattern.operand, feeding(inner, pattern.condition))
        return await tested_join(run, pattern.condition, demand).has_partner(outer, inside)
    inside = await run.evaluate(pattern, inner)
    return await run.budget.run(lambda: has_compatible(outer, inside, run.budget), len(outer) + len(inside))


def _compares_with_outside(pattern: Filter, outer: Rows, demand: Demand) -> bool:
    if demand.scope.variable and GRAPH not in outer.columns:
        return False
    return not (mentioned(pattern.condition) - certain(pattern.operand)).isdisjoint(outer.columns)


def tested_join(run: Evaluation, condition: Expression, demand: Demand) -> TestedJoin:
    return TestedJoin(run, condition, reads(condition), lambda rows: passes(run, condition, rows, demand))
