"""Asking the holders of shards, and going round the ones that fail."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable
from itertools import groupby
from typing import Any, TypeVar

from atlas.errors import ShardUnavailable, Unreachable
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact, NodeId, Traffic
from atlas.shards.access import NotServing, ShardAccess

# Long enough for a dead holder to be noticed and its lease to run out.
RETRY_SECONDS = 6.0

T = TypeVar("T")


class HolderFailed(Exception):
    """One node failed a request that another holder may be able to serve."""

    def __init__(self, node: NodeId, reason: str) -> None:
        super().__init__(reason)
        self.node = node
        self.reason = reason


async def with_failover(attempt: Callable[[list[NodeId]], Awaitable[T]], budget: Budget) -> T:
    """Repeat `attempt`, giving it the nodes to avoid, until it works or patience ends."""
    avoid: list[NodeId] = []
    give_up, pause = 0.0, 0.0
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
        give_up = give_up or time.monotonic() + RETRY_SECONDS
        if time.monotonic() > give_up or budget.seconds_left < 2 * pause:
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


class ShardClient:
    """One request's calls to other nodes."""

    def __init__(self, shards: ShardAccess, budget: Budget, traffic: Traffic | None = None) -> None:
        self.shards = shards
        self.budget = budget
        self.traffic = traffic or Traffic()
        self._asked: dict[int, Contact] = {}

    async def call(self, peer: Contact, method: str, body: Body) -> Body:
        try:
            return await self.shards.peers.call(peer, method, body, traffic=self.traffic)
        except (Unreachable, NotServing) as error:
            raise HolderFailed(peer.id, error.detail) from error

    async def holders(
        self, shards: Collection[int], method: str, body: Callable[[list[int]], Body]
    ) -> list[Body]:
        """One holder's reply for each shard. `body` makes a holder's request from its share of them.

        A shard goes to the same holder each time, unless that one fails. Holders differ while a write is
        under way, so a version from one says nothing about the statements of another.
        """

        async def attempt(avoid: list[NodeId]) -> list[Body]:
            asked = self._asked
            if new := [shard for shard in shards if shard not in asked or asked[shard].id in avoid]:
                for peer, held in (await self.shards.readers(new, avoid)).items():
                    asked.update(dict.fromkeys(held, peer))
            readers: dict[Contact, list[int]] = {}
            for peer, run in groupby(shards, asked.__getitem__):
                readers.setdefault(peer, []).extend(run)
            return await gather_or_cancel(
                self.call(peer, method, body(held)) for peer, held in readers.items()
            )

        return await with_failover(attempt, self.budget) if shards else []

    def allowance(self) -> list[float]:
        """What is left of the budget, for `budget_from` on another node."""
        return [self.budget.seconds_left, self.budget.seconds, self.budget.memory]


def budget_from(allowance: list[float]) -> Budget:
    seconds_left, seconds, memory = allowance
    budget = Budget(seconds_left, int(memory))
    budget.seconds = seconds
    return budget
