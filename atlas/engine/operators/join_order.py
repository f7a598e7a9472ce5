"""One order for all the operands of a join, whatever their kinds, from the counts of their patterns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from atlas.algebra.analysis import certain, in_scope, mentioned, names_of
from atlas.algebra.query import (
    AlternativePath,
    Conjunction,
    Group,
    InversePath,
    Join,
    NestedPattern,
    Operator,
    Path,
    PathExpression,
    Pattern,
    RepeatedPath,
    SequencePath,
    Service,
    Slice,
    TextSearch,
    Union,
    Values,
    Var,
)
from atlas.algebra.walk import children
from atlas.engine.operators import nested, search
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.pages import pattern_rank

# Guesses, in rows, for what the source cannot count.
_ANCHORED_PATH, _UNKNOWN, _LAST = 100, 10**12, 10**15
# How many pairs a repeated path has for each single step.
_CLOSURE_GROWTH = 4
# How many rows share an object or a value, as a guess.
_OBJECT_GROWTH = 10
# How an operand would be joined to those before it, best first.
_LINKED, _BY_OBJECT, _BY_VALUE, _PRODUCT, _UNREADY = range(5)
_MAX_ORDERED, _MAX_STARTS, _MAX_MEASURED = 64, 4, 16


@dataclass(slots=True)
class JoinPart:
    operator: Operator
    names: set[str]  # all that it binds or reads
    possible: set[str]
    certain: set[str]
    # For each branch of a union, or else for the whole, the variables through which a seed narrows it.
    links: list[set[str]]
    # Those that it has only as objects, each value of which may be in many of its solutions.
    objects: frozenset[str] = frozenset()
    size: int = 0

    @classmethod
    def of(cls, operator: Operator) -> JoinPart:
        if isinstance(operator, Conjunction):
            names = set(operator.variables)
            subjects = names_of(*(pattern.subject for pattern in operator.patterns))
            return cls(operator, names, names, names, [names], frozenset(names.difference(subjects)))
        bound = certain(operator)
        links = [certain(arm) for arm in operator.operands] if isinstance(operator, Union) else [bound]
        return cls(operator, mentioned(operator), set(in_scope(operator)), bound, links)

    def is_linked(self, bound: Collection[str]) -> bool:
        return not any(names.isdisjoint(bound) for names in self.links)


async def in_order(
    run: Evaluation, parts: list[JoinPart], seeded: set[str], equalities: Sequence[tuple[set[str], set[str]]]
) -> list[JoinPart]:
    """The cheapest of a few greedy orders, in which a product is the last resort.

    `seeded` variables have known values from outside, and `equalities` are the two sides' variables of
    the tests by which parts can be joined by value.
    """
    if len(parts) > _MAX_ORDERED:
        return parts
    for part in parts:
        part.size = await estimate(run, part.operator)
    starts = sorted(parts, key=lambda part: _rank(part, seeded, ()))[: _MAX_STARTS if len(parts) > 2 else 1]
    tries = [_greedy(start, parts, seeded, equalities) for start in starts]
    return min(tries, key=lambda tried: tried[0])[1]


def in_fixed_order(parts: list[JoinPart]) -> list[JoinPart]:
    """An order that depends on no counts, so that every node and every page of a query has the same."""
    if len(parts) > _MAX_ORDERED:
        return parts
    for part in parts:
        part.size = _guess(part.operator)
    starts = sorted(parts, key=lambda part: part.size)[:_MAX_STARTS]
    return min((_greedy(start, parts, set(), ()) for start in starts), key=lambda tried: tried[0])[1]


def _guess(operator: Operator) -> int:
    while True:
        match operator:
            case Conjunction(patterns):
                return int(10 ** (1 + min(map(pattern_rank, patterns), default=-1)))
            case NestedPattern(subject, predicate, _, inner):
                is_anchored = any(isinstance(each, str) for each in (subject, inner.subject, inner.object))
                return (
                    _ANCHORED_PATH
                    if is_anchored
                    else _guess(Conjunction((Pattern(subject, predicate, Var("o")),)))
                )
            case TextSearch():  # first, so that a page has the best matches
                return 0
            case Values(_, rows):
                return min(len(rows), 9)
            case Path(subject, _, object_):
                return _ANCHORED_PATH if len(names_of(subject, object_)) < 2 else _UNKNOWN
            case Service(endpoint):
                return _LAST if names_of(endpoint) else _UNKNOWN
            case Group(_, ()) | Join(()) | Union(()):
                return 1
        operator = children(operator)[0]  # type: ignore[assignment]


def _rank(
    part: JoinPart, bound: set[str], equalities: Sequence[tuple[set[str], set[str]]]
) -> tuple[int, int]:
    if part.size == _LAST:
        return _UNREADY, 0
    if part.size <= 1 or part.is_linked(bound - part.objects):
        return _LINKED, part.size
    if part.is_linked(bound):
        return _BY_OBJECT, part.size
    by_value = any(ours <= bound and theirs <= part.possible for ours, theirs in equalities)
    return _BY_VALUE if by_value else _PRODUCT, part.size


def _greedy(
    start: JoinPart,
    parts: Sequence[JoinPart],
    seeded: set[str],
    equalities: Sequence[tuple[set[str], set[str]]],
) -> tuple[float, list[JoinPart]]:
    """An order built from `start` by the cheapest next part.

    One that a subject links is taken to keep the row count.
    """
    chosen, bound = [start], seeded | start.certain
    waiting = [part for part in parts if part is not start]
    rows = cost = float(min(start.size, 1) if start.size < _LAST and start.is_linked(seeded) else start.size)
    while waiting:
        (kind, size), at = min((_rank(part, bound, equalities), at) for at, part in enumerate(waiting))
        if kind in (_BY_OBJECT, _BY_VALUE):
            rows = min(rows * min(size, _OBJECT_GROWTH), 1e30) + size * (kind == _BY_VALUE)
        elif kind == _PRODUCT:
            rows = min(rows * size, 1e30)
        cost += rows
        chosen.append(waiting.pop(at))
        bound |= chosen[-1].certain
    return cost, chosen


async def estimate(run: Evaluation, operator: Operator, depth: int = 0) -> int:
    """A guess at the number of rows, when nothing is known from outside."""
    most = _LAST
    while True:
        match operator:
            case Conjunction(patterns):
                return min(most, await run.source.estimate(operator)) if patterns else 1
            case NestedPattern():
                return min(most, await nested.estimate(run, operator))
            case TextSearch():
                return min(most, await search.estimate(run, operator))
            case Values(_, rows):
                return min(most, len(rows))
            case Path(subject, path, object_):
                anchored = len(names_of(subject, object_)) < 2
                return min(most, _ANCHORED_PATH if anchored else await path_size(run, path))
            case Service(endpoint):
                return _LAST if names_of(endpoint) else _UNKNOWN
            case Group(_, ()) | Join(()) | Union(()):
                return 1
            case Union(operands) | Join(operands) if depth < 3:
                sizes = [await estimate(run, each, depth + 1) for each in operands[:_MAX_MEASURED]]
                if _LAST in sizes:
                    return _LAST
                total = sum(sizes) * len(operands) // len(sizes)
                return min(most, _UNKNOWN, total if isinstance(operator, Union) else min(sizes))
            case Slice(_, _, limit) if limit is not None:
                most = min(most, limit)
        operator = children(operator)[0]  # type: ignore[assignment]


async def path_size(run: Evaluation, path: PathExpression) -> int:
    """A guess at the number of pairs that a path joins."""
    match path:
        case str():
            return await run.source.estimate(Conjunction((Pattern(Var("s"), path, Var("o")),)))
        case InversePath(inner):
            return await path_size(run, inner)
        case AlternativePath(parts) | SequencePath(parts) if len(parts) <= _MAX_MEASURED:
            return min(_UNKNOWN, sum([await path_size(run, part) for part in parts]))
        case RepeatedPath(inner, "+"):
            return min(_UNKNOWN, _CLOSURE_GROWTH * await path_size(run, inner))
    return _UNKNOWN  # the others can pair every node of the graph with itself, or follow any property
