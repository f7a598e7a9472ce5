"""The subscribers' node's part: it keeps each watch registered with one holder of each of its shards."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from atlas.engine.shard_client import HolderFailed, ShardClient, gather_or_cancel, with_failover
from atlas.engine.subscriptions.holder import NOTIFY, REGISTER, RENEW, RENEW_SECONDS, writes_finished
from atlas.engine.subscriptions.watches import Watch
from atlas.errors import AtlasError
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.overlay.tasks import Tasks
from atlas.rdf.columns import Ids
from atlas.shards.access import ShardAccess
from atlas.storage.entries import Index


class Follower(Protocol):
    def changed(self, watch: Watch, changes: Ids) -> None:
        """Four rows: subjects, predicates, objects and stamps. Every node can see these writes."""

    def missed(self) -> None:
        """Changes may have gone unreported. Follow the watches again, and catch up."""


@dataclass(slots=True, eq=False)
class _Link:
    """A session with one holder."""

    holder: Contact
    token: bytes = field(default_factory=lambda: secrets.token_bytes(12))
    opened: bool = False
    shards: dict[int, list[int]] = field(default_factory=dict)  # by the number of the watch
    ended: list[int] = field(default_factory=list)


class Registrar:
    def __init__(self, shards: ShardAccess, tasks: Tasks) -> None:
        self._shards = shards
        self._tasks = tasks
        self._following: dict[Follower, frozenset[Watch]] = {}
        self._followers: dict[Watch, set[Follower]] = {}
        # A watch has a new number each time that it is placed, so no late message can be mistaken.
        self._numbers = count()
        self._placed: dict[Watch, int] = {}
        self._watches: dict[int, Watch] = {}
        self._links: dict[NodeId, _Link] = {}
        self._placing = asyncio.Lock()
        shards.peers.handle(NOTIFY, self._notified)

    async def follow(self, follower: Follower, watches: Collection[Watch], budget: Budget) -> None:
        """Once this returns, each write is either visible everywhere already, or will be reported."""
        self._choose(follower, frozenset(watches))
        client = ShardClient(self._shards, budget)
        await with_failover(lambda avoid: self._place(watches, client, avoid), budget)
        # A write may have passed the holders just before the watches came. Its subjects' holders know.
        shards = {shard for watch in watches for shard in watch.shards}
        by_subject = all(watch.index is Index.SUBJECT for watch in watches)
        await writes_finished(client, shards if by_subject else range(self._shards.scheme.shard_count), None)

    def narrow(self, follower: Follower, watches: Collection[Watch]) -> None:
        self._choose(follower, self._following[follower].intersection(watches))

    def leave(self, follower: Follower) -> None:
        self._choose(follower, frozenset())
        del self._following[follower]

    def _choose(self, follower: Follower, watches: frozenset[Watch]) -> None:
        for watch in self._following.get(follower, frozenset()) - watches:
            self._followers[watch].remove(follower)
            if not self._followers[watch]:
                del self._followers[watch]
                if watch in self._placed:
                    self._withdraw(self._placed[watch])
        for watch in watches:
            self._followers.setdefault(watch, set()).add(follower)
        self._following[follower] = watches

    async def _place(self, watches: Collection[Watch], client: ShardClient, avoid: list[NodeId]) -> None:
        shards = {shard for watch in watches for shard in watch.shards}
        readers = await self._shards.readers(shards, avoid) if shards else {}
        async with self._placing:
            new = {next(self._numbers): watch for watch in watches if watch not in self._placed}
            self._watches |= new
            self._placed |= {watch: number for number, watch in new.items()}
            try:
                await gather_or_cancel(
                    self._register(client, node, set(held), new) for node, held in readers.items()
                )
            except BaseException:
                for number in new:
                    self._withdraw(number)
                raise

    async def _register(
        self, client: ShardClient, holder: Contact, held: set[int], new: dict[int, Watch]
    ) -> None:
        shares = {
            number: own for number, watch in new.items() if (own := sorted(held.intersection(watch.shards)))
        }
        if not shares:
            return
        link = self._links.setdefault(holder.id, _Link(holder))
        link.shards |= shares
        watches = [[number, new[number].to_wire(own)] for number, own in shares.items()]
        try:
            if not await client.call(holder, REGISTER, [link.token, not link.opened, watches]):
                self._lose(link)
                raise HolderFailed(holder.id, "a holder has lost this node's watches")
            if not link.opened:
                link.opened = True
                self._tasks.spawn(self._renew(link))
        finally:
            if not link.opened:
                self._close(link)

    async def _renew(self, link: _Link) -> None:
        """Holders are asked only whether they still watch. One whose lease lapses briefly catches up."""
        doubted: set[int] = set()
        try:
            while link.shards or link.ended:
                await asyncio.sleep(RENEW_SECONDS)
                ended, link.ended = link.ended, []
                shards = sorted(set[int]().union(*link.shards.values()))
                unserved = await self._shards.peers.call(link.holder, RENEW, [link.token, shards, ended])
                if unserved is None:
                    return
                if gone := doubted.intersection(unserved):
                    self._abandon([number for number, own in link.shards.items() if not gone.isdisjoint(own)])
                doubted = set(unserved)
        except AtlasError:
            return
        finally:
            self._lose(link)

    def _lose(self, link: _Link) -> None:
        self._abandon(list(link.shards))
        self._close(link)

    def _close(self, link: _Link) -> None:
        link.shards.clear()
        link.ended.clear()
        if self._links.get(link.holder.id) is link:
            del self._links[link.holder.id]

    def _abandon(self, numbers: list[int]) -> None:
        for watch in filter(None, map(self._withdraw, numbers)):
            for follower in self._followers.get(watch, ()):
                follower.missed()

    def _withdraw(self, number: int) -> Watch | None:
        for link in self._links.values():
            if link.shards.pop(number, None):
                link.ended.append(number)
        if watch := self._watches.pop(number, None):
            del self._placed[watch]
        return watch

    async def _notified(self, sender: Contact, body: Body) -> Body:
        token, report = body
        for number, changes in report:
            if watch := self._watches.get(number):
                for follower in self._followers.get(watch, ()):
                    follower.changed(watch, changes)
        return sender.id in self._links and self._links[sender.id].token == token
