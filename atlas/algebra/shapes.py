"""The shape of an operator: all of it but the constants that change from one request to the next.

Those are its arguments. Predicates, paths and lists of alternatives belong to the shape, and so does
what the rewrites may ask of an argument: its kind of term, and which other arguments it equals.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

from atlas.algebra.query import (
    AlternativePath,
    Call,
    Conjunction,
    Distinct,
    Exists,
    Extend,
    Filter,
    Graph,
    Group,
    InversePath,
    Join,
    LeftJoin,
    Minus,
    NegatedPropertySet,
    Operator,
    OrderBy,
    Path,
    PathExpression,
    Pattern,
    Project,
    RepeatedPath,
    SequencePath,
    Slice,
    Union,
    Values,
    Var,
)
from atlas.algebra.walk import children, transform
from atlas.rdf.terms import Term, is_triple

_MAX_PARTS, _MAX_PATH_PARTS = 1_000, 50

# What tells operators of one kind apart, besides their children and their constants.
_OWN: dict[type, Callable[[Any], Hashable]] = {
    **dict.fromkeys((Join, LeftJoin, Minus, Union, Filter, Distinct, Exists), lambda _: None),
    Call: lambda node: node.function,
    Extend: lambda node: node.variable,
    Project: lambda node: node.variables,
    Slice: lambda node: (node.offset, node.limit),
    OrderBy: lambda node: tuple([key.descending for key in node.keys]),
    Group: lambda node: (
        node.keys,
        *[(name, a.function, a.argument is None, a.distinct, a.separator) for name, a in node.aggregates],
    ),
}


def shape_of(operator: Operator) -> tuple[tuple[Hashable, ...], list[Term]] | None:
    """A key that operators of one shape share, and the arguments. None where only the columns can run it."""
    key: list[Any] = []
    numbers: dict[Term, int] = {}
    add, number = key.append, numbers.setdefault
    waiting: list[Any] = [operator]
    while waiting:
        node = waiting.pop()
        kind = type(node)
        if kind is Var:
            add(node.name)
        elif kind is str:
            add(number(node, len(numbers)))
        elif kind is Conjunction and len(node.patterns) < _MAX_PARTS:
            add((kind, len(node.patterns), len(node.constraints)))
            for pattern in node.patterns:
                s, p, o = pattern.subject, pattern.predicate, pattern.object
                add(s.name if type(s) is Var else number(s, len(numbers)) if type(s) is str else s)
                add(p)
                add(o.name if type(o) is Var else number(o, len(numbers)) if type(o) is str else o)
            waiting += node.constraints
        elif kind in _OWN:
            inside = children(node)
            add((kind, _OWN[kind](node), len(inside)))
            waiting += inside
        elif kind is Path and _is_short(node.path):
            add((kind, node.path))
            waiting += node.subject, node.object
        elif kind is Graph:
            add(kind)
            waiting += node.name, node.operand
        elif kind is Values and len(node.rows) < _MAX_PARTS:
            add((kind, node.variables, len(node.rows)))
            key += [term and number(term, len(numbers)) for row in node.rows for term in row]
        else:
            return None
        if len(key) + len(waiting) > _MAX_PARTS:
            return None
    if any(map(is_triple, numbers)):  # a placeholder for one would pass for an IRI
        return None
    return ("".join([term[0] + (">" if term[-1] == ">" else " ") for term in numbers]), *key), list(numbers)


def _is_short(path: PathExpression) -> bool:
    parts = [path]
    for part in parts:  # which grows as it is read
        match part:
            case InversePath(inner) | RepeatedPath(inner):
                parts.append(inner)
            case SequencePath(several) | AlternativePath(several) | NegatedPropertySet(several):
                parts += several
        if len(parts) > _MAX_PATH_PARTS:
            return False
    return True


def placeholder(number: int, like: Term) -> Term:
    """What stands for an argument: a term of the same kind, which no text can spell."""
    return f"{like[0]}\0{number}{'>' if like[-1] == '>' else ' '}"


def argument_number(term: Term) -> int | None:
    """The inverse of `placeholder`; None for any other term."""
    return int(term[2:-1]) if term[1] == "\0" else None


def with_placeholders(operator: Operator, arguments: Sequence[Term]) -> Operator:
    placeholders = {term: placeholder(number, term) for number, term in enumerate(arguments)}

    def swap(slot: Any) -> Any:
        return placeholders[slot] if isinstance(slot, str) else slot

    def rule(node: Any) -> Any:
        match node:
            case Conjunction(patterns, constraints):
                swapped = (
                    Pattern(swap(each.subject), each.predicate, swap(each.object)) for each in patterns
                )
                return Conjunction(tuple(swapped), constraints)
            case Path(subject, path, object_):
                return Path(swap(subject), path, swap(object_))
            case Graph(name):
                return replace(node, name=swap(name))
            case Values(names, rows):
                return Values(names, tuple(tuple(map(swap, row)) for row in rows))
        return swap(node)

    return transform(operator, rule)
