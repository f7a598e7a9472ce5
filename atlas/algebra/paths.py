"""Property paths in terms of the other operators."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

from atlas.algebra.analysis import names_of
from atlas.algebra.query import (
    AlternativePath,
    Call,
    Conjunction,
    Distinct,
    InversePath,
    Join,
    NegatedPropertySet,
    Operator,
    Path,
    PathExpression,
    Pattern,
    Project,
    RepeatedPath,
    SequencePath,
    Union,
    Var,
)


def can_be_empty(path: PathExpression) -> bool:
    """Whether it leads from a node to itself in no steps."""
    match path:
        case InversePath(inner):
            return can_be_empty(inner)
        case AlternativePath(choices):
            return any(map(can_be_empty, choices))
        case SequencePath(steps):
            return all(map(can_be_empty, steps))
        case RepeatedPath(inner, times):
            return times != "+" or can_be_empty(inner)
    return False


def spelled_out(operator: Path, new_variable: Callable[[], Var]) -> Operator:
    """One level of a path that is neither repeated nor derived. It also binds the new variables."""
    subject, object_ = operator.subject, operator.object
    match operator.path:
        case InversePath(inner):
            return Path(object_, inner, subject)
        case AlternativePath(choices):
            return Union(tuple(Path(subject, choice, object_) for choice in choices))
        case SequencePath(steps):
            stops = pairwise([subject, *(new_variable() for _ in steps[1:]), object_])
            return Join(tuple(Path(a, step, b) for step, (a, b) in zip(steps, stops, strict=True)))
        case NegatedPropertySet(properties):
            other = new_variable()
            tests = tuple(Call("!", (Call("SAMETERM", (other, each)),)) for each in properties)
            statements = Conjunction((Pattern(subject, other, object_),), tests)
            return Distinct(Project(statements, tuple(names_of(subject, object_))))
    assert isinstance(operator.path, str)
    return Conjunction((Pattern(subject, operator.path, object_),))
