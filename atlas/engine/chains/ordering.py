"""The order of a conjunction's steps, found once for all the conjunctions of one shape and rough size."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import log2
from typing import NamedTuple

# With no figure to go by, a test is taken to pass this share of rows.
_PASSES = 0.3
_LONGEST_REMEMBERED = 30


class Sketch(NamedTuple):
    """A pattern without its constants."""

    subject: str | None
    predicate: str | None
    object: str | None
    statements: float
    per_subject: float
    per_object: float
    passes: float | None  # the share that its range leaves, if it has one


def roughly(figure: float) -> float:
    """A figure rounded to within a fifth, so that like constants give equal sketches."""
    return float(2 ** (round(2 * log2(figure)) / 2)) if figure else 0.0


def order(sketches: tuple[Sketch, ...], tested: frozenset[str], bound: frozenset[str]) -> Sequence[int]:
    """The places of the sketches, each next one that which multiplies the rows least."""
    return (_remembered if len(sketches) <= _LONGEST_REMEMBERED else _order)(sketches, tested, bound)


def _order(sketches: tuple[Sketch, ...], tested: frozenset[str], bound: frozenset[str]) -> Sequence[int]:
    if bound:
        return _greedy(None, sketches, set(bound), tested)[1]
    # With nothing bound, a few starts compete.
    starts = sorted(range(len(sketches)), key=lambda at: _growth(sketches[at], set(), tested))
    tries = [_greedy(start, sketches, set(), tested) for start in starts[: 3 if len(starts) < 12 else 1]]
    return min(tries, key=lambda tried: tried[0])[1]


_remembered = lru_cache(maxsize=2_048)(_order)


def _greedy(
    best: int | None, sketches: Sequence[Sketch], bound: set[str], tested: frozenset[str]
) -> tuple[float, tuple[int, ...]]:
    left, chosen = list(range(len(sketches))), []
    rows, cost = 1.0, 0.0
    while left:
        if best is None:
            best = min(left, key=lambda at: _rank(sketches[at], bound, tested))
        rows = min(rows * _growth(sketches[best], bound, tested), 1e30)
        cost += rows
        left.remove(best)
        chosen.append(best)
        bound.update(filter(None, sketches[best][:3]))
        best = None
    return cost, tuple(chosen)


def _rank(sketch: Sketch, bound: set[str], tested: frozenset[str]) -> tuple[float, float]:
    growth = _growth(sketch, bound, tested)
    if bound.isdisjoint(sketch[:3]) and growth > 1:
        growth *= 100  # a cross product is the last resort
    return growth, sketch.statements * (1 if sketch.passes is None else sketch.passes)


def _growth(sketch: Sketch, bound: set[str], tested: frozenset[str]) -> float:
    """About how many rows come out of the step for each that goes in."""
    subject, target = sketch.subject in bound, sketch.object in bound
    fresh = {name for name in sketch[:3] if name and name not in bound}
    if not fresh:
        growth = _PASSES / 10 if subject and target else _PASSES
    elif subject:
        growth = sketch.per_subject
    elif target:
        growth = max(sketch.per_object, 10) if sketch.predicate else sketch.per_object
    else:
        growth = sketch.statements
    growth = min(growth, sketch.statements)
    if sketch.passes is not None:
        return growth * sketch.passes
    return growth * _PASSES if fresh & tested else growth
