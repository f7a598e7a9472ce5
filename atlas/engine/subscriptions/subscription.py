"""One subscription: the commits that wait for it, and the work that turns them into events."""

from __future__ import annotations

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from atlas.algebra.query import Conjunction, OneOf, Pattern, Query, Values, Var
from atlas.algebra.schema import SchemaQuery
from atlas.algebra.walk import nodes
from atlas.engine.engine import Engine
from atlas.engine.inference import Reasoner
from atlas.engine.operators import begin
from atlas.engine.source import UNION_SCOPE, Source
from atlas.engine.subscriptions.changes import Changes, listed_changes
from atlas.engine.subscriptions.derivations import AnswerSet, Revision, derive, revise
from atlas.engine.subscriptions.outbox import Event, Outbox
from atlas.engine.subscriptions.standing import Standing, Trigger
from atlas.engine.subscriptions.watches import Watch, WatchIndex, watches_for
from atlas.errors import BadQuery, MemoryBusy, ShardUnavailable, Unavailable, Unreachable, VersionGone
from atlas.limits import KB, Budget, Holding, Limits
from atlas.rdf.answers import Solutions
from atlas.rdf.columns import Ids
from atlas.rdf.terms import RDF_TYPE

# How long a subscription may be unable to catch up before its subscriber is told.
_GIVE_UP_SECONDS = 20.0
_RETRY_SECONDS = 0.5
# More waiting commits than this are taken together. With more statements, a fresh answer is cheaper.
_MAX_SEPARATE_COMMITS, _MAX_WAITING_STATEMENTS = 100, 4_000_000
_MAX_PROBED = 8
# In the terms of `Budget.run`: how many rows take as long as compiling one node of a query.
_ROWS_A_NODE = 50
# What a subscription keeps besides its answer: its connection and tasks, and each part of its query.
_BASE_BYTES, _BYTES_A_PART = 16 * KB, 500
_NO_CHANGE = Solutions({}, 0), Solutions({}, 0)


@dataclass(frozen=True, slots=True)
class Services:
    engine: Engine
    reasoner: Reasoner
    watches: WatchIndex[Subscription]
    limits: Limits
    turns: asyncio.Semaphore
    reported: Callable[[], int]  # the last version whose report to the watches has begun


@dataclass(frozen=True, slots=True)
class _PreparedQuery:
    schema: frozenset[Watch]
    standing: Standing
    triggers: dict[Watch, list[int]]
    size: int  # about how many bytes it keeps


class Subscription:
    """Keeps one query's answer, and puts its changes in an outbox."""

    _compiled: _PreparedQuery
    _answers: AnswerSet

    def __init__(self, services: Services, query: Query, rdfs: bool, algorithm: str) -> None:
        self.outbox = Outbox(services.engine.memory)
        self._memory = Holding(services.engine.memory, "the subscription")
        self._services = services
        self._query, self._rdfs, self._algorithm = query, rdfs, algorithm
        self._version = 0  # the one whose answer the subscriber has
        self._inbox: deque[tuple[int, Changes]] = deque()
        self._waiting = 0
        self._stale = False  # whether commits may have gone unreported
        self._wake = asyncio.Event()
        # A pattern that every answer needs and nothing matches. Until something does, no other matters.
        self._blocker: int | None = None

    def changed(self, version: int, changes: Changes) -> None:
        if not self._stale and (not self._inbox or version > self._inbox[-1][0]):
            self._inbox.append((version, changes))
            self._waiting += _size(changes)
            self._wake.set()
        if self._waiting > _MAX_WAITING_STATEMENTS:
            self.missed()

    def missed(self) -> None:
        self._stale, self._waiting = True, 0
        self._inbox.clear()
        self._wake.set()

    async def start(self, budget: Budget) -> None:
        source = self._services.engine.source(budget, self._algorithm)
        self._compiled = await self._compile(source)
        self._answers = AnswerSet(self._compiled.standing.variables)
        _, present = await self._reconcile(source)
        self._count_memory()
        self.outbox.put(Event("snapshot", present, self._version, complete=True))

    def close(self) -> None:
        self._memory.resize(0)
        self.outbox.close()

    async def run(self) -> None:
        """Work through the commits until cancelled, or until it raises what the subscriber must be told."""
        failing_since, now = None, asyncio.get_running_loop().time
        while await self._wake.wait():
            try:
                removed, added = await self._take_turn()
            except (ShardUnavailable, Unreachable, VersionGone):
                failing_since = failing_since or now()
                if now() > failing_since + _GIVE_UP_SECONDS:
                    raise
                self.missed()
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                failing_since = None
                self._count_memory()
                events = (
                    Event("removed", removed, self._version, complete=not added.length),
                    Event("added", added, self._version, complete=True),
                )
                if removed.length or added.length:
                    self.outbox.put(*(event for event in events if event.rows.length))

    def _count_memory(self) -> None:
        self._memory.resize(self._compiled.size + self._answers.size)

    async def _take_turn(self) -> tuple[Solutions, Solutions]:
        services = self._services
        async with services.turns:
            await asyncio.sleep(0)  # work that needs no other node would never let the loop turn
            budget = Budget(
                services.limits.max_query_seconds, services.limits.max_query_memory, services.engine.memory
            )
            try:
                async with asyncio.timeout(budget.seconds):
                    with suppress(MemoryBusy):
                        return await self._step(budget)
                    return await self._start_over(budget)
            except TimeoutError:
                raise budget.expired() from None
            finally:
                budget.abandon()
                if not self._stale and not self._inbox:
                    self._wake.clear()

    async def _start_over(self, budget: Budget) -> tuple[Solutions, Solutions]:
        """After other requests had the memory for a step: wait for it, and find the answer afresh."""
        engine = self._services.engine
        while True:
            self.missed()
            await budget.wait_for_memory()
            # The step had fixed a version, and commits after that one have just been dropped.
            engine.read_known(budget, max(self._version, engine.shards.log.committed))
            with suppress(MemoryBusy):
                return await self._step(budget)

    async def _step(self, budget: Budget) -> tuple[Solutions, Solutions]:
        """The answers that went, and those that came, at the next version that matters."""
        engine = self._services.engine
        if self._stale:
            source = engine.source(budget, self._algorithm)
            await self._recompile(source)
            return await self._reconcile(source)
        version, commits = self._next_commits()
        if not commits:
            return _NO_CHANGE
        engine.read_known(budget, version)
        source = engine.source(budget, self._algorithm)
        if any(not self._compiled.schema.isdisjoint(each) for each in commits) and await self._recompile(
            source
        ):
            return await self._reconcile(source)
        if not self._compiled.standing.is_incremental:
            return await self._reconcile(source)
        if self._blocker is not None:
            matched = await _has_match(source, self._compiled.standing.triggers[self._blocker])
            return await self._reconcile(source) if matched else _NO_CHANGE
        by_trigger: defaultdict[int, list[Ids]] = defaultdict(list)
        for watch, statements in (item for changes in commits for item in changes.items()):
            for number in self._compiled.triggers.get(watch, ()):
                by_trigger[number].append(statements)
        run, revision = (
            begin(source, self._query.dataset, self._query.base),
            Revision(self._answers.derivations),
        )
        for number, parts in by_trigger.items():
            revision = await revise(run, revision, self._compiled.standing.triggers[number], np.hstack(parts))
        difference = (
            await self._answers.adopt(run, revision) if revision.gained or revision.lost else _NO_CHANGE
        )
        self._version = version
        return difference

    def _next_commits(self) -> tuple[int, list[Changes]]:
        count = len(self._inbox) if len(self._inbox) > _MAX_SEPARATE_COMMITS else min(1, len(self._inbox))
        taken = [self._inbox.popleft() for _ in range(count)]
        self._waiting -= sum(_size(changes) for _, changes in taken)
        later = [changes for version, changes in taken if version > self._version]
        return taken[-1][0] if later else self._version, later

    async def _recompile(self, source: Source) -> bool:
        """Whether a change to the schema has changed the query."""
        compiled, before = await self._compile(source), self._compiled
        if compiled.standing.variables != self._answers.variables:
            raise Unavailable("a change to the schema has changed the query's columns: subscribe again")
        self._compiled = compiled
        return compiled != before

    async def _compile(self, source: Source) -> _PreparedQuery:
        reasoner, scheme = self._services.reasoner, self._services.engine.shards.scheme
        schema: frozenset[Watch] = frozenset()
        if self._rdfs or isinstance(self._query, SchemaQuery):
            predicates = OneOf(await reasoner.schema_predicates(source))
            schema = frozenset(watches_for(Pattern(Var("s"), predicates, Var("o")), (), scheme))
        expanded = await reasoner.expand(self._query, source, self._rdfs)
        size = _ROWS_A_NODE * sum(1 for _ in nodes(expanded.body))
        standing = await source.budget.run(lambda: _standing(self._query, expanded), size)
        triggers = defaultdict(list)
        for number, trigger in enumerate(standing.triggers):
            for watch in watches_for(trigger.pattern, trigger.constraints, scheme):
                triggers[watch].append(number)
        parts = len(triggers) + sum(
            1 + len(node.rows) if isinstance(node, Values) else 1 for node in nodes(standing.body)
        )
        return _PreparedQuery(schema, standing, triggers, _BASE_BYTES + _BYTES_A_PART * parts)

    async def _reconcile(self, source: Source) -> tuple[Solutions, Solutions]:
        """Watch all the patterns, and compare a fresh answer with the one that the subscriber has."""
        compiled, version = self._compiled, await source.version()
        self._blocker = None
        self._inbox.clear()
        self._waiting, self._stale = 0, False
        self._follow(compiled.triggers)
        self._recall_commits(version)
        run = begin(source, self._query.dataset, self._query.base)
        derivations = await derive(run, compiled.standing.body)
        if not derivations and compiled.standing.is_incremental:
            await self._find_blocker(source)
        difference = await self._answers.adopt(
            run, Revision(derivations, derivations, self._answers.derivations)
        )
        self._version = version
        return difference

    def _recall_commits(self, version: int) -> None:
        """Go through the commits after a version, which may have come before the watches were set."""
        log = self._services.engine.shards.log
        missed = log.between(version, self._services.reported(), _MAX_SEPARATE_COMMITS + 1)
        if version < log.base.version or len(missed) > _MAX_SEPARATE_COMMITS:
            self.missed()
            return
        own: WatchIndex[None] = WatchIndex()
        own.follow(None, {*self._compiled.schema, *self._compiled.triggers} if missed else ())
        for record in missed:
            if (changes := listed_changes(record.footprint(), own)) is None:
                self.missed()
                return
            if changes:
                self.changed(record.version, changes)

    def _follow(self, watches: Collection[Watch]) -> None:
        self._services.watches.follow(self, {*self._compiled.schema, *watches})

    async def _find_blocker(self, source: Source) -> None:
        triggers = self._compiled.standing.triggers
        needed = [number for number, trigger in enumerate(triggers) if trigger.arm is None]
        # The most particular first: where several match nothing, it is likeliest to stay so.
        needed.sort(key=lambda number: _generality(triggers[number]))
        for number in needed[:_MAX_PROBED] if len(triggers) > 1 else ():
            if not await _has_match(source, triggers[number]):
                self._blocker = number
                self._follow(
                    [watch for watch, numbers in self._compiled.triggers.items() if number in numbers]
                )
                return


def _standing(written: Query, expanded: Query) -> Standing:
    if not isinstance(written, SchemaQuery):
        return Standing.of(expanded)
    try:
        return Standing.of(expanded, may_rerun=written.is_select)
    except BadQuery:
        if written.is_select:
            raise
        # The refusal names operators of the algebra, which RQL's user has not written.
        raise BadQuery(
            "in RQL a condition, an aggregate, a difference or an item by its position cannot be "
            "subscribed to alone: put it in a select, as in select N from (count(Book)){N}"
        ) from None


def _size(changes: Changes) -> int:
    return sum(statements.shape[1] for statements in changes.values())


async def _has_match(source: Source, trigger: Trigger) -> bool:
    alone = Conjunction((trigger.pattern,), trigger.constraints)
    return bool(await source.match(alone, UNION_SCOPE, keep=(), limit=1))


def _generality(trigger: Trigger) -> tuple[int, bool, bool]:
    return len(trigger.pattern.variables), trigger.pattern.predicate == RDF_TYPE, not trigger.constraints
