"""Cutting a very long expression into BINDs of bounded size.

Operators examine their expressions on the event loop, and let other requests run only between operators.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count, islice
from typing import Any

from atlas.algebra.query import Call, Expression, Extend, Filter, Group, OrderBy, Var
from atlas.algebra.walk import Node, arguments, children, nodes, transform, with_children

_MAX_PARTS = 400
# Their arguments can be taken in groups, and the function applied to the groups' results.
_ASSOCIATIVE = frozenset({"&&", "||", "COALESCE", "CONCAT"})

_numbers = count()


def split_long_expressions(node: Node) -> Node:
    if not isinstance(node, Filter | Extend | OrderBy | Group):
        return node
    operand: Any
    operand, *expressions = children(node)
    if not any(next(islice(nodes(each, arguments), _MAX_PARTS, None), None) for each in expressions):
        return node
    sizes: list[int] = []

    def bound(expression: Expression) -> Var:
        nonlocal operand
        operand = Extend(operand, f".part{next(_numbers)}", expression)
        return Var(operand.variable)

    def shortened(part: Any) -> Expression:
        size = 1 + sum([sizes.pop() for _ in arguments(part)])
        if size > _MAX_PARTS:
            part, size = bound(_regrouped(part, bound)), 1
        sizes.append(size)
        return part  # type: ignore[no-any-return]

    short = [transform(each, shortened, arguments) for each in expressions]
    return with_children(node, [operand, *short])  # type: ignore[no-any-return]


def _regrouped(call: Call, bound: Callable[[Expression], Var]) -> Call:
    """The call with few arguments, where it has many and can take them a group at a time."""
    function, given, step = call.function, call.arguments, _MAX_PARTS // 4
    if function in ("IN", "NOT IN") and len(given) > step:
        tested = given[0] if isinstance(given[0], Var) else bound(given[0])
        given = tuple(
            bound(Call(function, (tested, *given[at : at + step]))) for at in range(1, len(given), step)
        )
        function = "||" if function == "IN" else "&&"
    while function in _ASSOCIATIVE and len(given) > step:
        given = tuple(bound(Call(function, given[at : at + step])) for at in range(0, len(given), step))
    return Call(function, given)
