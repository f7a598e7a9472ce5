"""A join of any number of operands, with the tests of the FILTER above it.

The rows so far seed the next operand, so that it reads only what can match, and each test is applied
as soon as its variables have their values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from atlas.algebra.analysis import all_of, certain, conjuncts, equated, has_exists, is_repeatable, mentioned
from atlas.algebra.query import Conjunction, Expression, Filter, Join, Var
from atlas.engine.expressions import equal_only_themselves
from atlas.engine.operators import conditions
from atlas.engine.operators.compatible import merged
from atlas.engine.operators.demand import GRAPH, PLACE, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.join_order import JoinPart, in_fixed_order, in_order
from atlas.engine.operators.tested import equalities
from atlas.engine.rows import UNIT, Rows

_RIGHT_PLACE = ".right place"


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
    parts = [JoinPart.of(operand) for operand in operator.operands]
    if demand.ordered:
        parts, demand = in_fixed_order(parts), demand.needing([PLACE])
    else:
        seeded = {name for rows in known for name in rows.columns}
        parts = await in_order(run, parts, seeded, sides + [pair[::-1] for pair in sides])
    first, *rest = parts
    conditions_at = _schedule(parts, tests)
    # What each operand after the first needs of the rows before it, with the tests that follow it.
    needs = [
        part.names if condition is None else part.names | mentioned(condition)
        for part, condition in zip(rest, conditions_at, strict=True)
    ]
    uses = Counter(name for names in needs for name in names)

    # Whether each solution of the last operand, seeded with the rows before it, adds a row to the answer.
    last, before = parts[-1], parts[:-1]
    all_match = (
        isinstance(last.operator, Conjunction)
        and not demand.distinct
        and conditions_at[-1:] == [None]
        and not (demand.ordered and demand.correlated)
        and last.names & set().union(*(part.possible for part in before))
        <= set().union(*(part.certain for part in before))
    )

    async def step(rows: Rows) -> Rows:
        later = uses.copy()
        for part, condition, names in zip(rest, conditions_at, needs, strict=True):
            if not len(rows):
                break
            later.subtract(names)
            wanted = {name for name in (*rows.columns, *names, GRAPH) if demand.wants(name) or later[name]}
            if part is last and all_match:
                rows = await _with_last(run, rows, part, wanted, demand)
            else:
                stops = part is last and not demand.distinct and not demand.ordered
                rows = await _joined(
                    run, rows, part, condition, wanted, demand if stops else demand._replace(limit=None)
                )
        return rows

    inner = demand.needing(first.names.intersection(uses))
    return await run.stream(first.operator, inner, run.keeping_order(step, demand, [_RIGHT_PLACE]), demand)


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
        return await run.join(rows, await run.evaluate(part.operator, inner), wanted)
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


async def _with_last(run: Evaluation, rows: Rows, part: JoinPart, wanted: set[str], demand: Demand) -> Rows:
    """The join with a conjunction of which no more solutions are needed than the limit."""
    if not demand.ordered and (demand.limit is None or (demand.scope.variable and not rows[GRAPH].all())):
        return await _joined(run, rows, part, None, wanted, demand._replace(limit=None))
    if demand.ordered:  # the seed leads the order, and an earlier join leaves its rows in none
        given = rows
        rows = await run.budget.run(lambda: given.sorted_by([PLACE, *sorted(given.columns)]), len(given))
    keep = [name for name in part.names if name in wanted or name in rows.columns]
    inner = demand.afresh(keep, seed=narrowed(rows, (*sorted(part.names), GRAPH)))
    right = await run.evaluate(part.operator, inner._replace(limit=demand.limit, ordered=demand.ordered))
    if not demand.ordered:
        return demand.cut(await run.join(rows, right, wanted))
    right = right.with_column(_RIGHT_PLACE, np.arange(1, len(right) + 1, dtype=np.uint64))
    joined = await run.join(rows, right, wanted | {_RIGHT_PLACE})
    if len(right) != demand.limit:
        return joined
    # Past the limit, some rows lack partners that were never read.
    return (await run.budget.run(lambda: joined.sorted_by([PLACE, _RIGHT_PLACE]), len(joined))).slice(
        0, demand.limit
    )
