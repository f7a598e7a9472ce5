"""Finding holder lists by Kademlia look-up, and choosing holders to read from."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping

from atlas.errors import ShardUnavailable
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.keys import KeyScheme
from atlas.shards.membership.holders import by_node, nearest
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.messages import ExchangeLists, NewerLists
from atlas.shards.runtime import Runtime, pauses

# Long enough for a failure to be noticed and worked around, so that a request outlasts it.
RETRY_SECONDS = 4.0
_DECLINED_SECONDS = 2.0


class Directory:
    """Finds and exchanges holder lists.

    `served` picks from some shards those that this node can answer for.
    """

    def __init__(
        self,
        peers: Peers,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        served: Callable[[Iterable[int]], list[int]],
        runtime: Runtime,
    ) -> None:
        self._peers = peers
        self._scheme = scheme
        self._ledger = ledger
        self._members = members
        self._served = served
        self._now = runtime.now
        self._declined: dict[NodeId, float] = {}  # until when others are preferred
        members.serve(ExchangeLists, self._on_exchange)

    async def exchange(
        self, shards_of: Mapping[NodeId, Collection[int]], *, tell: bool = True
    ) -> dict[NodeId, list[int]]:
        """Learn the nodes' newer lists of the shards, and `tell` them ours. Returns what each serves."""

        def request(shards: Collection[int]) -> ExchangeLists:
            lists = self._ledger.lists
            told = {shard: lists[shard] for shard in shards if shard in lists} if tell else {}
            return ExchangeLists({shard: self._ledger.epoch(shard) for shard in shards}, told)

        replies = await self._members.ask_each({node: request(of) for node, of in shards_of.items()})
        for reply in replies.values():
            self._ledger.learn(reply.lists)
        return {node: reply.served for node, reply in replies.items()}

    async def look_up(self, shards: Collection[int]) -> None:
        """Search for newer lists than those known here. One node's answer usually settles many shards."""
        epochs = {shard: self._ledger.epoch(shard) for shard in shards}
        asked = {self._members.me}
        width = self._scheme.settings.replicas

        def unresolved() -> list[int]:
            return [shard for shard, epoch in epochs.items() if self._ledger.epoch(shard) == epoch]

        async def ask(nodes: Iterable[NodeId]) -> None:
            fresh = [node for node in self._members.answering(nodes) if node not in asked]
            asked.update(fresh)
            if wanted := unresolved():
                await self.exchange(dict.fromkeys(fresh, wanted), tell=False)

        known = self._members.known()
        for shard, epoch in epochs.items():
            key = self._scheme.network_key(shard)
            if self._ledger.epoch(shard) > epoch:
                continue
            if len(asked) > 1 and asked.issuperset(nearest(key, self._members.answering(known), width)):
                continue
            found = await self._peers.nearest(key, width)
            for contact in found:
                self._members.meet(contact)
            await ask(contact.id for contact in found)
        # Several nodes may have joined nearer to the key than any holder.
        await ask(known)

    async def readers(self, shards: Collection[int], avoid: Collection[NodeId]) -> dict[Contact, list[int]]:
        me, now = self._members.me, self._now()
        own = [] if me in avoid else self._served(shards)
        chosen = {me: own} if own else {}
        if len(own) < len(shards):
            rest = sorted(set(shards).difference(own))
            if unknown := [shard for shard in rest if shard not in self._ledger.lists]:
                await self.look_up(unknown)
            self._declined.update(dict.fromkeys(avoid, now + _DECLINED_SECONDS))
            options = {shard: self._likely(shard, now) for shard in rest}
            doubtful = [shard for shard in rest if not options[shard] or self._names(shard, avoid)]
            if doubtful:
                options.update(await self._confirmed(doubtful, avoid))
            for node, share in self._fewest(options).items():
                chosen.setdefault(node, []).extend(share)
        return {self._members.contact(node): share for node, share in chosen.items()}

    def unavailable(self, shards: Collection[int], why: str) -> ShardUnavailable:
        shard = min(shards)
        name = "the commit log" if shard == self._ledger.log_shard else f"shard {shard}"
        holders = self._ledger.lists.get(shard)
        if holders:
            where = "held by " + ", ".join(self._members.contact(node).address for node in holders.ids)
        else:
            where = "whose holders cannot be found"
        others = f" and {len(shards) - 1} more" if len(shards) > 1 else ""
        return ShardUnavailable(f"{name} ({where}){others}: {why}")

    def holder_ids(self, shard: int) -> list[NodeId]:
        return holders.ids if (holders := self._ledger.lists.get(shard)) else []

    def _names(self, shard: int, nodes: Collection[NodeId]) -> bool:
        return bool(nodes) and any(node in nodes for node in self.holder_ids(shard))

    def _likely(self, shard: int, now: float) -> list[NodeId]:
        others = (node for node in self.holder_ids(shard) if node != self._members.me)
        return [node for node in self._members.answering(others) if self._declined.get(node, now) <= now]

    async def _confirmed(self, shards: list[int], avoid: Collection[NodeId]) -> dict[int, list[NodeId]]:
        """Holders that say that they serve the shards, waiting if they are moving or catching up."""
        found: dict[int, list[NodeId]] = {}
        deadline = self._now() + RETRY_SECONDS
        for attempt, pause in enumerate(pauses()):
            asked = {shard: self.holder_ids(shard) for shard in shards}
            if attempt == 0:
                # A frozen node would hold up the answers of the others.
                asked = {
                    shard: [node for node in self._members.answering(nodes) if node not in avoid]
                    for shard, nodes in asked.items()
                }
            elif attempt % 4 != 3:
                asked = {shard: self._members.answering(nodes) or nodes for shard, nodes in asked.items()}
            replies = await self.exchange(by_node(asked))
            for node, served in replies.items():
                for shard in served:
                    found.setdefault(shard, []).append(node)
            if not (shards := [shard for shard in shards if shard not in found]):
                break
            if attempt % 4 == 1 and (lost := [s for s in shards if replies.keys().isdisjoint(asked[s])]):
                await self.look_up(lost)
            elif self._now() > deadline and attempt > 2:
                why = "no holder can vouch for it, so the answer could be partial"
                if self.holder_ids(min(shards)) == [self._members.me]:
                    why += ". Unless the disk is full, a commit is lost: restore a dump into a new network"
                raise self.unavailable(shards, why)
            await asyncio.sleep(pause if attempt else 0)
        return {shard: [n for n in nodes if n not in avoid] or nodes for shard, nodes in found.items()}

    def _fewest(self, options: Mapping[int, list[NodeId]]) -> dict[NodeId, list[int]]:
        """Few nodes that cover all the shards.

        Among equals the nearest wins, which spreads askers over the holders.
        """
        reach = Counter(node for nodes in options.values() for node in nodes)
        order = sorted(nearest(self._members.me, reach, len(reach)), key=lambda node: -reach[node])
        rank = {node: place for place, node in enumerate(order)}
        return by_node({shard: [min(nodes, key=rank.__getitem__)] for shard, nodes in options.items()})

    async def _on_exchange(self, _: Contact, request: ExchangeLists) -> NewerLists:
        ledger = self._ledger
        ledger.learn(request.told)
        newer = {s: ledger.lists[s] for s, epoch in request.epochs.items() if ledger.epoch(s) > epoch}
        return NewerLists(newer, self._served(request.epochs))
