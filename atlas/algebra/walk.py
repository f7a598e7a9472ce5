"""Visiting and rebuilding operators and expressions.

Nothing here recurses: a flat query with thousands of OPTIONALs or `+` signs is a tree thousands deep.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import is_
from typing import Any, TypeAlias, TypeVar, cast

from atlas.algebra.query import (
    Call,
    Conjunction,
    Distinct,
    Exists,
    Expression,
    Extend,
    Filter,
    Graph,
    Group,
    Join,
    Lateral,
    LeftJoin,
    Minus,
    Operator,
    OrderBy,
    Project,
    Slice,
    SortKey,
    Union,
)
from atlas.limits import checkpoint

Node: TypeAlias = Operator | Expression
N = TypeVar("N", bound=Node)

# The fields that hold children. Only the last may be None.
_FIELDS: dict[type, tuple[str, ...]] = {
    Exists: ("pattern",),
    LeftJoin: ("required", "optional", "condition"),
    Lateral: ("left", "right"),
    Minus: ("kept", "removed"),
    Filter: ("operand", "condition"),
    Extend: ("operand", "expression"),
    Graph: ("operand",),
    Project: ("operand",),
    Distinct: ("operand",),
    Slice: ("operand",),
}
_LISTS: dict[type, str] = {Call: "arguments", Conjunction: "constraints", Join: "operands", Union: "operands"}


def children(node: Node) -> Sequence[Node]:
    """The operators and expressions directly inside `node`."""
    kind = type(node)
    if kind in _LISTS:
        return cast("Sequence[Node]", getattr(node, _LISTS[kind]))
    if isinstance(node, Group):
        return [node.operand, *(each.argument for _, each in node.aggregates if each.argument is not None)]
    if isinstance(node, OrderBy):
        return [node.operand, *(key.expression for key in node.keys)]
    return [child for name in _FIELDS.get(kind, ()) if (child := getattr(node, name)) is not None]


def with_children(node: Any, new: Sequence[Any]) -> Any:
    """`node` with `new` in place of its `children`."""
    kind = type(node)
    if kind in _LISTS:
        return replace(node, **{_LISTS[kind]: tuple(new)})
    if kind is Group:
        arguments = iter(new[1:])
        aggregates = tuple(
            (name, each if each.argument is None else replace(each, argument=next(arguments)))
            for name, each in node.aggregates
        )
        return Group(new[0], node.keys, aggregates)
    if kind is OrderBy:
        keys = zip(new[1:], node.keys, strict=True)
        return OrderBy(new[0], tuple(SortKey(expression, key.descending) for expression, key in keys))
    return replace(node, **dict(zip(_FIELDS[kind], new, strict=False)))


def nodes(root: Node, inside: Callable[[Node], Sequence[Node]] = children) -> Iterator[Node]:
    """`root` and all that is inside it, each before its children, left to right."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        waiting.extend(reversed(inside(node)))


def transform(root: N, rule: Callable[[Any], Any], inside: Callable[[Node], Sequence[Node]] = children) -> N:
    """Apply `rule` to every node, children first. `inside` gives a node's children, or none to skip them."""
    order, waiting = [], cast("list[Node]", [root])
    while waiting:
        node = waiting.pop()
        old = inside(node)
        order.append((node, old))
        waiting.extend(old)
    done: list[Any] = []
    for node, old in reversed(order):
        if old:
            new = done[-len(old) :]
            del done[-len(old) :]
            if not all(map(is_, old, new)):
                node = with_children(node, new)
        done.append(rule(node))
        if len(order) > 1_000:
            checkpoint()
    return cast("N", done[0])


def arguments(node: Node) -> Sequence[Node]:
    """An `inside` that stays within one expression, and out of the patterns of its `Exists`."""
    return node.arguments if isinstance(node, Call) else ()


def is_deeper(expression: Expression, levels: int) -> bool:
    """Whether calls are nested more than `levels` deep."""
    level: Sequence[Node] = [expression]
    for _ in range(levels + 1):
        level = [argument for node in level for argument in arguments(node)]
        if not level:
            return False
    return True
