"""Kademlia look-ups, entering a network, and keeping the routing table true."""

from __future__ import annotations

import asyncio
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

from kademlia.crawling import NodeSpiderCrawl
from kademlia.node import Node

from atlas.overlay.address import Address
from atlas.overlay.datagrams import Datagrams
from atlas.overlay.peers import Contact, NodeId
from atlas.overlay.routing import BUCKET_SIZE, ID_BYTES, as_node, distance

_PARALLEL_REQUESTS = 3
# A look-up follows at least this many candidates, however few nodes are wanted.
_NARROWEST = 8
_ROUND_SECONDS = 1.0
_ROUNDS_PER_REFRESH = 60


@dataclass(frozen=True, slots=True)
class LookUp:
    nearest: list[Contact]
    hops: int  # referrals that led to the nearest: 0 for this node, 1 for one of its own contacts
    requests: int


class _Crawl:
    """What the library's spider sees as its protocol during one look-up."""

    def __init__(self, datagrams: Datagrams, start: Iterable[Node]) -> None:
        self.hops = {node.id: 1 for node in start} | {datagrams.router.me.id: 0}
        self.answered: list[Contact] = []
        self.requests = 0
        self._datagrams = datagrams

    async def call_find_node(self, node: Node, target: Node) -> tuple[bool, list[tuple[NodeId, str, int]]]:
        router = self._datagrams.router
        contact = router.addresses.get(node.id) or Contact(node.id, node.ip, node.port)
        if router.lost.get(contact.id) == contact:
            # Others go on naming a dead node for a while, and waiting for it would slow every look-up.
            self._datagrams.check(contact)
            return False, []
        self.requests += 1
        found = await self._datagrams.ask(contact, target.id)
        if found is None:
            return False, []
        self.answered.append(router.addresses.get(contact.id, contact))
        # Each node is offered once: the spider would take back one that had failed, as if it were alive.
        new = [other for other in found if other.id not in self.hops]
        self.hops.update((other.id, self.hops[node.id] + 1) for other in new)
        return True, [(other.id, other.host, other.port) for other in new]


class Membership:
    """Finds the nodes nearest a key, and pings contacts so that the routing table stays true."""

    def __init__(self, datagrams: Datagrams) -> None:
        self.datagrams = datagrams
        self.router = datagrams.router

    async def look_up(self, key: bytes, wanted: int) -> LookUp:
        target, width = Node(key), max(wanted, _NARROWEST)
        start = self.router.find_neighbors(target, max(width, BUCKET_SIZE))
        crawl = _Crawl(self.datagrams, start)
        await NodeSpiderCrawl(crawl, target, start, width, _PARALLEL_REQUESTS).find()
        nearest = sorted([self.router.me, *crawl.answered], key=lambda contact: distance(contact.id, key))
        return LookUp(nearest[:wanted], crawl.hops[nearest[0].id], crawl.requests)

    async def enter(self, contacts: Iterable[Contact], seeds: Iterable[Address] = ()) -> None:
        """Greet the nodes that may be there, and through them meet the rest."""
        await asyncio.gather(*map(self.datagrams.ask, contacts), *map(self.datagrams.ask_at, seeds))
        await self._meet_neighbours()
        own = as_node(self.router.me)
        for bucket in [bucket for bucket in self.router.buckets if not bucket.has_in_range(own)]:
            await self.look_up(random.randrange(*bucket.range).to_bytes(ID_BYTES), BUCKET_SIZE)

    async def maintain(self, seeds: Sequence[Address]) -> None:
        """Notice the dead, and keep calling them, since that is what joins the sides of a partition."""
        for turn in count(1):
            await asyncio.sleep(_ROUND_SECONDS)
            live = sorted(self.router.contacts(), key=lambda contact: contact.id)
            for contacts in (live, list(self.router.lost.values())):
                if contacts:
                    self.datagrams.check(contacts[turn % len(contacts)])
            if seeds and (self.router.lost or not live):
                self.datagrams.tasks.spawn(self._try_seed(seeds[turn % len(seeds)]))
            # The early turns introduce nodes that joined at the same moment.
            if turn in (1, 2, 4, 8, 16) or turn % _ROUNDS_PER_REFRESH == 0:
                self.datagrams.tasks.spawn(self._refresh())

    async def _try_seed(self, seed: Address) -> None:
        known = set(self.router.addresses)
        sender, _ = await self.datagrams.ask_at(seed)
        if sender and sender != self.router.me and sender.id not in known:
            await self._meet_neighbours()

    async def _meet_neighbours(self) -> None:
        await self.look_up(self.router.me.id, BUCKET_SIZE)

    async def _refresh(self) -> None:
        await self._meet_neighbours()
        for key in self.datagrams.get_refresh_ids():
            await self.look_up(key, BUCKET_SIZE)
