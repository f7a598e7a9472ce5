"""Replacing holder lists: Paxos among a list's members, with the copying done between its two phases.

The order is: copy to the newcomers, seal the old number, copy the rest, choose, wait out the leases of any
who did not vote, and announce. A list is proposed only once a majority of its members have all that a sealed
majority had, so whoever finds a half-made choice can complete it, and whoever is left out can drop its copy.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from typing import Any, TypeAlias

from atlas.errors import AtlasError, Unreachable
from atlas.overlay.peers import NodeId
from atlas.shards.directory import Directory
from atlas.shards.holders import Holder, Holders, by_node, lists_to_wire, majority_of
from atlas.shards.ledger import Ballot, Ledger, Vote
from atlas.shards.members import Members
from atlas.shards.runtime import log, outcomes

Lists: TypeAlias = Mapping[int, Holders]
Nodes: TypeAlias = Mapping[int, list[NodeId]]


class Mover:
    def __init__(self, ledger: Ledger, members: Members, directory: Directory) -> None:
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._round = 0

    async def move(self, old: Lists, targets: Nodes) -> int:
        """Try once to give the shards these holders. Returns how many got a new list."""
        newcomers = {shard: [n for n in nodes if n not in old[shard].ids] for shard, nodes in targets.items()}
        early = await self.fetch(old, newcomers, {shard: [self._members.me] for shard in targets})
        old = {
            shard: old[shard]
            for shard in targets
            if len(early[shard]) == len(newcomers[shard]) and self._ledger.holds(shard, old[shard].number)
        }
        ballot, promises = await self.seal(old)
        sealed = {shard: votes for shard, votes in promises.items() if len(votes) >= old[shard].majority}
        proposals = {}
        for shard, votes in sealed.items():
            if choices := [vote.choice for vote in votes.values() if vote.choice]:
                proposals[shard] = max(choices, key=lambda choice: choice[0])[1]
        fresh = {shard: targets[shard] for shard in sealed if shard not in proposals}
        filled = await self.fetch(old, fresh, {shard: list(sealed[shard]) for shard in fresh})
        for shard, nodes in fresh.items():
            if successor := _successor(old[shard], nodes, filled[shard]):
                proposals[shard] = successor
        chosen = await self._choose(ballot, old, proposals)
        await self.announce(old, chosen)
        return len(chosen)

    async def fetch(self, old: Lists, takers: Nodes, sources: Nodes) -> dict[int, dict[NodeId, Holder]]:
        """Have the takers copy from all the sources. Returns those that did."""

        def request(taker: NodeId, shards: list[int]) -> list[Any]:
            givers = by_node({shard: [n for n in sources[shard] if n != taker] for shard in shards})
            return [
                lists_to_wire({shard: old[shard] for shard in shards}),
                [[self._members.contact(node).to_wire(), share] for node, share in givers.items()],
            ]

        shares = by_node({shard: self._members.answering(nodes) for shard, nodes in takers.items()})
        calls = {n: self._members.ask(n, "fetch", request(n, share), None) for n, share in shares.items()}
        filled: dict[int, dict[NodeId, Holder]] = {shard: {} for shard in takers}
        for node, reply in (await outcomes(calls)).items():
            contact = self._members.contact(node)
            if not isinstance(reply, AtlasError):
                for shard in reply[0]:
                    filled[shard][node] = Holder(contact, reply[1])
            elif not isinstance(reply, Unreachable):
                log.warning("the node at %s cannot take shards: %s", contact.address, reply)
                self._members.shun(node)
        return filled

    async def seal(self, old: Lists) -> tuple[Ballot, dict[int, dict[NodeId, Vote]]]:
        self._round = 1 + max([self._round, *(vote.promised[0] for vote in self._ledger.votes.values())])
        ballot = self._round, self._members.me
        requests = {
            node: [list(ballot), [[shard, old[shard].number] for shard in shards]]
            for node, shards in self._voters(old).items()
        }
        promises: dict[int, dict[NodeId, Vote]] = {shard: {} for shard in old}
        for node, (votes, outbid_by) in (await self._members.ask_each("promise", requests)).items():
            self._round = max(self._round, outbid_by)
            for shard, vote in votes:
                promises[shard][node] = Vote.from_wire(vote)
        return ballot, promises

    async def announce(self, old: Lists, new: Lists) -> None:
        if not new:
            return
        log.info("%d shards have new holders", len(new))
        self._ledger.learn(new)
        concerned = {shard: dict.fromkeys(holders.ids + old[shard].ids) for shard, holders in new.items()}
        await self._directory.exchange(
            by_node({shard: self._members.answering(nodes) for shard, nodes in concerned.items()})
        )

    def _voters(self, old: Lists) -> dict[NodeId, list[int]]:
        return by_node({shard: self._members.answering(holders.ids) for shard, holders in old.items()})

    async def _choose(self, ballot: Ballot, old: Lists, proposals: Lists) -> Lists:
        requests = {
            node: [list(ballot), [[s, old[s].number, proposals[s].to_wire()] for s in shards]]
            for node, shards in self._voters({shard: old[shard] for shard in proposals}).items()
        }
        voters: dict[int, set[NodeId]] = {shard: set() for shard in proposals}
        leased: dict[NodeId, float] = {}
        for node, (shards, grants) in (await self._members.ask_each("choose", requests)).items():
            for shard in shards:
                voters[shard].add(node)
            for grantee, seconds in grants:
                leased[grantee] = max(leased.get(grantee, 0.0), seconds)
        chosen = {s: holders for s, holders in proposals.items() if len(voters[s]) >= old[s].majority}
        await self._outwait([leased[n] for shard in chosen for n in old[shard].ids if n not in voters[shard]])
        return chosen

    async def _outwait(self, leases: list[float]) -> None:
        """A holder that did not vote would go on answering from a copy that new writes no longer reach."""
        await asyncio.sleep(max(leases, default=0))


def _successor(old: Holders, targets: list[NodeId], filled: Mapping[NodeId, Holder]) -> Holders | None:
    members = {member.id: member for member in old.members} | dict(filled)
    if len(filled) < majority_of(len(targets)) or not all(node in members for node in targets):
        return None
    behind = tuple(node for node in targets if node not in filled)
    return Holders(old.number + 1, tuple(members[node] for node in targets), behind)
