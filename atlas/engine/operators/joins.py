"""OPTIONAL, LATERAL, MINUS and UNION. The left side's rows seed the right, so that it reads less."""

from __future__ import annotations

from atlas.algebra.analysis import in_scope, is_repeatable, mentioned
from atlas.algebra.query import Lateral, LeftJoin, Minus, Union
from atlas.engine.operators.compatible import by_boundness, has_compatible, left_joined, merged_or_alone
from atlas.engine.operators.conditions import feeding, reads, tested_join
from atlas.engine.operators.demand import GRAPH, PLACE, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation, pairs_at_most
from atlas.engine.rows import IDS_A_ROW, Rows


async def left_join(run: Evaluation, operator: LeftJoin, demand: Demand) -> Rows:
    condition, names = operator.condition, mentioned(operator.optional)
    tested = set() if condition is None else reads(condition)
    if demand.ordered:
        demand = demand.needing([PLACE])
    both = demand if condition is None else feeding(demand, condition)

    async def step(left: Rows) -> Rows:
        if not len(left):
            return left
        left = await run.attach(left, names | tested | {GRAPH}, demand)
        wanted = [name for name in names if both.wants(name) or name in left.columns]
        inner = demand.afresh(wanted, distinct=both.distinct, seed=narrowed(left, (*names, GRAPH)))
        right = await run.evaluate(operator.optional, inner)
        if not len(right):
            return left
        if condition is None:
            return await run.budget.run(
                lambda: left_joined(left, right, run.budget, demand.keep), pairs_at_most(left, right)
            )
        pairs = await tested_join(run, condition, demand).pairs(left, right)
        return await run.budget.run(
            lambda: merged_or_alone(demand.prune(left), demand.prune(right), *pairs),
            len(left) + len(pairs[0]),
        )

    return await run.stream(
        operator.required, both.needing(names), run.keeping_order(step, demand), demand, drops_rows=False
    )


async def lateral(run: Evaluation, operator: Lateral, demand: Demand) -> Rows:
    """LATERAL. As for EXISTS, the right side is evaluated once for all rows that bind the same variables.

    One with a function such as UUID is evaluated for each row.
    """
    names, is_shared = mentioned(operator.right) | {GRAPH}, is_repeatable(operator.right)
    if demand.ordered:
        demand = demand.needing([PLACE])

    async def step(left: Rows) -> Rows:
        left, parts = await run.attach(left, names, demand), [Rows.empty()]
        for places, outer in by_boundness(left.select(sorted(names))) if len(left) else ():
            run.budget.check()
            own = left if places is None else left.take(places)
            keep = frozenset(name for name in names if demand.wants(name) or name in outer.columns)
            given = await run.budget.run(outer.distinct, outer.weight) if outer.columns else None
            inner = Demand(demand.scope, keep, outer=given, ordered=demand.ordered)
            parts.append(await run.join(own, inner.prune(await run.evaluate(operator.right, inner))))
        return Rows.concat(parts)

    async def row_by_row(left: Rows) -> Rows:
        return Rows.concat([Rows.empty(), *[await step(left.slice(at, at + 1)) for at in range(len(left))]])

    needed = demand.needing(names) if is_shared else demand.needing(names)._replace(distinct=False)
    joining = run.keeping_order(step if is_shared else row_by_row, demand)
    return await run.stream(operator.left, needed, joining, demand)


async def minus(run: Evaluation, operator: Minus, demand: Demand) -> Rows:
    names, through = mentioned(operator.removed), set(in_scope(operator.removed))
    if demand.outer is not None:
        # A variable that was only attached from outside does not make the two sides overlap.
        through.intersection_update(in_scope(operator.kept))

    async def step(left: Rows) -> Rows:
        if not len(left) or through.isdisjoint(left.columns):
            return left
        left = await run.attach(left, names | {GRAPH}, demand)
        seed = narrowed(left, (*names, GRAPH))
        inner = demand.afresh(names.intersection(left.columns), distinct=True, seed=seed)
        right = await run.evaluate(operator.removed, inner)
        return await run.budget.run(
            lambda: demand.prune(left).filter(~has_compatible(left, right, run.budget, through)),
            left.weight + right.weight,
        )

    return await run.stream(operator.kept, demand.needing(names), step, demand)


async def union(run: Evaluation, operator: Union, demand: Demand) -> Rows:
    parts: list[Rows] = []
    names: set[str] = set()
    total = 0
    for operand in operator.operands:
        parts.append(demand.prune(await run.evaluate(operand, demand)))
        names.update(parts[-1].columns)
        total += len(parts[-1])
        run.budget.check_memory(16 * total * len(names), f"a union of {total:,} rows")
        if demand.limit is not None and total >= demand.limit:
            parts = [await run.budget.run(lambda: demand.cut(Rows.concat(parts)), total)]  # noqa: B023
            if (total := len(parts[0])) == demand.limit:
                break
    return await run.budget.run(lambda: Rows.concat(parts), total * len(names) // IDS_A_ROW)
