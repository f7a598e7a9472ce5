"""A conjunction as nested loops. The next pattern is chosen as the run goes, by what is bound so far."""

from __future__ import annotations

import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress, product
from operator import itemgetter
from typing import NamedTuple

from atlas.algebra.query import Conjunction, Expression, Pattern
from atlas.engine.small.run import (
    MAX_ROWS,
    MAX_WORK,
    PROBE_WORK,
    Description,
    Outgrown,
    Prefix,
    Row,
    RowOperator,
    SmallRun,
)
from atlas.engine.source import PROBE_FIELDS, Scope
from atlas.storage.entries import Index, O, P, S

# Each index's fields, as places in a pattern.
_ORDERS = {index: [(S, P, O).index(field) for field in fields] for index, fields in PROBE_FIELDS.items()}
# What a pattern has bound, best first. Patterns of the last two ranks can have any number of matches.
_ALL, _CONSTANT_SUBJECT, _SUBJECT, _OBJECT, _PREDICATE = range(5)
_MAX_DESCRIBED = 300
_FEW_ROWS = 5
_LARGE_STAR = 4
# A probe takes as long as listing this many statements and picking from them.
_LISTED_A_PROBE = 80
_MAX_STATES = 256


@dataclass(frozen=True, slots=True)
class SlotPattern:
    """`slots` are those of the subject, predicate and object. Alternatives have a spare one, left unbound."""

    written: Pattern
    slots: tuple[int, int, int]
    alternatives: dict[int, tuple[int, ...]]  # the ids allowed, by slot
    star_size: int  # how many patterns of the query have its subject


class SlotTest(NamedTuple):
    written: Expression
    slots: frozenset[int]
    row_op: RowOperator


class _Probe:
    """One pattern, given which slots are bound."""

    def __init__(
        self, pattern: SlotPattern, bound: frozenset[int], constants: frozenset[int], graph: int | None
    ) -> None:
        self.pattern = pattern
        slots = pattern.slots
        known = [slot in bound or slot in pattern.alternatives for slot in slots]
        self.index = Index.SUBJECT if known[0] else Index.OBJECT if known[2] else Index.PREDICATE
        order = _ORDERS[self.index]
        length = next((at for at, place in enumerate(order) if not known[place]), 3)
        self.is_possible = length > 0
        self._key = [slots[place] for place in order[: 1 if self.index is Index.PREDICATE else length]]
        self._rest = [slots[place] for place in order[len(self._key) :]] + ([] if graph is None else [graph])
        self._prefix: Callable[[Row], Prefix] = (
            itemgetter(*self._key) if len(self._key) > 1 else lambda row: (row[self._key[0]],)
        )
        self._is_plain = (
            graph is None and len(set(self._rest)) == len(self._rest) and bound.isdisjoint(self._rest)
        )
        self._may_describe = (
            self.index is Index.SUBJECT and length > 1 and graph is None and not pattern.alternatives
        )
        # The object index lists at once all the subjects that pass a test of this kind.
        self._is_class_test = length == 3 and self._may_describe and constants.issuperset(slots[1:])
        self._may_list = length > 1 and isinstance(pattern.written.predicate, str) and graph is None
        self._too_few = 0  # a number of statements that the predicate was found to have more than
        is_constant = self.is_possible and (self._key[0] in constants or self._key[0] in pattern.alternatives)
        self.route = ("" if is_constant else "bound ") + self.index.name.lower()
        if length == 3:
            self.rank = _ALL
        elif known[0]:
            self.rank = _CONSTANT_SUBJECT if is_constant and known[1] else _SUBJECT
        else:
            self.rank = _OBJECT if known[2] else _PREDICATE

    async def joined(self, run: SmallRun, rows: list[Row], scope: Scope, at_most: int) -> list[Row] | None:
        """None if the pattern has more than `at_most` matches."""
        if self.pattern.alternatives:
            return await self._with_alternatives(run, rows, scope, at_most)
        if self._is_class_test and len(rows) > 2:
            subject, predicate, object_ = self.pattern.slots
            keys = [(rows[0][object_], rows[0][predicate], each) for each in {row[subject] for row in rows}]
            run.spend(PROBE_WORK + len(keys))
            if (found := await run.prober.probe(Index.OBJECT, keys, scope, MAX_WORK)) is None:
                return None
            members = {keys[number][2] for number in found[0]}
            return [row for row in rows if row[subject] in members]
        if len(rows) > _FEW_ROWS and self._may_list and not run.prober.notes_reads:
            known, predicate = {row[self._key[0]] for row in rows}, rows[0][self._key[1]]
            if (table := await self._from_list(run, known, predicate, scope)) is not None:
                return self._extended(rows, [table.get(key, ()) for key in map(self._prefix, rows)], at_most)
        if self._may_describe:
            subjects = {row[self._key[0]] for row in rows}
            most = _MAX_DESCRIBED if self._is_worth_describing(run) else 0
            if (described := await run.describe(subjects, scope, most)) is not None:
                return self._from_descriptions(run, rows, described)
        prefixes = list(map(self._prefix, rows))
        table = await run.matches(self.index, list(dict.fromkeys(prefixes)), scope, at_most)
        return (
            None if table is None else self._extended(rows, [table.get(key, ()) for key in prefixes], at_most)
        )

    def _is_worth_describing(self, run: SmallRun) -> bool:
        """Whether to read all of a subject's statements, and so serve the other patterns that have it."""
        prober = run.prober
        return not prober.notes_reads and self.pattern.star_size >= (2 if prober.is_spread else _LARGE_STAR)

    async def _from_list(
        self, run: SmallRun, keys: set[int], predicate: int, scope: Scope
    ) -> dict[Prefix, list[Prefix]] | None:
        """`run.matches`, from all the statements of the predicate, if those are few enough."""
        most = len(keys) * _LISTED_A_PROBE
        if self._may_describe and self._is_worth_describing(run):
            most //= 4  # one reading of a subject would serve the other patterns too
        if len(keys) <= _FEW_ROWS or most <= self._too_few:
            return None
        if (found := await run.prober.probe(Index.PREDICATE, [(predicate,)], scope, most)) is None:
            self._too_few = most
            return None
        run.spend(4 * PROBE_WORK + len(found[0]) // 10)
        ours, theirs = found[1] if self.index is Index.SUBJECT else found[1][::-1]
        table: dict[Prefix, list[Prefix]] = {}
        for key, other in compress(zip(ours, theirs, strict=True), map(keys.__contains__, ours)):
            if self._rest:
                table.setdefault((key, predicate), []).append((other,))
            else:
                table[key, predicate, other] = [()]
        return table

    def _from_descriptions(
        self, run: SmallRun, rows: list[Row], described: dict[int, Description]
    ) -> list[Row]:
        subject, predicate, object_ = self.pattern.slots
        joined: list[Row] = []
        for row in rows:
            predicates, objects, start, stop = described[row[subject]]
            start = bisect_left(predicates, row[predicate], start, stop)
            found = objects[start : bisect_right(predicates, row[predicate], start, stop)]
            if not self._rest:
                if row[object_] in found:
                    joined.append(row)
                continue
            for value in found:
                joined.append(new := row.copy())
                new[object_] = value
            if len(joined) > MAX_ROWS:
                raise Outgrown
        return joined

    async def _with_alternatives(
        self, run: SmallRun, rows: list[Row], scope: Scope, at_most: int
    ) -> list[Row] | None:
        """A solution that several alternatives lead to counts once."""
        allowed = self.pattern.alternatives
        keys = []
        for row in rows:
            choices = [allowed.get(slot, (row[slot],)) for slot in self._key]
            run.spend(len(choices[0]) * len(choices[-1]) * len(choices[len(choices) // 2]) // 8)
            keys.append(list(product(*choices)))
        table = await run.matches(
            self.index, list({key: None for own in keys for key in own}), scope, at_most
        )
        if table is None:
            return None

        def fitting(rest: Prefix) -> Prefix | None:
            pairs = list(zip(self._rest, rest, strict=True))
            if all(value in allowed[slot] for slot, value in pairs if slot in allowed):
                return tuple(0 if slot in allowed else value for slot, value in pairs)
            return None

        rests = [{fitting(rest) for key in own for rest in table.get(key, ())} for own in keys]
        return self._extended(rows, [[rest for rest in own if rest is not None] for own in rests], at_most)

    def _extended(self, rows: list[Row], rests: Sequence[Sequence[Prefix]], at_most: int) -> list[Row] | None:
        if sum(map(len, rests)) > at_most:
            return None
        slots, joined = self._rest, []
        if not slots:
            return [row for row, own in zip(rows, rests, strict=True) if own]
        if self._is_plain and len(slots) == 1:
            [slot] = slots
            for row, own in zip(rows, rests, strict=True):
                for (value,) in own:
                    joined.append(new := row.copy())
                    new[slot] = value
            return joined
        for row, own in zip(rows, rests, strict=True):
            for rest in own:
                new = row.copy()
                for slot, value in zip(slots, rest, strict=True):
                    if new[slot] and new[slot] != value:
                        break
                    new[slot] = value
                else:
                    joined.append(new)
        return joined


class _JoinState:
    """Some patterns matched and some slots bound. What follows is worked out when a run first gets here."""

    def __init__(
        self,
        owner: NestedLoops,
        waiting: tuple[SlotPattern, ...],
        bound: frozenset[int],
        tests: list[SlotTest],
    ) -> None:
        self.tests = [test for test in tests if test.slots <= bound]
        later = [test for test in tests if not test.slots <= bound]
        probes = [_Probe(pattern, bound, owner.constants, owner.graph) for pattern in waiting]
        probes = [probe for probe in probes if probe.is_possible]

        def urgency(probe: _Probe) -> tuple[int, bool, bool]:
            """After the rank: a pattern that lets a test run, then one that leads on to a constant."""
            after = bound.union(probe.pattern.slots)
            leads_on = any(
                other is not probe.pattern
                and other.slots[2] in owner.constants
                and other.slots[0] in after - bound
                for other in waiting
            )
            return probe.rank, not any(test.slots <= after for test in later), not leads_on

        probes.sort(key=urgency)
        self.is_last = not waiting
        # Where the best pattern could have any number of matches, all such compete.
        self.probes = probes[:1] if probes and probes[0].rank < _OBJECT else probes[:6]
        self._owner, self._waiting, self._bound, self._later = owner, waiting, bound, later
        self._next: dict[_Probe, _JoinState] = {}

    def after(self, probe: _Probe) -> _JoinState:
        if probe not in self._next:
            pattern, graph = probe.pattern, self._owner.graph
            bound = self._bound.union(pattern.slots, () if graph is None else (graph,)).difference(
                pattern.alternatives
            )
            waiting = tuple(other for other in self._waiting if other is not pattern)
            self._next[probe] = self._owner.state(waiting, bound, self._later)
        return self._next[probe]


class NestedLoops:
    """The row operator of a conjunction.

    `unsure` slots are bound in some of the rows given, and not in others.
    """

    def __init__(
        self,
        patterns: Sequence[SlotPattern],
        tests: list[SlotTest],
        constants: frozenset[int],
        bound: frozenset[int],
        unsure: Sequence[int],
        graph: int | None,
        scope_of: Callable[[SmallRun], Scope],
    ) -> None:
        self.constants = constants
        self.graph = graph
        self._patterns = tuple(patterns)
        self._tests = tests
        self._bound = bound | constants
        self._unsure = unsure
        self._scope_of = scope_of
        self._starts: dict[tuple[int, ...], _JoinState] = {}
        self._states = 0

    def state(
        self, waiting: tuple[SlotPattern, ...], bound: frozenset[int], tests: list[SlotTest]
    ) -> _JoinState:
        self._states += 1
        if self._states > _MAX_STATES:
            self._starts, self._states = {}, 0
        return _JoinState(self, waiting, bound, tests)

    async def __call__(self, run: SmallRun, rows: list[Row]) -> list[Row]:
        if not self._unsure:
            return await self._match(run, rows, ())
        alike: dict[tuple[int, ...], list[Row]] = {}
        for row in rows:
            alike.setdefault(tuple([slot for slot in self._unsure if row[slot]]), []).append(row)
        joined = [row for bound, own in alike.items() for row in await self._match(run, own, bound)]
        run.spend(0, len(joined))
        return joined

    async def _match(self, run: SmallRun, rows: list[Row], bound: tuple[int, ...]) -> list[Row]:
        if (state := self._starts.get(bound)) is None:
            state = self._starts[bound] = self.state(self._patterns, self._bound.union(bound), self._tests)
        scope, trace = self._scope_of(run), run.prober.trace
        for test in state.tests:
            rows = await test.row_op(run, rows)
        while rows and not state.is_last:
            started = time.perf_counter() if trace else 0.0
            best, fewest = None, rows
            for probe in state.probes:
                if best and (len(fewest) <= max(len(rows), 8) or probe.rank > best.rank):
                    break
                joined = await probe.joined(run, rows, scope, len(fewest) - 1 if best else MAX_ROWS)
                if joined is not None:
                    best, fewest = probe, joined
            if best is None:
                raise Outgrown
            rows, state = fewest, state.after(best)
            run.spend(0, len(rows))
            for test in state.tests if rows else ():
                rows = await test.row_op(run, rows)
            if trace:
                step = Conjunction((best.pattern.written,), tuple(test.written for test in state.tests))
                trace.record_probe(run.written(step), best.route, len(rows), time.perf_counter() - started)
        return rows
