"""What the last step's nodes make of their rows, so that only partial groups or the best few travel.

A summary is algebra over an empty `Conjunction`, which stands for one node's rows: any number of
`Extend`s, under either a `Group` or a `Slice` of a `Project` of an `OrderBy`.
"""

from __future__ import annotations

import numpy as np

from atlas.algebra.query import Extend, Group, Operator, OrderBy, Project, Slice
from atlas.engine.expressions import Context, aggregate, compute, sort_order
from atlas.engine.rows import Rows
from atlas.rdf.columns import NO_IDS, Terms


async def summarized(summary: Operator, rows: Rows, context: Context) -> tuple[Rows, Terms]:
    """The summary's rows, and the terms in them that were computed here."""
    rows = await _applied(summary, rows, context)
    ids = np.concatenate([NO_IDS, *rows.columns.values()])
    return rows, await context.budget.run(lambda: context.lexicon.made_among(ids), len(ids))


async def _applied(operator: Operator, rows: Rows, context: Context) -> Rows:
    match operator:
        case Extend(operand, name, expression):
            rows = await _applied(operand, rows, context)
            return rows.with_column(name, await compute(expression, rows, context))
        case Group(operand, keys, aggregates):
            rows = await _applied(operand, rows, context)
            first, numbers = await context.budget.run(rows.select(keys).groups, len(rows))
            groups = rows.select(keys).take(first)
            for name, each in aggregates:
                groups = groups.with_column(name, await aggregate(each, rows, numbers, len(first), context))
            return groups
        case Slice(Project(OrderBy(operand, order), names), _, limit):
            rows = await _applied(operand, rows, context)
            return rows.select(names).take(await sort_order(order, rows, context, limit, ties=names))
    return rows
