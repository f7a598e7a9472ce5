"""The calls of one search: its deadline travels down, and traffic and failures travel back up."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Generic, TypeAlias, TypeVar, cast

from atlas.engine.holders.client import HolderFailed, allowance_of, budget_from, gather_or_cancel
from atlas.errors import Unavailable
from atlas.limits import Budget
from atlas.overlay.messages import Request, send, serve
from atlas.overlay.peers import Contact, Peers, Traffic
from atlas.paths.borders.messages import SearchCall, SearchReply

T = TypeVar("T")

# Traffic by what it was for: "images", "borders", "plans" or "subgraphs".
Tally: TypeAlias = defaultdict[str, Traffic]


class SearchClient:
    """Sends the calls of one search from one node, and adds up their traffic."""

    def __init__(self, peers: Peers, search: bytes, version: int, budget: Budget, tally: Tally) -> None:
        self.search = search
        self.version = version
        self.budget = budget
        self.tally = tally
        self._peers = peers

    async def each(self, purpose: str, requests: Iterable[tuple[Contact, Request[T]]]) -> list[T]:
        """Send the requests at once, and return the replies in the same order."""
        return await gather_or_cancel(self._ask(peer, purpose, request) for peer, request in requests)

    async def _ask(self, peer: Contact, purpose: str, request: Request[T]) -> T:
        self.budget.check()
        call = SearchCall(self.search, self.version, allowance_of(self.budget), request)
        try:
            answered = await send(self._peers, peer, call, traffic=self.tally[purpose])
        except Unavailable as error:
            raise HolderFailed.of(peer.id, error) from error
        for name, spent in answered.traffic.items():
            self.tally[name].messages += spent.messages
            self.tally[name].bytes += spent.bytes
        if answered.failure:
            raise HolderFailed(*answered.failure)
        return cast(T, answered.reply)


class SearchServer:
    """Answers each `SearchCall` with the handler of the request inside it."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._handlers: dict[type, Callable[[SearchClient, Any], Awaitable[object]]] = {}
        serve(peers, SearchCall, self._answer)

    def serve(self, kind: type[T], handler: Callable[[SearchClient, T], Awaitable[object]]) -> None:
        self._handlers[kind] = handler

    async def _answer(self, _: Contact, call: SearchCall) -> SearchReply:
        budget = budget_from(call.allowance)
        calls = SearchClient(self._peers, call.search, call.version, budget, defaultdict(Traffic))
        reply = failure = None
        try:
            reply = await self._handlers[type(call.request)](calls, call.request)
        except HolderFailed as error:
            failure = error.node, error.reason
        finally:
            budget.abandon()
        return SearchReply(reply, failure, dict(calls.tally))


class Pins(Generic[T]):
    """Keeps what a search saw in its first round until its deadline, so that writes cannot change it."""

    def __init__(self) -> None:
        self._pinned: dict[tuple[bytes, int], T] = {}

    def put(self, calls: SearchClient, name: int, value: T) -> None:
        key = calls.search, name
        self._pinned[key] = value
        asyncio.get_running_loop().call_later(calls.budget.seconds_left, self._pinned.pop, key, None)

    def get(self, calls: SearchClient, name: int) -> T:
        calls.budget.check()
        if (value := self._pinned.get((calls.search, name))) is None:
            raise Unavailable("a node restarted during the path search")
        return value

    def take(self, calls: SearchClient, name: int) -> T:
        value = self.get(calls, name)
        del self._pinned[calls.search, name]
        return value
