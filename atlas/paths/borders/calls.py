"""The calls of one search: its deadline travels down, and traffic and failures travel back up."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from atlas.engine.holders.client import HolderFailed, allowance_of, budget_from, gather_or_cancel
from atlas.engine.holders.messages import Allowance
from atlas.errors import Unavailable
from atlas.limits import Budget
from atlas.overlay.messages import wire
from atlas.overlay.peers import Body, Contact, Peers, Traffic

T = TypeVar("T")

# Traffic by what it was for: "images", "borders", "plans" or "subgraphs".
Tally: TypeAlias = defaultdict[str, Traffic]


@wire
@dataclass(frozen=True, slots=True)
class SearchCall:
    """One round of a search, for a peer or a super-peer. Every round reads the same version."""

    search: bytes
    version: int
    allowance: Allowance
    body: Body


class Calls:
    def __init__(self, peers: Peers, search: bytes, version: int, budget: Budget, tally: Tally) -> None:
        self.search = search
        self.version = version
        self.budget = budget
        self.tally = tally
        self._peers = peers

    async def each(self, method: str, purpose: str, requests: Iterable[tuple[Contact, Body]]) -> list[Body]:
        """The replies, in the order of the requests, which are sent at once."""
        return await gather_or_cancel(self._ask(peer, method, purpose, body) for peer, body in requests)

    async def _ask(self, peer: Contact, method: str, purpose: str, body: Body) -> Body:
        self.budget.check()
        request = SearchCall(self.search, self.version, allowance_of(self.budget), body)
        try:
            reply, lost, spent = await self._peers.call(peer, method, request, traffic=self.tally[purpose])
        except Unavailable as error:
            raise HolderFailed.of(peer.id, error) from error
        for name, messages, size in spent:
            self.tally[name].messages += messages
            self.tally[name].bytes += size
        if lost:
            raise HolderFailed(*lost)
        return reply


def serve(peers: Peers, method: str, work: Callable[[Calls, Body], Awaitable[Body]]) -> None:
    async def handler(_: Contact, request: SearchCall) -> Body:
        calls = Calls(
            peers, request.search, request.version, budget_from(request.allowance), defaultdict(Traffic)
        )
        reply = lost = None
        try:
            reply = await work(calls, request.body)
        except HolderFailed as error:
            lost = [error.node, error.reason]
        finally:
            calls.budget.abandon()
        return [reply, lost, [[name, spent.messages, spent.bytes] for name, spent in calls.tally.items()]]

    peers.handle(method, handler)


class Pins(Generic[T]):
    """What a search saw in its first round, kept until its deadline so that writes cannot renumber it."""

    def __init__(self) -> None:
        self._pinned: dict[tuple[bytes, int], T] = {}

    def put(self, calls: Calls, name: int, value: T) -> None:
        key = calls.search, name
        self._pinned[key] = value
        asyncio.get_running_loop().call_later(calls.budget.seconds_left, self._pinned.pop, key, None)

    def get(self, calls: Calls, name: int) -> T:
        calls.budget.check()
        if (value := self._pinned.get((calls.search, name))) is None:
            raise Unavailable("a node restarted during the path search")
        return value

    def take(self, calls: Calls, name: int) -> T:
        value = self.get(calls, name)
        del self._pinned[calls.search, name]
        return value
