"""A node's continuous query processor: it serves its own subscribers, and watches for other nodes'."""

from __future__ import annotations

import asyncio

from atlas.algebra.query import Query
from atlas.engine.engine import Engine
from atlas.engine.inference import Reasoner
from atlas.engine.subscriptions.holder import Holder
from atlas.engine.subscriptions.outbox import Outbox
from atlas.engine.subscriptions.registrar import Registrar
from atlas.engine.subscriptions.subscription import Services, Subscription
from atlas.errors import AtlasError, LimitExceeded, Unavailable
from atlas.limits import Budget, Limits
from atlas.overlay.tasks import Tasks

# One write can wake every subscription. The rest wait, and meanwhile their reports pile into one.
_AT_ONCE = 16


class Hub:
    def __init__(self, engine: Engine, reasoner: Reasoner, limits: Limits) -> None:
        self._tasks = Tasks()
        self.holder = Holder(engine.shards, self._tasks)
        registrar = Registrar(engine.shards, self._tasks)
        self._services = Services(engine, reasoner, registrar, limits, asyncio.Semaphore(_AT_ONCE))
        self._open: dict[Outbox, Subscription] = {}
        self._running: dict[Outbox, asyncio.Task[None]] = {}

    def __len__(self) -> int:
        return len(self._open)

    async def subscribe(self, query: Query, budget: Budget, *, rdfs: bool, algorithm: str) -> Outbox:
        """Events, of which the first is the snapshot, until `unsubscribe`. The budget is the snapshot's."""
        most = self._services.limits.max_subscriptions
        if len(self._open) >= most:
            raise LimitExceeded(
                f"this node has all the subscriptions it takes: --max-subscriptions is {most:,}"
            )
        subscription = Subscription(self._services, query, rdfs, algorithm)
        self._open[subscription.outbox] = subscription
        try:
            await subscription.start(budget)
        except BaseException:
            self.unsubscribe(subscription.outbox)
            raise
        self._running[subscription.outbox] = self._tasks.spawn(self._run(subscription))
        return subscription.outbox

    def unsubscribe(self, outbox: Outbox) -> None:
        if task := self._running.pop(outbox, None):
            task.cancel()
        self._services.registrar.leave(self._open.pop(outbox))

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
            self._services.registrar.leave(subscription)
