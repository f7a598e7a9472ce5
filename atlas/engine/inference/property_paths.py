"""Property paths over entailed statements."""

from __future__ import annotations

from itertools import pairwise

from atlas.algebra.query import (
    AlternativePath,
    Call,
    Conjunction,
    DerivedStep,
    Filter,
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
from atlas.engine.inference.building import Builder, any_of, terms_of
from atlas.engine.inference.entailment import entailed
from atlas.rdf.terms import Term


def entailed_path(build: Builder, start: Var | Term, path: PathExpression, end: Var | Term) -> Operator:
    """A path over entailed statements.

    Outside a repetition it counts its routes, so each step is a set of its own.
    """
    match path:
        case InversePath(inner):
            return entailed_path(build, end, inner, start)
        case AlternativePath(choices):
            return Union(tuple(entailed_path(build, start, choice, end) for choice in choices))
        case SequencePath(steps):
            stops = pairwise([start, *(build.fresh() for _ in steps[1:]), end])
            legs = zip(steps, stops, strict=True)
            return _ends_of(
                Join(tuple(entailed_path(build, a, step, b) for step, (a, b) in legs)), start, end
            )
        case NegatedPropertySet(properties):
            other = build.fresh()
            others = Filter(entailed(build, start, other, end), Call("NOT IN", (other, *properties)))
            # As without inference, a pair that two other properties join is one solution.
            return any_of([others], (start, end))
        case str():
            return entailed(build, start, path, end)
    return Path(start, _repeatable(build, path), end)


def _repeatable(build: Builder, path: PathExpression) -> PathExpression:
    match path:
        case InversePath(inner):
            return InversePath(_repeatable(build, inner))
        case AlternativePath(choices):
            return AlternativePath(tuple(_repeatable(build, choice) for choice in choices))
        case SequencePath(steps):
            return SequencePath(tuple(_repeatable(build, step) for step in steps))
        case RepeatedPath(inner, times):
            return RepeatedPath(_repeatable(build, inner), times, build.schema.node_ids)
        case DerivedStep():
            return path
    start, end = build.fresh(), build.fresh()
    match step := entailed_path(build, start, path, end):
        case Conjunction((Pattern(_, predicate, _),), ()) if not isinstance(predicate, Var):
            return predicate if isinstance(predicate, str) else AlternativePath(terms_of(predicate))
    return DerivedStep(start.name, step, end.name)


def _ends_of(operator: Operator, *ends: Var | Term) -> Operator:
    return Project(operator, tuple(dict.fromkeys(end.name for end in ends if isinstance(end, Var))))
