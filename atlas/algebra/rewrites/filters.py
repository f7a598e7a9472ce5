"""Moving tests to where the data is. In a conjunction, a comparison with a constant can become a range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from atlas.algebra.analysis import all_of, can_travel, certain, conjuncts, mentioned
from atlas.algebra.query import (
    Conjunction,
    Distinct,
    Expression,
    Extend,
    Filter,
    Graph,
    Join,
    LeftJoin,
    Minus,
    Operator,
    Project,
    Union,
)
from atlas.algebra.walk import Node, children, with_children

# Patterns that alternate with OPTIONALs are joins inside joins, as deep as the query is long.
_MAX_LEVELS = 48


def push_filters(node: Node) -> Node:
    match node:
        case Filter(operand, condition):
            operand, left = _sink(operand, conjuncts(condition))
            return Filter(operand, all_of(left)) if left else operand
        case LeftJoin(required, optional, condition) if condition is not None:
            optional, left = _sink(optional, conjuncts(condition))
            return LeftJoin(required, optional, all_of(left) if left else None)
    return node


def _sink(
    operand: Operator, tests: Sequence[Expression], level: int = 0
) -> tuple[Operator, list[Expression]]:
    """`operand` with the tests that it can take, and the others."""
    bound = certain(operand)
    moving: list[Expression] = []
    left: list[Expression] = []
    for test in tests:
        (moving if can_travel(test) and set() < mentioned(test) <= bound else left).append(test)
    return (_push(operand, moving, level) if moving else operand), left


def _push(operator: Operator, tests: Sequence[Expression], level: int) -> Operator:
    """Apply tests whose variables every solution of `operator` binds."""
    passed: list[Node] = []
    while isinstance(operator, LeftJoin | Minus | Filter | Extend | Distinct | Project):
        passed.append(operator)
        operator = children(operator)[0]  # type: ignore[assignment]
    left: Sequence[Expression] = ()
    match operator:
        case Conjunction(patterns, constraints):
            operator = Conjunction(patterns, (*constraints, *tests))
        case _ if level == _MAX_LEVELS:
            left = tests
        case Union(operands):
            operator = Union(tuple(_push(operand, tests, level + 1) for operand in operands))
        case Graph(_, operand):
            operand, left = _sink(operand, tests, level + 1)
            operator = replace(operator, operand=operand)
        case Join(operands):
            # Each operand that can takes the test, for any of them may turn out to be read first.
            sunk = [_sink(operand, tests, level + 1) for operand in operands]
            refused = set.intersection(*({id(test) for test in others} for _, others in sunk))
            operator, left = Join(tuple(new for new, _ in sunk)), [t for t in tests if id(t) in refused]
        case _:
            left = tests
    if left:
        operator = Filter(operator, all_of(left))
    for parent in reversed(passed):
        operator = with_children(parent, [operator, *children(parent)[1:]])
    return operator
