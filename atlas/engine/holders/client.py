"""Asking the holders of shards, and going round the ones that fail."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from datetime import datetime
from typing import Any, TypeVar

from atlas.engine.holders.messages import Allowance
from atlas.errors import AtlasError, Damaged, ShardUnavailable, Unreachable
from atlas.limits import Budget
from atlas.overlay.messages import Request, send
from atlas.overlay.peers import Contact, NodeId, Traffic
from atlas.shards.access import NotServing, ShardAccess
from atlas.shards.log.footprints import Footprint
from atlas.shards.transactions import Transaction
from atlas.shards.view import View

# Long enough for a dead holder to be noticed, and for another to catch up.
RETRY_SECONDS = 6.0
_DAMAGE_REMEDY = ". If `atlas verify` cannot repair it from another holder, restore a dump into a new network"

T = TypeVar("T")


class HolderFailed(Exception):
    """One node failed a request that another holder may be able to serve."""

    def __init__(self, node: NodeId, reason: str) -> None:
        super().__init__(reason)
        self.node = node
        self.reason = reason

    @classmethod
    def of(cls, node: NodeId, error: AtlasError) -> HolderFailed:
        return cls(node, error.detail + (_DAMAGE_REMEDY if isinstance(error, Damaged) else ""))


async def with_failover(
    attempt: Callable[[list[NodeId]], Awaitable[T]], budget: Budget, failed: list[NodeId] | None = None
) -> T:
    """Repeat `attempt`, giving it the nodes to avoid, until it works or patience ends.

    A request's reads share one list of the nodes that have `failed`, so it waits for a frozen one only once.
    """
    avoid = [] if failed is None else failed
    give_up, pause, now = 0.0, 0.0, asyncio.get_running_loop().time
    while True:
        try:
            return await attempt(avoid)
        except HolderFailed as failure:
            reason = failure.reason
            if failure.node not in avoid:
                avoid.append(failure.node)
                pause = 0.0
        except ShardUnavailable as error:
            reason = error.detail
        give_up = give_up or now() + RETRY_SECONDS
        if now() > give_up or budget.seconds_left < 2 * pause:
            raise ShardUnavailable(f"a shard that this request needs cannot be read: {reason}")
        await asyncio.sleep(pause)
        pause = min(2 * pause + 0.02, 0.4)


async def gather_or_cancel(calls: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """All the results. The first failure cancels the rest."""
    waiting = list(calls)
    if len(waiting) == 1:
        return [await waiting[0]]
    tasks = [asyncio.ensure_future(call) for call in waiting]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


class ReadPoint:
    """Where one request reads: at a version, which is chosen when it first reads, or inside a transaction.

    With neither `at` nor a `transaction`, the version is the latest.
    """

    __slots__ = ("at", "failed", "transaction", "view")

    def __init__(self, at: int | datetime | None = None, transaction: Transaction | None = None) -> None:
        self.at = at
        self.transaction = transaction
        self.view: View | None = None
        self.failed: list[NodeId] = []  # the holders that it now avoids

    async def prepare(self, shards: ShardAccess, budget: Budget, reads: Callable[[], Footprint]) -> View:
        """The view for the next read. Only a transaction needs to know what that `reads`."""
        earlier = self.view
        if self.transaction:
            self.view = await self.transaction.view(reads())
        elif self.view is None:
            view = View(await shards.choose_version(self.at))
            # Two branches of a query can arrive here together, and must leave with one version.
            self.view = self.view or view
            shards.keep(self.view.version, budget)
        if earlier is None:
            await shards.catch_up(self.view)
        return self.view


class ShardClient:
    """One request's calls to the holders of shards. Call `prepare` before each read, which sets `view`."""

    view: View

    def __init__(
        self, shards: ShardAccess, budget: Budget, point: ReadPoint, traffic: Traffic | None = None
    ) -> None:
        self.shards = shards
        self.budget = budget
        self.point = point
        self.traffic = traffic or Traffic()

    @classmethod
    def on_behalf(cls, shards: ShardAccess, view: View, allowance: Allowance) -> ShardClient:
        """A client for this node's part in another node's request."""
        client = cls(shards, budget_from(allowance), ReadPoint())
        client.view = client.point.view = view
        return client

    @property
    def every_shard(self) -> range:
        return range(self.shards.scheme.shard_count)

    async def prepare(self, reads: Callable[[], Footprint] = Footprint) -> None:
        """Say what is about to be read. Texts and statistics never conflict, and count as nothing."""
        point = self.point
        settled = point.transaction is None and point.view
        self.view = settled or await point.prepare(self.shards, self.budget, reads)

    async def call(self, peer: Contact, request: Request[T]) -> T:
        try:
            return await send(self.shards.peers, peer, request, traffic=self.traffic)
        except (Unreachable, NotServing, Damaged) as error:
            raise HolderFailed.of(peer.id, error) from error

    async def holders(self, shards: Collection[int], request: Callable[[list[int]], Request[T]]) -> list[T]:
        """One holder's reply for each shard. `request` makes a holder's request from its share of them."""

        async def attempt(avoid: list[NodeId]) -> list[T]:
            readers = await self.shards.readers(shards, avoid)
            return await gather_or_cancel(self.call(peer, request(held)) for peer, held in readers.items())

        return await with_failover(attempt, self.budget, self.point.failed) if shards else []


def allowance_of(budget: Budget) -> Allowance:
    return Allowance(budget.seconds_left, budget.seconds, budget.memory)


def budget_from(allowance: Allowance) -> Budget:
    budget = Budget(allowance.seconds_left, allowance.memory)
    budget.seconds = allowance.seconds
    return budget
