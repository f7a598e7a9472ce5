"""Operators of several operands. Each side's rows seed the next, so that it reads only what can match."""

from __future__ import annotations

from collections import Counter

import numpy as np

from atlas.algebra.analysis import in_scope, mentioned, names_of
from atlas.algebra.query import (
    Conjunction,
    Group,
    Join,
    LeftJoin,
    Minus,
    Operator,
    Path,
    Service,
    Union,
    Values,
)
from atlas.algebra.walk import children
from atlas.engine.operators.compatible import compatible_pairs, has_compatible, merged
from atlas.engine.operators.conditions import feeding, passes, reads
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation, pairs_at_most
from atlas.engine.rows import UNIT, Rows

# Guesses, in rows, for operands that the source cannot estimate.
_ANCHORED_PATH, _UNKNOWN, _LAST = 100, 10**12, 10**15
_MOST_OPERANDS_ORDERED = 64


async def join(run: Evaluation, operator: Join, demand: Demand) -> Rows:
    if not operator.operands:
        return UNIT
    (first, first_names), *rest = await _in_order(run, operator, demand)
    uses = Counter(name for _, names in rest for name in names)

    async def step(rows: Rows) -> Rows:
        later = uses.copy()
        for at, (operand, names) in enumerate(rest, 1):
            if not len(rows):
                break
            later.subtract(names)
            wanted = [name for name in names if demand.wants(name) or later[name] or name in rows.columns]
            seed = narrowed(rows, (*names, GRAPH))
            inner = demand.afresh(
                wanted, distinct=demand.distinct, seed=demand.seed if seed is None else seed
            )
            stops_early = demand.limit is not None and at == len(rest) and _all_match(rows, operand, demand)
            if stops_early:
                # The one demand with both: the source applies a seed exactly, and before the limit.
                inner = inner._replace(limit=demand.limit)
            rows = await run.join(rows, await run.evaluate(operand, inner))
            rows = rows.select(name for name in rows.columns if demand.wants(name) or later[name])
            if stops_early:
                rows = demand.cut(rows)
        return rows

    return await run.stream(first, demand.needing(first_names.intersection(uses)), step, demand)


def _all_match(rows: Rows, operand: Operator, demand: Demand) -> bool:
    """Whether each solution of `operand`, seeded with `rows`, is sure to add a row to the answer."""
    if demand.distinct or not isinstance(operand, Conjunction):
        return False
    return all(column.all() for column in rows.select((*operand.variables, GRAPH)).columns.values())


async def _in_order(run: Evaluation, operator: Join, demand: Demand) -> list[tuple[Operator, set[str]]]:
    """The smallest operand first, then always the smallest that shares a variable with those before."""
    waiting = [(operand, mentioned(operand)) for operand in operator.operands]
    if len(waiting) > _MOST_OPERANDS_ORDERED:
        return waiting
    sizes = {id(operand): await _size(run, operand) for operand in operator.operands}
    bound = {name for rows in (demand.seed, demand.outer) if rows is not None for name in rows.columns}
    ordered = []

    def cost(at: int) -> tuple[bool, bool, int]:
        operand, names = waiting[at]
        size = sizes[id(operand)]
        return size == _LAST, size > 1 and bound.isdisjoint(names), size

    while waiting:
        ordered.append(waiting.pop(min(range(len(waiting)), key=cost)))
        bound |= ordered[-1][1]
    return ordered


async def _size(run: Evaluation, operator: Operator) -> int:
    """A guess at the rows read, from the leftmost leaf."""
    while True:
        match operator:
            case Conjunction(patterns):
                return await run.source.estimate(operator) if patterns else 1
            case Values(_, rows):
                return len(rows)
            case Path(subject, _, object_):
                return _UNKNOWN if len(names_of(subject, object_)) == 2 else _ANCHORED_PATH
            case Service(endpoint):
                return _LAST if names_of(endpoint) else _UNKNOWN
            case Group(_, ()) | Join(()) | Union(()):
                return 1
            case Union(operands):
                size = await _size(run, operands[0])
                return size if size >= _UNKNOWN else size * len(operands)
        operator = children(operator)[0]  # type: ignore[assignment]


async def left_join(run: Evaluation, operator: LeftJoin, demand: Demand) -> Rows:
    condition, names = operator.condition, mentioned(operator.optional)
    tested = set() if condition is None else reads(condition)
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
        size = pairs_at_most(left, right)
        ours, theirs = await run.budget.run(lambda: compatible_pairs(left, right, run.budget), size)
        matched = await run.budget.run(
            lambda: merged(both.prune(left), both.prune(right), ours, theirs), size
        )
        if condition is not None:
            passing = await passes(run, condition, matched, demand)
            matched, ours = matched.filter(passing), ours[passing]
        alone = np.ones(len(left), np.bool_)
        alone[ours] = False
        return await run.budget.run(
            lambda: Rows.concat([demand.prune(matched), demand.prune(left).filter(alone)]), size
        )

    return await run.stream(operator.required, both.needing(names), step, demand, drops_rows=False)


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
            len(left) + len(right),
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
        run.budget.afford(16 * total * len(names), f"a union of {total:,} rows")
        if demand.limit is not None and total >= demand.limit:
            parts = [await run.budget.run(lambda: demand.cut(Rows.concat(parts)), total)]  # noqa: B023
            if (total := len(parts[0])) == demand.limit:
                break
    return await run.budget.run(lambda: Rows.concat(parts), total)
