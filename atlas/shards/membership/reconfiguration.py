"""Replacing holder lists: Paxos among a list's members, with the copying done between its two phases.

The order is: copy to the newcomers, seal the old epoch, copy the rest, choose, and announce. A list is
proposed only once a majority of its members have all that a sealed majority had. So whoever finds a
half-made choice can complete it, and whoever is left out can drop its copy. The commit log gets a new
leader in the same way, and its list is announced only when the old leader's lease has run out.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeAlias

from atlas.errors import AtlasError, Overloaded, Unreachable
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import Ballot, Holder, Holders, Vote, by_node, majority_of
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.messages import Accept, Accepted, Profile, Promise, Promises, TakenOver, TakeOver
from atlas.shards.runtime import logger, outcomes

Lists: TypeAlias = Mapping[int, Holders]
Nodes: TypeAlias = Mapping[int, list[NodeId]]
# Copies all that a node has of some shards, and returns those for which that succeeded.
Copy: TypeAlias = Callable[[NodeId, list[int]], Awaitable[list[int]]]


class Proposer:
    """The Paxos proposer: the part of the node that makes a move."""

    def __init__(self, ledger: Ledger, members: Members, directory: Directory) -> None:
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._round = 0
        self._moves = 0

    def may_be_moving(self, vote: Vote) -> bool:
        """Whether the node that asked for a vote could still be at work on its move."""
        return vote.promised[1] != self._members.me or self._moves > 0

    async def move(self, old: Lists, targets: Nodes) -> int:
        """Try once to give the shards these holders. Returns how many got a new list."""
        self._moves += 1
        try:
            return await self._move(old, targets)
        finally:
            self._moves -= 1

    async def _move(self, old: Lists, targets: Nodes) -> int:
        newcomers = {shard: [n for n in nodes if n not in old[shard].ids] for shard, nodes in targets.items()}
        early = await self.fill(old, newcomers, {shard: [self._members.me] for shard in targets})
        old = {
            shard: old[shard]
            for shard in targets
            if len(early[shard]) == len(newcomers[shard]) and self._ledger.holds(shard, old[shard].epoch)
        }
        ballot, promises = await self.seal(old)
        sealed = {shard: votes for shard, votes in promises.items() if len(votes) >= old[shard].majority}
        proposals = {}
        for shard, votes in sealed.items():
            if choice := max(votes.values(), key=lambda vote: vote.accepted or ()).choice:
                proposals[shard] = choice
        fresh = {shard: targets[shard] for shard in sealed if shard not in proposals}
        filled = await self.fill(old, fresh, {shard: list(sealed[shard]) for shard in fresh})
        for shard, nodes in fresh.items():
            all_known = {*old[shard].ids, *filled[shard]}.issuperset(nodes)
            if all_known and len(filled[shard]) >= majority_of(len(nodes)):
                proposals[shard] = successor(old[shard], old[shard].epoch + 1, nodes, filled[shard])
        chosen = await self._choose(ballot, old, proposals)
        await self.announce(old, chosen)
        return len(chosen)

    async def fill(self, old: Lists, takers: Nodes, sources: Nodes) -> dict[int, dict[NodeId, Profile]]:
        """Have the takers copy from all the sources. Returns those that did."""
        members = self._members

        def request(taker: NodeId, shards: list[int]) -> TakeOver:
            givers = by_node({shard: [n for n in sources[shard] if n != taker] for shard in shards})
            return TakeOver(
                {shard: old[shard] for shard in shards},
                [(members.contact(node), share) for node, share in givers.items()],
            )

        shares = by_node({shard: members.answering(nodes) for shard, nodes in takers.items()})
        calls = {node: members.ask(node, request(node, share), None) for node, share in shares.items()}
        filled: dict[int, dict[NodeId, Profile]] = {shard: {} for shard in takers}
        for node, reply in (await outcomes(calls)).items():
            if not isinstance(reply, AtlasError):
                for shard in reply.shards if members.accepts(reply.profile) else ():
                    filled[shard][node] = reply.profile
            elif not isinstance(reply, Unreachable):
                logger.warning("the node at %s cannot take shards: %s", members.contact(node).address, reply)
                members.shun(node)
        return filled

    async def seal(self, old: Lists) -> tuple[Ballot, dict[int, dict[NodeId, Vote]]]:
        self._round = 1 + max([self._round, *(vote.promised[0] for vote in self._ledger.votes.values())])
        ballot, profile = (self._round, self._members.me), self._members.profile()
        requests = {
            node: Promise(profile, ballot, {shard: old[shard].epoch for shard in shards})
            for node, shards in self._voters(old).items()
        }
        promises: dict[int, dict[NodeId, Vote]] = {shard: {} for shard in old}
        for node, reply in (await self._members.ask_each(requests)).items():
            self._round = max(self._round, reply.outbid_by)
            for shard, vote in reply.votes.items() if self._members.accepts(reply.profile) else ():
                promises[shard][node] = vote
        return ballot, promises

    async def announce(self, old: Lists, new: Lists) -> None:
        if not new:
            return
        if shards := self._ledger.data_shards(new):
            logger.info("%d shards have new holders", len(shards))
        self._ledger.learn(new)
        concerned = {shard: dict.fromkeys(holders.ids + old[shard].ids) for shard, holders in new.items()}
        await self._directory.exchange(
            by_node({shard: self._members.answering(nodes) for shard, nodes in concerned.items()})
        )

    def _voters(self, old: Lists) -> dict[NodeId, list[int]]:
        return by_node({shard: self._members.answering(holders.ids) for shard, holders in old.items()})

    async def _choose(self, ballot: Ballot, old: Lists, proposals: Lists) -> Lists:
        requests = {
            node: Accept(ballot, {shard: proposals[shard] for shard in shards})
            for node, shards in self._voters({shard: old[shard] for shard in proposals}).items()
        }
        voters: dict[int, list[Accepted]] = {shard: [] for shard in proposals}
        for reply in (await self._members.ask_each(requests)).values():
            for shard in reply.shards if self._members.accepts(reply.profile) else ():
                voters[shard].append(reply)
        chosen = {s: holders for s, holders in proposals.items() if len(voters[s]) >= old[s].majority}
        if (log := self._ledger.log_shard) in chosen:
            await self._outwait_leader(old[log], voters[log])
        return chosen

    async def _outwait_leader(self, old: Holders, voters: list[Accepted]) -> None:
        """Wait out the lease of a leader that did not vote, or it could give out a stale version."""
        if old.read_quorum > 1 and all(voter.profile.run != old.leader_run for voter in voters):
            await asyncio.sleep(max(voter.lease_seconds for voter in voters))


def successor(old: Holders, epoch: int, nodes: list[NodeId], filled: Mapping[NodeId, Profile]) -> Holders:
    """The list of `nodes`. The first of them that is `filled` comes first, and would lead the log."""
    members = {member.id: member for member in old.members}
    members |= {node: Holder(profile.contact, profile.incarnation) for node, profile in filled.items()}
    ordered = sorted(nodes, key=lambda node: node not in filled)
    return Holders(epoch, tuple(members[node] for node in ordered), filled[ordered[0]].run)


class Acceptor:
    """The Paxos acceptor: the part of a holder, or a future one, in another node's move."""

    def __init__(self, ledger: Ledger, members: Members, copy: Copy, lease_left: Callable[[], float]) -> None:
        self._ledger = ledger
        self._members = members
        self._copy = copy
        self._lease_left = lease_left
        members.serve(Promise, self._on_promise)
        members.serve(Accept, self._on_accept)
        members.serve(TakeOver, self._on_take_over)

    async def _on_promise(self, _: Contact, request: Promise) -> Promises:
        votes, outbid_by = {}, 0
        for shard, epoch in request.epochs.items() if self._members.accepts(request.profile) else ():
            if self._ledger.may_vote(shard, epoch):
                earlier = self._ledger.votes.get(shard)
                if earlier is None:
                    votes[shard] = Vote(request.ballot)
                elif earlier.promised < request.ballot:
                    votes[shard] = Vote(request.ballot, earlier.accepted, earlier.choice)
                else:
                    outbid_by = max(outbid_by, earlier.promised[0])
        if votes:
            await self._ledger.vote(votes)
        return Promises(self._members.profile(), votes, outbid_by)

    async def _on_accept(self, _: Contact, request: Accept) -> Accepted:
        votes, ballot = {}, request.ballot
        for shard, holders in request.proposals.items():
            earlier = self._ledger.votes.get(shard)
            if self._ledger.may_vote(shard, holders.epoch - 1) and (
                not earlier or earlier.promised <= ballot
            ):
                votes[shard] = Vote(ballot, ballot, holders)
        if votes:
            await self._ledger.vote(votes)
        return Accepted(self._members.profile(), list(votes), self._lease_left())

    async def _on_take_over(self, _: Contact, request: TakeOver) -> TakenOver:
        ledger = self._ledger
        ledger.learn(request.lists)

        def current(shards: list[int]) -> list[int]:
            return [shard for shard in shards if ledger.epoch(shard) == request.lists[shard].epoch]

        whole = current(list(request.lists))
        if self._members.leaving and not ledger.held.keys() >= set(whole):
            raise Overloaded("the node is leaving, and takes no shards")
        await ledger.expect(whole)
        for source, shards in request.sources:
            self._members.hear_of([source])
            wanted = sorted(set(shards).intersection(current(whole)))
            try:
                missed = set(wanted).difference(await self._copy(source.id, wanted))
            except Unreachable as error:
                # Passed on, it would look as if this node had not answered.
                logger.info("a hand-over from %s broke off: %s", source.address, error)
                missed = set(wanted)
            whole = [shard for shard in whole if shard not in missed]
        return TakenOver(self._members.profile(), current(whole))
