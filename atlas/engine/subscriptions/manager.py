"""A node's subscriptions, and the loop that tells them of each commit in turn."""

from __future__ import annotations

import asyncio

from atlas.algebra.query import Query
from atlas.engine.engine import Engine
from atlas.engine.inference import Reasoner
from atlas.engine.source import Source
from atlas.engine.subscriptions.changes import changes_in
from atlas.engine.subscriptions.outbox import Outbox
from atlas.engine.subscriptions.subscription import Services, Subscription
from atlas.engine.subscriptions.watches import Watch, WatchIndex
from atlas.errors import AtlasError, LimitExceeded, Unavailable
from atlas.limits import Budget, Limits
from atlas.overlay.tasks import Tasks
from atlas.rdf.columns import Ids
from atlas.shards.log.records import Record

# One write can wake every subscription. The rest wait, and meanwhile their changes pile into one.
_AT_ONCE = 16
_RECORDS_AT_ONCE = 100
_CHECK_SECONDS = 3.0


class SubscriptionManager:
    """Opens and closes subscriptions, and passes each commit to those whose patterns it touches."""

    def __init__(self, engine: Engine, reasoner: Reasoner, limits: Limits) -> None:
        self._tasks = Tasks()
        self._log = engine.shards.log
        self._watches: WatchIndex[Subscription] = WatchIndex()
        self._reported = 0
        turns = asyncio.Semaphore(_AT_ONCE)
        self._services = Services(engine, reasoner, self._watches, limits, turns, lambda: self._reported)
        self._open: dict[Outbox, Subscription] = {}
        self._running: dict[Outbox, asyncio.Task[None]] = {}
        self._following: asyncio.Task[None] | None = None

    def __len__(self) -> int:
        return len(self._open)

    @property
    def watch_count(self) -> int:
        return len(self._watches.followers)

    async def subscribe(self, query: Query, budget: Budget, *, rdfs: bool, algorithm: str) -> Outbox:
        """Events, of which the first is the snapshot, until `unsubscribe`. The budget is the snapshot's."""
        most = self._services.limits.max_subscriptions
        if len(self._open) >= most:
            raise LimitExceeded(
                f"this node has all the subscriptions it takes: --max-subscriptions is {most:,}"
            )
        subscription = Subscription(self._services, query, rdfs, algorithm)
        self._open[subscription.outbox] = subscription
        if self._following is None or self._following.done():
            self._reported = self._log.committed
            self._following = self._tasks.spawn(self._follow_log())
        try:
            await subscription.start(budget)
        except BaseException:
            self.unsubscribe(subscription.outbox)
            raise
        budget.reserve_only(0)  # its request lasts as long as the subscription, which counts its own memory
        self._running[subscription.outbox] = self._tasks.spawn(self._run(subscription))
        return subscription.outbox

    def unsubscribe(self, outbox: Outbox) -> None:
        if task := self._running.pop(outbox, None):
            task.cancel()
        subscription = self._open.pop(outbox)
        self._watches.follow(subscription, ())
        subscription.close()

    async def stop(self) -> None:
        for outbox in self._open:
            outbox.fail(Unavailable("this node is stopping: subscribe at another"))
        await self._tasks.close()

    async def _run(self, subscription: Subscription) -> None:
        try:
            await subscription.run()
        except AtlasError as error:
            subscription.outbox.fail(error)
        finally:
            subscription.outbox.fail(AtlasError("the node met a fault of its own, which is in its log"))
            self._watches.follow(subscription, ())

    async def _follow_log(self) -> None:
        log = self._log
        while self._open:
            if not await log.changed.until(lambda: log.committed > self._reported, _CHECK_SECONDS):
                # A node that is cut off hears of no commits, and its subscribers must learn that.
                if not self._services.engine.shards.is_connected:
                    self._all_missed()
            elif self._reported < log.base.version:
                self._reported = log.committed
                self._all_missed()
            else:
                for record in log.between(self._reported, log.committed, _RECORDS_AT_ONCE):
                    self._reported = record.version
                    if record.writes:
                        await self._report(record)
                await asyncio.sleep(0)

    async def _report(self, record: Record) -> None:
        engine, limits, budgets = self._services.engine, self._services.limits, list[Budget]()

        def source_at(version: int) -> Source:
            budgets.append(Budget(limits.max_query_seconds, limits.max_query_memory, engine.memory))
            engine.read_known(budgets[-1], version)
            return engine.source(budgets[-1])

        try:
            changes = await changes_in(
                record.footprint(), record.version, self._watches, source_at, engine.shards.scheme
            )
        except AtlasError:
            self._all_missed()
            return
        finally:
            for budget in budgets:
                budget.abandon()
        reports: dict[Subscription, dict[Watch, Ids]] = {}
        for watch, statements in changes.items():
            for subscription in self._watches.followers.get(watch, ()):
                reports.setdefault(subscription, {})[watch] = statements
        for subscription, own in reports.items():
            subscription.changed(record.version, own)

    def _all_missed(self) -> None:
        for subscription in self._open.values():
            subscription.missed()
