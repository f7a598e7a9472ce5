"""The operators of the algebra, run on columns of ids at the asking node.

Each is a function of the `Evaluation`, the operator and a `Demand`, which carries downwards all that lets a
leaf read less.

Invariant: only the leaves touch the network, through `Source`. Start reading at the table of operators below,
and then at `evaluation.py`.
"""

from __future__ import annotations

from atlas.algebra import query as algebra
from atlas.engine.fetch import Fetcher
from atlas.engine.operators import (
    conditions,
    grouping,
    inner_join,
    joins,
    leaves,
    modifiers,
    nested,
    property_paths,
    search,
    service,
)
from atlas.engine.operators.evaluation import Evaluation, Handler
from atlas.engine.source import Source
from atlas.rdf.terms import DEFAULT_BASE

_HANDLERS: dict[type, Handler] = {
    algebra.Conjunction: leaves.conjunction,
    algebra.Values: leaves.values,
    algebra.Graph: leaves.graph,
    algebra.Service: service.service,
    algebra.Path: property_paths.path,
    algebra.NestedPattern: nested.nested_pattern,
    algebra.TextSearch: search.text_search,
    algebra.Lateral: joins.lateral,
    algebra.Join: inner_join.join,
    algebra.LeftJoin: joins.left_join,
    algebra.Minus: joins.minus,
    algebra.Union: joins.union,
    algebra.Filter: inner_join.filter_,
    algebra.Extend: conditions.extend,
    algebra.Group: grouping.group,
    algebra.OrderBy: modifiers.order_by,
    algebra.Project: modifiers.project,
    algebra.Distinct: modifiers.distinct,
    algebra.Slice: modifiers.slice_,
}


def begin(
    source: Source,
    dataset: algebra.Dataset = algebra.STORED_DATASET,
    base: str = DEFAULT_BASE,
    fetch: Fetcher | None = None,
) -> Evaluation:
    return Evaluation(_HANDLERS, source, dataset, base, fetch)
