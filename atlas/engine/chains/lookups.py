"""Where a pattern's statements can be found before any variable is bound: by a constant, or by a range."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

from atlas.algebra.query import Call, Expression, OneOf, Pattern, Var
from atlas.rdf.arrays import mix
from atlas.rdf.columns import as_ids
from atlas.rdf.terms import Term, term_id
from atlas.shards.keys import COMBINED, KeyScheme, predicate_keys
from atlas.storage.entries import Index, O, P, S
from atlas.storage.table import Range

LAST_KEY = (1 << 64) - 1
ROUTE_NAMES = {index: index.name.lower().replace("_", "+") for index in Index} | {
    Index.NUMBER: "object",
    Index.TIME: "object",
    Index.STATEMENT: "subject+predicate+object",
}
EVERYWHERE = "all"
RANGE = "range"

_MAX_COMBINATIONS = 1_000
_MIRRORED = {"<": ">", "<=": ">=", "=": "=", ">=": "<=", ">": "<"}

Constants = dict[int, dict[int, Term]]  # for S, P and O: the terms allowed there, by id


@dataclass(frozen=True, slots=True)
class Lookup:
    """Ranges of indexes that hold every match once. All their entries have the `exact` fields right."""

    route: str
    ranges: tuple[tuple[Index, tuple[Range, ...]], ...]
    exact: tuple[int, ...] = ()

    def shards(self, scheme: KeyScheme) -> list[int]:
        spans = (span for _, ranges in self.ranges for span in ranges)
        return sorted({shard for span in spans for shard in _crossed(span, scheme)})

    def within(
        self, shards: Collection[int] | None, scheme: KeyScheme
    ) -> Iterator[tuple[Index, Sequence[Range]]]:
        """The parts that lie in `shards`. None is all of them."""
        held = set(shards or ())
        for index, ranges in self.ranges:
            yield index, ranges if shards is None else list(_clipped(ranges, held, scheme))


def constants_of(pattern: Pattern) -> Constants:
    return {
        field: {term_id(term): term for term in (slot.terms if isinstance(slot, OneOf) else (slot,))}
        for field, slot in zip((S, P, O), pattern.slots, strict=True)
        if not isinstance(slot, Var)
    }


def combined_index(fields: Collection[int]) -> Index | None:
    return next((index for index, made_of in COMBINED.items() if set(made_of) == set(fields)), None)


def by_constant(constants: Constants, scheme: KeyScheme, *, combine: bool) -> Lookup:
    """By all the constants if `combine`; otherwise by the subject, else the object, else the predicate."""
    index = combined_index(constants) if combine else None
    if index is not None and 0 < prod(map(len, constants.values())) <= _MAX_COMBINATIONS:
        columns = zip(*product(*(constants[field] for field in COMBINED[index])), strict=True)
        keys = mix(*map(as_ids, columns)).tolist()
        return Lookup(ROUTE_NAMES[index], ((index, _starting(keys)),))
    if S in constants:
        then = single_values(constants, (P, O))
        ranges = _starting(constants[S], then)
        return Lookup("subject", ((Index.SUBJECT, ranges),), (S, P, O)[: 1 + len(then)])
    if O in constants:
        then = single_values(constants, (P,))
        return Lookup("object", ((Index.OBJECT, _starting(constants[O], then)),), (P,) * len(then) + (O,))
    if P in constants:
        keys = [key for predicate in constants[P] for key in predicate_keys(predicate)]
        # Left in the order of their subjects, which joins make use of.
        return Lookup("predicate", ((Index.PREDICATE, _starting(keys)),))
    return by_range(Index.SUBJECT, 0, LAST_KEY, EVERYWHERE)


def by_range(index: Index, low: int, high: int, route: str = RANGE) -> Lookup:
    return Lookup(route, ((index, (((low,), (high,)),) if low <= high else ()),))


def single_values(constants: Constants, fields: Sequence[int]) -> tuple[int, ...]:
    """The ids of the leading `fields`, for as long as each has one constant."""
    values: list[int] = []
    for field in fields:
        if len(constants.get(field, ())) != 1:
            break
        values.extend(constants[field])
    return tuple(values)


def key_bounds(
    variable: Var, constraints: Iterable[Expression], scheme: KeyScheme
) -> tuple[Index, int, int] | None:
    """The keys between which the constraints leave a number or time, if they compare it with any."""
    index, low, high = None, 0, LAST_KEY
    for constraint in constraints:
        if not isinstance(constraint, Call) or constraint.function not in _MIRRORED:
            continue
        test, (left, right) = constraint.function, constraint.arguments
        if right == variable:
            test, left, right = _MIRRORED[test], right, left
        around = scheme.locality.around(right) if left == variable and isinstance(right, str) else None
        if around and index in (None, around[0]):
            index = around[0]
            if "<" not in test:
                low = max(low, around[1])
            if ">" not in test:
                high = min(high, around[2])
    return None if index is None else (index, low, high)


def _starting(keys: Iterable[int], then: tuple[int, ...] = ()) -> tuple[Range, ...]:
    prefixes = [(key, *then) for key in dict.fromkeys(keys)]
    return tuple(zip(prefixes, prefixes, strict=True))


def _crossed(span: Range, scheme: KeyScheme) -> range:
    return range(scheme.shard(span[0][0]), scheme.shard(span[1][0]) + 1)


def _clipped(ranges: Iterable[Range], held: set[int], scheme: KeyScheme) -> Iterator[Range]:
    shift = 64 - scheme.shard_bits
    for low, high in ranges:
        crossed = _crossed((low, high), scheme)
        if held.issuperset(crossed):
            yield low, high
        elif len(crossed) > 1:
            for shard in sorted(held.intersection(crossed)):
                yield (max(low[0], shard << shift),), (min(high[0], (shard + 1 << shift) - 1),)
