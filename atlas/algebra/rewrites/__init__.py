"""Rules that make a query cheaper and leave its answer alone. The empty list is their reference.

Projections, limits, counts and bindings are not pushed down here: the operators pass them down as they run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from atlas.algebra.query import Operator
from atlas.algebra.rewrites.conjunctions import merge_conjunctions, split_products
from atlas.algebra.rewrites.equalities import bind_equalities
from atlas.algebra.rewrites.filters import push_filters
from atlas.algebra.rewrites.value_joins import join_by_value
from atlas.algebra.walk import Node, transform

# A rule sees each node after its children, and returns it or what should stand in its place.
Rewrite: TypeAlias = Callable[[Node], Node]

REWRITES: tuple[Rewrite, ...] = (
    merge_conjunctions,
    push_filters,
    bind_equalities,
    join_by_value,
    split_products,
)


def rewrite(operator: Operator, rules: Sequence[Rewrite] = REWRITES) -> Operator:
    for rule in rules:
        operator = transform(operator, rule)
    return operator
