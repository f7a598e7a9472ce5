"""Giving the network's planner as many connected patterns at once as it can have."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.query import Conjunction, Graph, Join, Operator, Var
from atlas.algebra.walk import Node
from atlas.rdf.terms import Term


def merge_conjunctions(node: Node) -> Node:
    """Flatten nested joins, and make one conjunction of those that read the same graph."""
    if not isinstance(node, Join):
        return node
    by_graph: dict[Var | Term | None, list[Conjunction]] = {}
    others: list[Operator] = []
    for part in flattened(node.operands):
        match part:
            case Conjunction((), ()):
                pass
            case Conjunction():
                by_graph.setdefault(None, []).append(part)
            case Graph(name, Conjunction() as inner):
                by_graph.setdefault(name, []).append(inner)
            case _:
                others.append(part)
    merged = [
        _merged(parts) if name is None else Graph(name, _merged(parts)) for name, parts in by_graph.items()
    ]
    return _join([*merged, *others])


def flatten_joins(node: Node) -> Node:
    if isinstance(node, Join) and any(isinstance(operand, Join) for operand in node.operands):
        return Join(tuple(flattened(node.operands)))
    return node


def _merged(parts: Sequence[Conjunction]) -> Conjunction:
    return Conjunction(
        tuple(dict.fromkeys(pattern for part in parts for pattern in part.patterns)),
        tuple(dict.fromkeys(constraint for part in parts for constraint in part.constraints)),
    )


def _join(operands: Sequence[Operator]) -> Operator:
    if len(operands) < 2:
        return operands[0] if operands else Conjunction()
    return Join(tuple(operands))


def flattened(operands: Sequence[Operator]) -> list[Operator]:
    """The operands of a join, with those of an inner join in its place."""
    return [part for each in operands for part in (each.operands if isinstance(each, Join) else (each,))]
