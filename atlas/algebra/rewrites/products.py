"""Opening up cross products, so that the order of a join can put their link between their factors.

Patterns that share no variable are a product until something links them: a path, a subquery, a union,
a later pattern, or an equality. A filter is no link, since it is tested only on pairs already made.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from atlas.algebra.analysis import all_of, certain, equated, in_scope, is_repeatable, mentioned, names_of
from atlas.algebra.query import (
    Conjunction,
    Expression,
    Extend,
    Filter,
    Graph,
    Join,
    LeftJoin,
    Minus,
    Operator,
    Pattern,
)
from atlas.algebra.rewrites.conjunctions import flattened
from atlas.algebra.walk import Node, children, with_children

# A product under more OPTIONALs, MINUSes, BINDs and FILTERs than this is left where it is.
_MAX_LIFTED = 32
_MAX_COMPARED = 64


def lift_from_products(node: Node) -> Node:
    """In a join, apply a product's OPTIONALs, MINUSes, BINDs and FILTERs to the whole join instead."""
    if not isinstance(node, Join):
        return node
    operands = list(node.operands)
    lifted: list[Operator] = []
    for at, operand in enumerate(operands):
        layers, core = _peeled(operand)
        if layers and _is_product(core):
            others = {name for other in operands[:at] + operands[at + 1 :] for name in in_scope(other)}
            # What was lifted before will now see this core's variables, and must not depend on them.
            others.update(name for layer in lifted for name in _own_names(layer))
            bound = certain(core)
            if all(_is_independent(layer, others, bound) for layer in layers):
                operands[at] = core
                lifted += reversed(layers)
    if not lifted:
        return node
    result: Operator = Join(tuple(flattened(operands)))
    for layer in lifted:
        result = with_children(layer, [result, *children(layer)[1:]])
    return result


def _peeled(operator: Operator) -> tuple[list[Operator], Operator]:
    """The operators that treat each row of their first operand by itself, outermost first, and the rest."""
    layers: list[Operator] = []
    while isinstance(operator, LeftJoin | Minus | Extend | Filter) and len(layers) < _MAX_LIFTED:
        layers.append(operator)
        operator = children(operator)[0]  # type: ignore[assignment]
    return layers, operator


def _own_names(layer: Operator) -> set[str]:
    return mentioned(with_children(layer, [Conjunction(), *children(layer)[1:]]))


def _is_independent(layer: Operator, others: set[str], bound: set[str]) -> bool:
    """Whether the layer gives the same result when its rows also bind `others`."""
    repeatable = all(is_repeatable(part) for part in children(layer)[1:])
    return repeatable and _own_names(layer) & others <= bound


def _is_product(operator: Operator) -> bool:
    operands = operator.operands if isinstance(operator, Join) else (operator,)
    links: list[Collection[str]] = []
    for operand in operands:
        if isinstance(operand, Conjunction):
            links += [pattern.variables for pattern in operand.patterns]
        else:
            links.append(certain(operand))
    return len(set(_component_numbers([names for names in links if names]))) > 1


def split_products(node: Node) -> Node:
    """In a join, make an operand of each set of connected patterns. Tests across them go above the join.

    Patterns that share only an object are nearly a product, so they are parted too if another operand
    could link them.
    """
    if not isinstance(node, Join):
        return node
    operands: list[Operator] = []
    across: list[Expression] = []
    for operand in node.operands:
        parts, tests = _factors(operand)
        across += tests
        for part in parts:
            pieces, tests = _factors(part, at_objects=True)
            if (
                len(pieces) > 1
                and len(node.operands) < _MAX_COMPARED
                and _is_bridged(pieces, node.operands, operand)
            ):
                operands += pieces
                across += tests
            else:
                operands.append(part)
    if len(operands) == len(node.operands):
        return node
    return Filter(Join(tuple(operands)), all_of(across)) if across else Join(tuple(operands))


def _is_bridged(pieces: Sequence[Operator], operands: Sequence[Operator], whole: Operator) -> bool:
    scopes = [set(in_scope(piece)) for piece in pieces]
    own = [names.difference(*(others for others in scopes if others is not names)) for names in scopes]
    others = (in_scope(operand) for operand in operands if operand is not whole)
    return any(sum(not names.isdisjoint(other) for names in own) > 1 for other in others)


def expose_value_joins(node: Node) -> Node:
    """Split a conjunction whose parts only an equality connects, so that they are joined by value."""
    if isinstance(node, Conjunction) and any(map(equated, node.constraints)):
        parts, tests = _factors(node)
        if any(map(equated, tests)):
            return Filter(Join(tuple(parts)), all_of(tests))
    return node


def _factors(operator: Operator, *, at_objects: bool = False) -> tuple[list[Operator], list[Expression]]:
    """Operands whose join, with the tests, is `operator`. `at_objects` also parts them at shared objects."""
    if isinstance(operator, Graph) and isinstance(operator.operand, Conjunction):
        inner, tests = _factors(operator.operand, at_objects=at_objects)
        return [Graph(operator.name, part) for part in inner], tests
    if not isinstance(operator, Conjunction):
        return [operator], []
    # What has no variable goes with the first pattern, since alone it would cost a request of its own.
    anchor = operator.variables[:1] or ("",)
    links = [pattern.variables or anchor for pattern in operator.patterns]
    if at_objects:
        resources = {name for each in operator.patterns for name in names_of(each.subject, each.predicate)}
        links = [tuple(name for name in names if name in resources) or names for names in links]
    numbers = _component_numbers(links)
    if len(set(numbers)) < 2:
        return [operator], []
    parts: dict[int, tuple[list[Pattern], list[Expression]]] = {number: ([], []) for number in numbers}
    for pattern, number in zip(operator.patterns, numbers, strict=True):
        parts[number][0].append(pattern)
    scopes = [
        ({name for each in patterns for name in each.variables}, tests) for patterns, tests in parts.values()
    ]
    across: list[Expression] = []
    for test in operator.constraints:
        read = mentioned(test)
        next((tests for names, tests in scopes if read <= names), across).append(test)
    return [Conjunction(tuple(patterns), tuple(tests)) for patterns, tests in parts.values()], across


def _component_numbers(links: Sequence[Collection[str]]) -> list[int]:
    """For each non-empty set of names, a number that it shares with all the sets connected to it."""
    leaders: dict[str, str] = {}

    def leader(name: str) -> str:
        while leaders.setdefault(name, name) != name:
            leaders[name] = leaders[leaders[name]]
            name = leaders[name]
        return name

    for first, *rest in links:
        for name in rest:
            leaders[leader(name)] = leader(first)
    numbers: dict[str, int] = {}
    return [numbers.setdefault(leader(next(iter(names))), len(numbers)) for names in links]
