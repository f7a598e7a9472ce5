"""FILTER and BIND, and the part of expressions that needs the operators: EXISTS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from atlas.algebra.analysis import all_of, certain, conjuncts, has_exists, is_repeatable, mentioned
from atlas.algebra.query import Call, Exists, Expression, Extend, Filter, Operator, Var
from atlas.algebra.walk import arguments, is_deeper, transform
from atlas.engine.expressions import compute, holds
from atlas.engine.operators.bind_chains import DEEPEST_CALL, binds_below, needed, with_definitions
from atlas.engine.operators.compatible import bind, by_boundness, has_compatible
from atlas.engine.operators.demand import GRAPH, Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.tested import TestedJoin
from atlas.engine.rows import Rows
from atlas.rdf.columns import NO_IDS, Ids, Mask, as_ids
from atlas.rdf.terms import XSD, literal

_BOOLEANS = (literal("false", XSD + "boolean"), literal("true", XSD + "boolean"))
# Examining and evaluating an expression takes as long as this many rows, however few it is given.
_ROWS_A_STEP = 1_000


def reads(expression: Expression) -> set[str]:
    """The columns that an expression's value depends on."""
    names = mentioned(expression)
    return names | {GRAPH} if has_exists(expression) or not is_repeatable(expression) else names


def feeding(demand: Demand, expression: Expression) -> Demand:
    """What to ask of an operand on whose rows `expression` will be evaluated."""
    inner = demand.needing(mentioned(expression))
    return inner._replace(distinct=False) if inner.distinct and not is_repeatable(expression) else inner


async def filter_(run: Evaluation, operator: Filter, demand: Demand) -> Rows:
    """FILTER. It takes the BINDs just below it along, so only the rows that pass get ids for them."""
    condition, operand = operator.condition, operator.operand
    binds: Sequence[Extend] = ()
    if isinstance(operand, Extend):
        plain = [test for test in conjuncts(condition) if not has_exists(test)]
        searches = [test for test in conjuncts(condition) if has_exists(test)]
        if plain and searches:
            return await filter_(run, Filter(Filter(operand, all_of(plain)), all_of(searches)), demand)
        binds, operand = binds_below(operand, condition)
    wanted = needed(binds, demand)
    binds = needed(binds, demand, condition)
    whole, names = with_definitions(binds, condition), reads(condition)
    for each in binds:
        names |= {each.variable, *mentioned(each.expression)}

    async def step(rows: Rows) -> Rows:
        rows = await run.attach(rows, names, demand)
        if _binds_any(rows, binds):
            rows = await _extended(run, rows, binds, demand)
            return demand.prune(rows).filter(await passes(run, condition, rows, demand))
        passing = await passes(run, whole, rows, demand)
        return await _extended(run, (rows if wanted else demand.prune(rows)).filter(passing), wanted, demand)

    return await run.stream(operand, feeding(demand, condition).needing(names - {GRAPH}), step, demand)


async def extend(run: Evaluation, operator: Extend, demand: Demand) -> Rows:
    """BIND. The BINDs just below it that nothing else reads are evaluated with it, and get no ids."""
    await run.budget.share_loop(_ROWS_A_STEP)
    if not demand.wants(operator.variable):
        return await run.evaluate(operator.operand, demand)
    binds, operand = binds_below(operator.operand, operator.expression, demand.wants)
    binds = needed(binds, demand, operator.expression)
    whole = replace(operator, expression=with_definitions(binds, operator.expression))

    async def step(rows: Rows) -> Rows:
        rows = await run.attach(rows, reads(whole.expression), demand)
        return await _extended(run, rows, [*binds, operator] if _binds_any(rows, binds) else [whole], demand)

    return await run.stream(operand, feeding(demand, whole.expression), step, demand, drops_rows=False)


def _binds_any(rows: Rows, binds: Sequence[Extend]) -> bool:
    """Whether a BIND's variable has values already, as from outside an EXISTS, with which it must agree."""
    return any(each.variable in rows.columns for each in binds)


async def _extended(run: Evaluation, rows: Rows, binds: Sequence[Extend], demand: Demand) -> Rows:
    for each in binds:
        run.budget.check_memory(8 * len(rows) * (len(rows.columns) + 1), f"a table of {len(rows):,} rows")
        expression, ready = await prepare(run, each.expression, rows, demand)
        await run.budget.share_loop(_ROWS_A_STEP)
        rows = bind(rows, each.variable, await _value(run, expression, ready))
    return rows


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
    if not has_exists(expression) and not is_deeper(expression, DEEPEST_CALL):
        return expression, rows
    parts: list[tuple[str, Expression]] = []
    depths: list[int] = []

    def set_aside(node: Any) -> Any:
        depth = 1 + max((depths.pop() for _ in arguments(node)), default=0)
        if isinstance(node, Exists) or depth > DEEPEST_CALL:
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
        run.budget.check_memory(8 * len(rows) * len(rows.columns), f"a table of {len(rows):,} rows")
    return expression, rows


async def _exists(run: Evaluation, pattern: Operator, rows: Rows, demand: Demand) -> Mask:
    """Which rows the pattern has a solution for.

    It is evaluated once for all rows that bind the same variables, or for each if it has a function such
    as RAND.
    """
    found = np.zeros(len(rows), np.bool_)
    if not len(rows):
        return found
    visible = rows.select(sorted(mentioned(pattern) | {GRAPH}))
    if len(rows) > 1 and not is_repeatable(pattern):
        for at in range(len(rows)):
            [found[at]] = await _exists(run, pattern, visible.slice(at, at + 1), demand)
        return found
    for places, outer in await run.budget.run(lambda: by_boundness(visible), visible.weight):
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
    return await run.budget.run(
        lambda: has_compatible(outer, inside, run.budget), outer.weight + inside.weight
    )


def _compares_with_outside(pattern: Filter, outer: Rows, demand: Demand) -> bool:
    if demand.scope.variable and GRAPH not in outer.columns:
        return False
    return not (mentioned(pattern.condition) - certain(pattern.operand)).isdisjoint(outer.columns)


def tested_join(run: Evaluation, condition: Expression, demand: Demand) -> TestedJoin:
    return TestedJoin(run, condition, reads(condition), lambda rows: passes(run, condition, rows, demand))
