"""A join of any number of operands, with the tests of the FILTER above it.

The rows so far seed the next operand, so that it reads only what can match, and each test is applied
as soon as its variables have their values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from atlas.algebra.analysis import all_of, certain, conjuncts, equated, has_exists, is_repeatable, mentioned
from atlas.algebra.query import Conjunction, Expression, Filter, Join, Var
from atlas.engine.expressions import equal_only_themselves
from atlas.engine.operators import conditions
from atlas.engine.operators.compatible import merged
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.join_order import JoinPart, in_order
from atlas.engine.operators.tested import equalities
from atlas.engine.rows import UNIT, Rows


async def filter_(run: Evaluation, operator: Filter, demand: Demand) -> Rows:
    """FILTER, which hands a join below it the tests that need nothing but that join's rows."""
    operand = operator.operand
    if not isinstance(operand, Join) or len(operand.operands) < 2:
        return await conditions.filter_(run, operator, demand)
    outside = set(demand.correlated) - certain(operand) if demand.outer is not None else set()
    early: list[Expression] = []
    late: list[Expression] = []
    for test in conjuncts(operator.condition):
        plain = not has_exists(test) and is_repeatable(test) and outside.isdisjoint(mentioned(test))
        (early if plain else late).append(test)
    if not late:
        return await join(run, operand, demand, early)
    below = Filter(operand, all_of(early)) if early else operand
    return await conditions.filter_(run, Filter(below, all_of(late)), demand)


async def join(run: Evaluation, operator: Join, demand: Demand, tests: Sequence[Expression] = ()) -> Rows:
    if not operator.operands:
        return UNIT
    known = [rows for rows in (demand.seed, demand.outer) if rows is not None]
    sides = [(mentioned(left), mentioned(right)) for left, right in filter(None, map(equated, tests))]
    first, *rest = parts = await in_order(
        run,
        [JoinPart.of(operand) for operand in operator.operands],
        {name for rows in known for name in rows.columns},
        sides + [pair[::-1] for pair in sides],
    )
    conditions_at = _schedule(parts, tests)
    # What each operand after the first needs of the rows before it, with the tests that follow it.
    needs = [
        part.names if condition is None else part.names | mentioned(condition)
        for part, condition in zip(rest, conditions_at, strict=True)
    ]
    uses = Counter(name for names in needs for name in names)

    async def step(rows: Rows) -> Rows:
        later = uses.copy()
        for part, condition, names in zip(rest, conditions_at, needs, strict=True):
            if not len(rows):
                break
            later.subtract(names)
            wanted = {name for name in (*rows.columns, *names, GRAPH) if demand.wants(name) or later[name]}
            limit = demand.limit if part is rest[-1] and not demand.distinct else None
            rows = await _joined(run, rows, part, condition, wanted, demand._replace(limit=limit))
        return rows

    return await run.stream(first.operator, demand.needing(first.names.intersection(uses)), step, demand)


def _schedule(parts: Sequence[JoinPart], tests: Sequence[Expression]) -> list[Expression | None]:
    """For each operand after the first, the tests whose variables no later operand can change."""
    settled: dict[str, int] = {}
    bound: set[str] = set()
    for at, part in enumerate(parts):
        settled.update(dict.fromkeys(part.possible - bound, at))
        bound |= part.certain
    ready: list[list[Expression]] = [[] for _ in parts]
    for test in tests:
        ready[max([1, *(settled.get(name, 0) for name in mentioned(test))])].append(test)
    return [all_of(own) if own else None for own in ready[1:]]


async def _joined(
    run: Evaluation,
    rows: Rows,
    part: JoinPart,
    condition: Expression | None,
    wanted: set[str],
    demand: Demand,
) -> Rows:
    """The `wanted` columns of the join of `rows` with one more operand."""
    if not part.is_linked(rows.columns):
        rows = await _linked(run, rows, part, condition, demand)
    tested = set() if condition is None else mentioned(condition)
    keep = [name for name in part.names if name in wanted or name in tested or name in rows.columns]
    seed = narrowed(rows, (*part.names, GRAPH))
    inner = demand.afresh(keep, distinct=demand.distinct, seed=demand.seed if seed is None else seed)
    if condition is None:
        stops_early = demand.limit is not None and _all_match(rows, part)
        right = await run.evaluate(
            part.operator, inner._replace(limit=demand.limit) if stops_early else inner
        )
        rows = await run.join(rows, right, wanted)
        return demand.cut(rows) if stops_early else rows
    left, right = rows, await run.evaluate(part.operator, inner)
    ours, theirs = await conditions.tested_join(run, condition, demand).pairs(left, right, demand.limit)
    ours, theirs = ours[: demand.limit], theirs[: demand.limit]
    return await run.budget.run(
        lambda: merged(left.select(wanted), right.select(wanted), ours, theirs), len(ours)
    )


async def _linked(
    run: Evaluation, rows: Rows, part: JoinPart, condition: Expression | None, demand: Demand
) -> Rows:
    """Give rows that share no variable with an operand a column of it, where its values can be known."""
    for known in (demand.seed, demand.outer):
        ours = narrowed(known, [name for name, column in rows.columns.items() if column.all()])
        theirs = narrowed(known, part.certain)
        if ours is not None and theirs is not None:
            bridge = Rows(ours.columns | theirs.columns, len(ours))
            return await run.join(rows, await run.budget.run(bridge.distinct, len(bridge)))
    if condition is not None and len(rows) < part.size:
        for function, left, right in equalities(condition, rows.columns, part.names):
            if isinstance(left, Var) and isinstance(right, Var) and right.name in part.certain:
                column = rows[left.name]
                if column.all() and (
                    function == "SAMETERM" or await equal_only_themselves(column, run.context)
                ):
                    return rows.with_column(right.name, column)
    return rows


def _all_match(rows: Rows, part: JoinPart) -> bool:
    """Whether each solution of the operand, seeded with `rows`, is sure to add a row to the answer."""
    shared = rows.select((*part.names, GRAPH)).columns
    return isinstance(part.operator, Conjunction) and all(column.all() for column in shared.values())
