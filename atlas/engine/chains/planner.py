"""A conjunction as steps: its patterns measured, put in order, and each given a range or a constant."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from atlas.algebra.query import Call, Conjunction, Expression, Pattern, Var
from atlas.engine.chains import ordering
from atlas.engine.chains.lookups import by_constant, by_range, constants_of, key_bounds
from atlas.engine.chains.ordering import Sketch, roughly
from atlas.engine.chains.plan import ChainStep
from atlas.engine.chains.statistics import KeyCounts, Statistics
from atlas.engine.holders.client import ShardClient

_Part = tuple[set[str], list[Pattern], list[Expression]]


@dataclass(frozen=True, slots=True)
class Candidate:
    """A pattern with what is known of its size."""

    pattern: Pattern
    counts: KeyCounts
    walk: tuple[int, int, int] | None = None
    passes: float = 1.0  # the share that its range leaves

    @property
    def matches(self) -> int:
        return round(self.counts.statements * self.passes)

    @property
    def sketch(self) -> Sketch:
        s, p, o = [slot.name if isinstance(slot, Var) else None for slot in self.pattern.slots]
        counts, passes = self.counts, roughly(self.passes) if self.walk else None
        # A subject or an object changes from one query of a shape to the next, and a predicate seldom.
        statements = counts.statements if s and o else roughly(counts.statements)
        return Sketch(s, p, o, statements, counts.per_subject, counts.per_object, passes)


def components(conjunction: Conjunction) -> list[Conjunction]:
    """The parts that share no variable and no constraint. Their cross product is the whole."""
    items: list[_Part] = [(set(pattern.variables), [pattern], []) for pattern in conjunction.patterns]
    items += [(set(_variables(test)), [], [test]) for test in _conjuncts(conjunction.constraints)]
    parts: list[_Part] = []
    for names, patterns, constraints in items:
        joined = [part for part in parts if part[0] & names] or (parts[:1] if constraints else [])
        for part in joined:
            parts.remove(part)
            names, patterns, constraints = part[0] | names, part[1] + patterns, part[2] + constraints
        parts.append((names, patterns, constraints))
    if len(parts) == 1:
        return [conjunction]
    return [Conjunction(tuple(patterns), tuple(constraints)) for _, patterns, constraints in parts]


async def measure(conjunction: Conjunction, statistics: Statistics, client: ShardClient) -> list[Candidate]:
    scheme = client.shards.scheme
    patterns = list(dict.fromkeys(conjunction.patterns))
    constraints = list(_conjuncts(conjunction.constraints))
    bounds = {
        pattern: walk
        for pattern in patterns
        if isinstance(pattern.object, Var) and (walk := key_bounds(pattern.object, constraints, scheme))
    }
    lookups = [by_constant(constants_of(pattern), scheme, combine=False) for pattern in patterns]
    counts = await statistics.counts([*lookups, *(by_range(*walk) for walk in bounds.values())], client)
    in_range = dict(zip(bounds, counts[len(patterns) :], strict=True))
    candidates = []
    for pattern, count in zip(patterns, counts, strict=False):
        if pattern in bounds and in_range[pattern].statements < count.statements:
            index, low, high = bounds[pattern]
            passes = in_range[pattern].statements / count.statements
            candidates.append(Candidate(pattern, count, (int(index), low, high), passes))
        else:
            candidates.append(Candidate(pattern, count))
    return candidates


def order(
    candidates: Sequence[Candidate], constraints: Sequence[Expression], bound: Collection[str]
) -> list[Candidate]:
    tested = frozenset([name for constraint in constraints for name in _variables(constraint)])
    sketches = tuple([candidate.sketch for candidate in candidates])
    return [candidates[at] for at in ordering.order(sketches, tested, frozenset(bound))]


def steps(
    ordered: Sequence[Candidate],
    constraints: Sequence[Expression],
    graph: str | None,
    wanted: Collection[str],
) -> tuple[ChainStep, ...]:
    """The chain's steps.

    Each constraint goes to the first that can test it, and each column ends after its last use.
    """
    waiting = list(_conjuncts(constraints))
    matched = {graph} if graph else set()
    tests = []
    for candidate in ordered:
        matched.update(candidate.pattern.variables)
        last = candidate is ordered[-1]
        tests.append(tuple([test for test in waiting if last or matched.issuperset(_variables(test))]))
        waiting = [test for test in waiting if test not in tests[-1]]
    needed = dict.fromkeys(wanted)
    planned = []
    for candidate, here in zip(reversed(ordered), reversed(tests), strict=True):
        pattern = candidate.pattern
        planned.append(ChainStep(pattern, here, tuple(needed), candidate.walk, candidate.matches))
        needed |= dict.fromkeys([*pattern.variables, *(name for test in here for name in _variables(test))])
        if graph:
            needed[graph] = None
    return tuple(reversed(planned))


def unmeasured(pattern: Pattern) -> Candidate:
    """A candidate with no counts, for a lone pattern, where there is nothing to choose."""
    return Candidate(pattern, KeyCounts(0, 1.0, 1.0))


def _conjuncts(constraints: Sequence[Expression]) -> Iterator[Expression]:
    for constraint in constraints:
        if isinstance(constraint, Call) and constraint.function == "&&":
            yield from _conjuncts(constraint.arguments)
        else:
            yield constraint


def _variables(expression: Expression) -> Iterator[str]:
    waiting = [expression]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Var):
            yield part.name
        elif isinstance(part, Call):
            waiting.extend(part.arguments)
