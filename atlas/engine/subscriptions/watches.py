"""What is registered for a pattern, and the index in which a holder finds the watches that a commit meets."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Generic, TypeVar

import numpy as np

from atlas.algebra.query import Expression, Pattern, Var
from atlas.engine.chains.lookups import LAST_KEY, by_constant, by_range, constants_of, key_bounds
from atlas.rdf.arrays import mix
from atlas.rdf.columns import SYSTEM_GRAPH, Ids, Mask, Positions, as_ids, run_starts
from atlas.shards.keys import KeyScheme
from atlas.storage.entries import KEY, Batch, Entries, G, Index, O, P, S

N = TypeVar("N", bound=Hashable)

_MOST_COMBINATIONS = 1_000
_SIEVE_BITS = 18


@dataclass(frozen=True, slots=True)
class Watch:
    """The entries of one index, in some shards and between two keys, that have these constants.

    It may meet more than its pattern matches. Equal patterns of different queries have one watch.
    """

    index: Index
    shards: tuple[int, ...]
    fields: tuple[int, ...]
    constants: tuple[tuple[int, ...], ...]  # the alternatives for each of the fields
    low: int = 0
    high: int = LAST_KEY

    def to_wire(self, shards: Sequence[int]) -> list[Any]:
        constants = [list(ids) for ids in self.constants]
        return [int(self.index), list(shards), list(self.fields), constants, self.low, self.high]

    @classmethod
    def from_wire(cls, body: Sequence[Any]) -> Watch:
        index, shards, fields, constants, low, high = body
        return cls(Index(index), tuple(shards), tuple(fields), tuple(map(tuple, constants)), low, high)


def watches_for(pattern: Pattern, constraints: Sequence[Expression], scheme: KeyScheme) -> list[Watch]:
    """Under the subject, else the object or the range that it must lie in, else the predicate."""
    constants = constants_of(pattern)
    lookup, bounds = by_constant(constants, scheme, combine=False), None
    if S not in constants and isinstance(pattern.object, Var):
        bounds = key_bounds(pattern.object, constraints, scheme)
        lookup = by_range(*bounds) if bounds else lookup
    fields: list[int] = []
    combinations = 1
    for field in filter(constants.__contains__, (S, O, P)):
        combinations *= len(constants[field])
        if not fields or combinations <= _MOST_COMBINATIONS:
            fields.append(field)
    ids = tuple(tuple(sorted(constants[field])) for field in fields)
    return [
        Watch(part[0], shards, tuple(fields), ids, *(bounds[1:] if bounds else ()))
        for part in lookup.ranges
        if (shards := tuple(replace(lookup, ranges=(part,)).shards(scheme)))
    ]


class WatchIndex(Generic[N]):
    """Named watches. A commit is hashed once for each shape of watch, however many watches there are."""

    def __init__(self, scheme: KeyScheme) -> None:
        self._scheme = scheme
        self._shapes: dict[tuple[Index, tuple[int, ...]], _Shape[N]] = {}

    def add(self, name: N, watch: Watch) -> None:
        self._shapes.setdefault((watch.index, watch.fields), _Shape()).add(name, watch)

    def remove(self, name: N, watch: Watch) -> None:
        shape = self._shapes[watch.index, watch.fields]
        shape.remove(name, watch)
        if not shape.buckets:
            del self._shapes[watch.index, watch.fields]

    def matches(self, batch: Batch) -> Iterator[tuple[N, Watch, Entries]]:
        for (index, fields), shape in self._shapes.items():
            if (entries := batch.entries.get(index)) is None:
                continue
            for bucket, alike in shape.sort_out(
                entries, _hashes([entries[field] for field in fields], entries.shape[1])
            ):
                yield from self._in_bucket(bucket, alike.compress(alike[G] != SYSTEM_GRAPH, axis=1))

    def _in_bucket(self, bucket: dict[N, Watch], entries: Entries) -> Iterator[tuple[N, Watch, Entries]]:
        entries = entries.take(entries[KEY].argsort(), axis=1)
        watches = list(bucket.items())
        starts = entries[KEY].searchsorted(as_ids(watch.low for _, watch in watches))
        stops = entries[KEY].searchsorted(as_ids(watch.high for _, watch in watches), "right")
        for at in (starts < stops).nonzero()[0].tolist():
            name, watch = watches[at]
            inside = entries[:, starts[at] : stops[at]]
            # Another holder reports on the shards that this one has too, but was not asked about.
            asked = np.zeros(self._scheme.shard_count, np.bool_)
            asked[list(watch.shards)] = True
            if (inside := inside.compress(asked[self._scheme.shards(inside[KEY])], axis=1)).size:
                yield name, watch, inside


class _Shape(Generic[N]):
    """The watches that fix the same fields, by the hash of their constants."""

    def __init__(self) -> None:
        self.buckets: dict[int, dict[N, Watch]] = {}
        self._sieve: Mask | None = None

    def add(self, name: N, watch: Watch) -> None:
        for key in _keys(watch):
            self.buckets.setdefault(key, {})[name] = watch
        self._sieve = None

    def remove(self, name: N, watch: Watch) -> None:
        for key in _keys(watch):
            del self.buckets[key][name]
            if not self.buckets[key]:
                del self.buckets[key]

    def sort_out(self, entries: Entries, hashes: Ids) -> Iterator[tuple[dict[N, Watch], Entries]]:
        if self._sieve is None:
            self._sieve = np.zeros(1 << _SIEVE_BITS, np.bool_)
            self._sieve[_slots(as_ids(self.buckets))] = True
        passed = self._sieve[_slots(hashes)].nonzero()[0]
        if not len(passed):
            return
        passed = passed[hashes[passed].argsort()]
        starts = run_starts(hashes[passed]).nonzero()[0].tolist()
        for key, start, stop in zip(
            hashes[passed[starts]].tolist(), starts, [*starts[1:], None], strict=True
        ):
            if bucket := self.buckets.get(key):
                yield bucket, entries.take(passed[start:stop], axis=1)


def _keys(watch: Watch) -> set[int]:
    rows = np.array(list(product(*watch.constants)), np.uint64)
    return set(_hashes(list(rows.T), len(rows)).tolist())


def _hashes(columns: Sequence[Ids], length: int) -> Ids:
    return mix(*columns) if columns else np.zeros(length, np.uint64)


def _slots(hashes: Ids) -> Positions:
    return (hashes >> np.uint64(64 - _SIEVE_BITS)).astype(np.intp)
