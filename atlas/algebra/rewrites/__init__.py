"""The optimiser: a list of rules that make a query cheaper.

Projections, limits, counts and bindings are not pushed down here: the operators pass them down as they run.

Invariant: no rule changes an answer, so the tests compare each query with its run under the empty list. Start
reading at `REWRITES` below.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from atlas.algebra.query import Operator
from atlas.algebra.rewrites.conjunctions import flatten_joins, merge_conjunctions
from atlas.algebra.rewrites.equalities import bind_equalities
from atlas.algebra.rewrites.filters import push_filters
from atlas.algebra.rewrites.long_expressions import split_long_expressions
from atlas.algebra.rewrites.products import expose_value_joins, lift_from_products, split_products
from atlas.algebra.walk import Node, transform

# A rule sees each node after its children, and returns it or what should stand in its place.
Rewrite: TypeAlias = Callable[[Node], Node]


def gather_patterns(node: Node) -> Node:
    """Three rules in one pass, since each uncovers work for the others in the operator above."""
    node = merge_conjunctions(push_filters(node))
    lifted = lift_from_products(node)
    return (
        node if lifted is node else transform(lifted, lambda inner: merge_conjunctions(push_filters(inner)))
    )


REWRITES: tuple[Rewrite, ...] = (
    gather_patterns,
    split_products,
    bind_equalities,
    expose_value_joins,
    flatten_joins,
    split_long_expressions,
)


def rewrite(operator: Operator, rules: Sequence[Rewrite] = REWRITES) -> Operator:
    for rule in rules:
        operator = transform(operator, rule)
    return operator
