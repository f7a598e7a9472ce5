"""One subscription: the reports that wait for it, and the work that turns them into events."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from atlas.algebra.query import Conjunction, OneOf, Pattern, Query, Var
from atlas.algebra.schema import SchemaQuery
from atlas.algebra.walk import nodes
from atlas.engine.engine import Engine
from atlas.engine.inference import Reasoner
from atlas.engine.operators import begin
from atlas.engine.rows import Rows
from atlas.engine.source import UNION_SCOPE, Source
from atlas.engine.subscriptions.derivations import AnswerSet, Revision, bindings, derive, revise
from atlas.engine.subscriptions.outbox import Event, Outbox
from atlas.engine.subscriptions.registrar import Registrar
from atlas.engine.subscriptions.standing import Standing, Trigger
from atlas.engine.subscriptions.watches import Watch, watches_for
from atlas.errors import ShardUnavailable, Unavailable, Unreachable
from atlas.limits import Budget, Limits
from atlas.rdf.answers import Solutions
from atlas.rdf.columns import Ids
from atlas.rdf.terms import RDF_TYPE

# How long a subscription may be unable to catch up before its subscriber is told.
_PATIENCE_SECONDS = 20.0
_RETRY_SECONDS = 0.5
# With more changes waiting than this, a fresh answer is cheaper than keeping them.
_MOST_WAITING = 4_000_000
_MOST_PROBED = 8
# In the terms of `Budget.run`: how many rows take as long as compiling one node of a query.
_ROWS_A_NODE = 50
_NO_CHANGE = Solutions({}, 0), Solutions({}, 0)


@dataclass(frozen=True, slots=True)
class Services:
    engine: Engine
    reasoner: Reasoner
    registrar: Registrar
    limits: Limits
    turns: asyncio.Semaphore


@dataclass(frozen=True, slots=True)
class _Compiled:
    schema: list[Watch]
    standing: Standing
    triggers: dict[Watch, list[int]]


class Subscription:
    _compiled: _Compiled
    _answers: AnswerSet

    def __init__(self, services: Services, query: Query, rdfs: bool, algorithm: str) -> None:
        self.outbox = Outbox()
        self._services = services
        self._query, self._rdfs, self._algorithm = query, rdfs, algorithm
        self._inbox: defaultdict[int, list[Ids]] = defaultdict(list)  # by trigger
        self._waiting = 0
        self._stale = self._schema_changed = False
        self._wake = asyncio.Event()
        # A pattern that every answer needs and nothing matches. Until something does, no other matters.
        self._blocker: int | None = None

    def changed(self, watch: Watch, changes: Ids) -> None:
        if watch in self._compiled.schema:
            self._schema_changed = True
            self._wake.set()
        for trigger in self._compiled.triggers.get(watch, ()):
            if self._blocker in (None, trigger) and not self._stale:
                self._inbox[trigger].append(changes)
                self._waiting += changes.shape[1]
                self._wake.set()
        if self._waiting > _MOST_WAITING:
            self.missed()

    def missed(self) -> None:
        self._stale = True
        self._inbox.clear()
        self._wake.set()

    async def start(self, budget: Budget) -> None:
        source = self._services.engine.source(budget, self._algorithm)
        self._compiled = await self._compile(source)
        self._answers = AnswerSet(self._compiled.standing.variables)
        _, present = await self._reconcile(source)
        self.outbox.put(Event("snapshot", present))

    async def run(self) -> None:
        """Until cancelled, or until it raises what the subscriber must be told."""
        failing_since = None
        while await self._wake.wait():
            try:
                removed, added = await self._take_turn()
            except (ShardUnavailable, Unreachable):
                failing_since = failing_since or time.monotonic()
                if time.monotonic() > failing_since + _PATIENCE_SECONDS:
                    raise
                self.missed()
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                failing_since = None
                if removed.length or added.length:
                    events = Event("removed", removed), Event("added", added)
                    self.outbox.put(*(event for event in events if event.rows.length))

    async def _take_turn(self) -> tuple[Solutions, Solutions]:
        services = self._services
        async with services.turns:
            await asyncio.sleep(0)  # work that needs no other node would never let the loop turn
            self._wake.clear()
            budget = Budget(services.limits.max_query_seconds, services.limits.max_query_memory)
            try:
                async with asyncio.timeout(budget.seconds):
                    return await self._step(services.engine.source(budget, self._algorithm))
            except TimeoutError:
                raise budget.expired() from None
            finally:
                budget.abandon()

    async def _step(self, source: Source) -> tuple[Solutions, Solutions]:
        """The answers that went, and those that came."""
        if self._schema_changed or self._stale:
            self._schema_changed = False
            compiled = await self._compile(source)
            if compiled.standing.variables != self._answers.variables:
                raise Unavailable("a change to the schema has changed the query's columns: subscribe again")
            if compiled != self._compiled:
                self._compiled, self._stale = compiled, True
        if self._stale:
            return await self._reconcile(source)
        inbox, self._inbox, self._waiting = self._inbox, defaultdict(list), 0
        if self._blocker is not None and self._blocker in inbox:
            await self._unblock(source, self._blocker, np.hstack(inbox[self._blocker]))
        if self._blocker is not None:
            return _NO_CHANGE  # the chain from its first match will find whatever these reports would have
        run = begin(source, self._query.dataset, self._query.base)
        revision = Revision(self._answers.derivations)
        for number, parts in inbox.items():
            revision = await revise(run, revision, self._compiled.standing.triggers[number], np.hstack(parts))
        if not revision.gained and not revision.lost:
            return _NO_CHANGE
        return await self._answers.adopt(run, revision)

    async def _compile(self, source: Source) -> _Compiled:
        reasoner, scheme = self._services.reasoner, self._services.engine.shards.scheme
        schema = []
        if self._rdfs or isinstance(self._query, SchemaQuery):
            predicates = OneOf(await reasoner.schema_predicates(source))
            schema = watches_for(Pattern(Var("s"), predicates, Var("o")), (), scheme)
        expanded = await reasoner.expand(self._query, source, self._rdfs)
        size = _ROWS_A_NODE * sum(1 for _ in nodes(expanded.body))
        standing, triggers = await source.budget.run(lambda: Standing.of(expanded), size), defaultdict(list)
        for number, trigger in enumerate(standing.triggers):
            for watch in watches_for(trigger.pattern, trigger.constraints, scheme):
                triggers[watch].append(number)
        return _Compiled(schema, standing, triggers)

    async def _reconcile(self, source: Source) -> tuple[Solutions, Solutions]:
        """Register, and compare a fresh answer with the one that the subscriber has."""
        compiled = self._compiled
        self._inbox, self._waiting, self._stale = defaultdict(list), 0, False
        await self._follow(source)
        if compiled.schema:
            # The schema was read before it was watched.
            self._schema_changed = True
            self._wake.set()
        run = begin(source, self._query.dataset, self._query.base)
        derivations = await derive(run, compiled.standing.body)
        if not derivations:
            await self._find_blocker(source)
        return await self._answers.adopt(run, Revision(derivations, derivations, self._answers.derivations))

    async def _follow(self, source: Source) -> None:
        self._blocker, compiled = None, self._compiled
        await self._services.registrar.follow(self, {*compiled.schema, *compiled.triggers}, source.budget)

    async def _unblock(self, source: Source, blocker: int, changes: Ids) -> None:
        trigger = self._compiled.standing.triggers[blocker]
        _, inserted = await source.budget.run(lambda: bindings(trigger, changes), changes.shape[1])
        if inserted and await _has_match(source, trigger, inserted):
            await self._follow(source)
            await self._find_blocker(source)

    async def _find_blocker(self, source: Source) -> None:
        triggers = self._compiled.standing.triggers
        needed = [number for number, trigger in enumerate(triggers) if trigger.arm is None]
        # The most particular first: where several match nothing, it is likeliest to stay so.
        needed.sort(key=lambda number: _generality(triggers[number]))
        for number in needed[:_MOST_PROBED] if len(triggers) > 1 else ():
            if not await _has_match(source, triggers[number]):
                self._blocker = number
                own = (watch for watch, numbers in self._compiled.triggers.items() if number in numbers)
                self._services.registrar.narrow(self, {*self._compiled.schema, *own})
                return


async def _has_match(source: Source, trigger: Trigger, seed: Rows | None = None) -> bool:
    alone = Conjunction((trigger.pattern,), trigger.constraints)
    return bool(await source.match(alone, UNION_SCOPE, seed=seed, keep=(), limit=1))


def _generality(trigger: Trigger) -> tuple[int, bool, bool]:
    return len(trigger.pattern.variables), trigger.pattern.predicate == RDF_TYPE, not trigger.constraints
