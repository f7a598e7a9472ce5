"""What can be told of an operator or an expression without running it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from atlas.algebra.functions import ASKER_ONLY, VOLATILE
from atlas.algebra.query import (
    Call,
    Conjunction,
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
    NestedPattern,
    Operator,
    OrderBy,
    Path,
    Project,
    Service,
    TextSearch,
    Union,
    Values,
    Var,
)
from atlas.algebra.walk import Node, arguments, children, is_deeper, nodes

_DEEPEST_SENT = 24


def names_of(*slots: object) -> list[str]:
    return [slot.name for slot in slots if isinstance(slot, Var)]


def _named_by(node: Node) -> Iterable[str]:
    match node:
        case Var(name):
            return (name,)
        case Conjunction() | Values() | Project() | NestedPattern() | TextSearch():
            return node.variables
        case Path():
            return names_of(node.subject, node.object)
        case Extend():
            return (node.variable,)
        case Graph():
            return names_of(node.name)
        case Service():
            return (*names_of(node.endpoint), *node.variables)
        case Group():
            return (*node.keys, *(name for name, _ in node.aggregates))
    return ()


def mentioned(root: Node) -> set[str]:
    """Every variable that it binds or reads, but for those that a subquery keeps to itself."""

    def inside(node: Node) -> Sequence[Node]:
        return () if isinstance(node, Project | Conjunction) else children(node)

    return {name for node in nodes(root, inside) for name in _named_by(node)}


def in_scope(root: Operator) -> list[str]:
    """The variables that a solution may bind."""

    def inside(node: Node) -> Sequence[Node]:
        match node:
            case Project() | Group() | Conjunction():
                return ()
            case LeftJoin():
                return node.required, node.optional
            case Minus() | Filter() | Extend() | OrderBy():
                return children(node)[:1]
        return children(node)

    return list(dict.fromkeys(name for node in nodes(root, inside) for name in _named_by(node)))


def certain(root: Operator) -> set[str]:
    """Variables that every solution binds."""
    found: set[str] = set()
    waiting = [root]
    while waiting:
        match node := waiting.pop():
            case Conjunction() | Path() | NestedPattern() | TextSearch():
                found.update(_named_by(node))
            case Values(names, rows):
                found.update(name for at, name in enumerate(names) if all(row[at] for row in rows))
            case Join(operands):
                waiting.extend(operands)
            case Lateral(left, right):
                waiting += left, right
            case Union(operands) if operands:
                found.update(set.intersection(*map(certain, operands)))
            case Project(operand, names) | Group(operand, names):
                found.update(certain(operand).intersection(names))
            case Graph(name, operand):
                found.update(names_of(name))
                waiting.append(operand)
            case LeftJoin(operand) | Minus(operand):
                waiting.append(operand)
            case Service() | Union():
                pass
            case _:
                waiting.append(node.operand)
    return found


def is_repeatable(expression: Node) -> bool:
    """Whether equal rows give equal results."""
    return not any(isinstance(node, Call) and node.function in VOLATILE for node in nodes(expression))


def has_exists(expression: Expression) -> bool:
    return any(isinstance(node, Exists) for node in nodes(expression, arguments))


def can_travel(expression: Expression) -> bool:
    """Whether it can be sent to another node, and gives the same result there."""
    tied = any(
        isinstance(node, Exists) or (isinstance(node, Call) and node.function in ASKER_ONLY)
        for node in nodes(expression, arguments)
    )
    return not tied and not is_deeper(expression, _DEEPEST_SENT)


def equated(test: Expression) -> tuple[Expression, Expression] | None:
    """The sides of an equality by which two tables could be joined: each is a function of some variables."""
    if not isinstance(test, Call) or test.function not in ("=", "SAMETERM") or len(test.arguments) != 2:
        return None
    left, right = test.arguments
    if not mentioned(left) or not mentioned(right) or has_exists(test) or not is_repeatable(test):
        return None
    return left, right


def conjuncts(condition: Expression) -> list[Expression]:
    """The tests that must all hold for `condition` to."""

    def inside(node: Node) -> Sequence[Node]:
        return arguments(node) if isinstance(node, Call) and node.function == "&&" else ()

    return [node for node in nodes(condition, inside) if not inside(node)]  # type: ignore[misc]


def all_of(tests: Sequence[Expression]) -> Expression:
    return tests[0] if len(tests) == 1 else Call("&&", tuple(tests))
