"""Giving the network's planner as many connected patterns at once as it can have."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.analysis import mentioned
from atlas.algebra.query import Conjunction, Expression, Graph, Join, Operator, Pattern, Var
from atlas.algebra.walk import Node
from atlas.rdf.terms import Term


def merge_conjunctions(node: Node) -> Node:
    """Flatten nested joins, and make one conjunction of those that read the same graph."""
    if not isinstance(node, Join):
        return node
    by_graph: dict[Var | Term | None, list[Conjunction]] = {}
    others: list[Operator] = []
    for operand in node.operands:
        for part in operand.operands if isinstance(operand, Join) else (operand,):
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


def _merged(parts: Sequence[Conjunction]) -> Conjunction:
    return Conjunction(
        tuple(dict.fromkeys(pattern for part in parts for pattern in part.patterns)),
        tuple(constraint for part in parts for constraint in part.constraints),
    )


def _join(operands: Sequence[Operator]) -> Operator:
    if len(operands) < 2:
        return operands[0] if operands else Conjunction()
    return Join(tuple(operands))


def split_products(node: Node) -> Node:
    """In a join, part patterns that share no variable: another operand may be what links them."""
    if not isinstance(node, Join):
        return node
    operands: list[Operator] = []
    for operand in node.operands:
        match operand:
            case Conjunction():
                operands += _components(operand)
            case Graph(name, Conjunction() as inner):
                operands += [Graph(name, part) for part in _components(inner)]
            case _:
                operands.append(operand)
    return node if len(operands) == len(node.operands) else Join(tuple(operands))


def _components(conjunction: Conjunction) -> list[Conjunction]:
    leaders: dict[str, str] = {}

    def leader(name: str) -> str:
        while leaders.setdefault(name, name) != name:
            leaders[name] = leaders[leaders[name]]
            name = leaders[name]
        return name

    # What has no variable goes with the first pattern, since alone it would cost a request of its own.
    anchor = conjunction.variables[:1] or ("",)
    patterns = [(pattern, pattern.variables or anchor) for pattern in conjunction.patterns]
    constraints = [(test, tuple(mentioned(test)) or anchor) for test in conjunction.constraints]
    for _, names in (*patterns, *constraints):
        for name in names[1:]:
            leaders[leader(name)] = leader(names[0])
    parts: dict[str, tuple[list[Pattern], list[Expression]]] = {}
    for pattern, names in patterns:
        parts.setdefault(leader(names[0]), ([], []))[0].append(pattern)
    if len(parts) < 2:
        return [conjunction]
    for test, names in constraints:
        parts[leader(names[0])][1].append(test)
    return [Conjunction(tuple(own), tuple(tests)) for own, tests in parts.values()]
