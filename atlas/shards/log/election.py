"""Replacing the commit log's leader, and what a holder with a doubtful folder does before it votes again."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from atlas.errors import AtlasError
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.follower import Follower
from atlas.shards.log.leadership import Leadership
from atlas.shards.log.messages import DescribeLog, LogStanding
from atlas.shards.membership.holders import Holders, Vote
from atlas.shards.membership.ledger import Doubt, Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.reconfiguration import Proposer
from atlas.shards.runtime import Runtime, logger

# How long each holder leaves an election to the one before it.
_TURN_SECONDS = 0.3
# How long a holder leaves it to a live node that has sealed the list.
_SEALED_SECONDS = 2.5
_RETRY_SECONDS = 0.2
_HAND_OVER_SECONDS = 3.0


class Election:
    """Proposes a new holder list for the log when its leader has gone silent."""

    def __init__(
        self,
        log: CommitLog,
        ledger: Ledger,
        members: Members,
        leadership: Leadership,
        follower: Follower,
        proposer: Proposer,
        runtime: Runtime,
    ) -> None:
        self._log = log
        self._ledger = ledger
        self._members = members
        self._leadership = leadership
        self._follower = follower
        self._proposer = proposer
        self._runtime = runtime
        self._shard = ledger.log_shard
        self._stopping = False
        members.serve(DescribeLog, self._on_describe)

    def start(self) -> None:
        self._runtime.repeat(self._review, 0.02)

    async def hand_over(self) -> None:
        """Pass the lead on before a planned stop, so that nobody has to wait for the lease to end."""
        self._stopping = True
        if not (leader := self._leadership.leader):
            return
        holders, me = leader.holders, self._members.me
        others = [node for node in holders.ids if node != me]
        if len(self._members.answering(others)) >= holders.majority:
            with suppress(AtlasError, TimeoutError):
                async with asyncio.timeout(_HAND_OVER_SECONDS):
                    await self._proposer.move({self._shard: holders}, {self._shard: [*others, me]})

    def _is_leaderless(self) -> bool:
        return self._follower.lost or self._shard in self._ledger.votes

    async def _review(self) -> None:
        ledger, shard = self._ledger, self._shard
        await self._log.changed.until(
            lambda: bool(ledger.doubt) or (shard in ledger.held and self._is_leaderless())
        )
        if ledger.doubt:
            await self._dispel_doubt()
        elif (holders := ledger.held.get(shard)) and not self._stopping and await self._is_my_turn(holders):
            me = self._members.me
            if await self._proposer.move(
                {shard: holders}, {shard: [me, *(n for n in holders.ids if n != me)]}
            ):
                return
        else:
            return
        # At random, or two holders could outbid each other for ever.
        await asyncio.sleep(self._runtime.random.uniform(0.25, 1.5) * _RETRY_SECONDS)

    async def _is_my_turn(self, holders: Holders) -> bool:
        ledger, members, vote = self._ledger, self._members, self._ledger.votes.get(self._shard)
        able = members.answering(each.id for each in holders.members if not members.is_wiped(each))
        wait = able.index(members.me) * _TURN_SECONDS

        def is_busy() -> bool:
            return vote is not None and vote.promised[1] not in members.silent

        def is_overtaken() -> bool:
            changed = ledger.held.get(self._shard) is not holders or ledger.votes.get(self._shard) is not vote
            return changed or not self._is_leaderless()

        deadline = self._runtime.now() + (
            _SEALED_SECONDS if vote and self._proposer.may_be_moving(vote) else 0
        )
        while is_busy() and self._runtime.now() < deadline and not is_overtaken():
            await self._log.changed.until(is_overtaken, _RETRY_SECONDS)
        if await self._log.changed.until(is_overtaken, wait):
            return False
        # Raft's pre-vote: a holder that alone cannot reach the leader must not depose it.
        standings = await self._standings(holders)
        deaf = [each for each in standings.values() if not each.doubt and (vote or not each.hears_leader)]
        if len(deaf) + 1 < holders.majority:
            await asyncio.sleep(_RETRY_SECONDS / 2)
            return False
        return not is_overtaken()

    async def _dispel_doubt(self) -> None:
        """Learn from the other holders whatever this one may have voted for or confirmed, and forgotten."""
        ledger, doubt, starts = self._ledger, self._ledger.doubt, self._ledger.starts
        if doubt is Doubt.FORKED:
            return
        holders = ledger.held.get(self._shard)
        if holders:
            standings = await self._standings(holders)
            sure = [each for each in standings.values() if not each.doubt]
            # If all have been copied, as when a network moves house, the best of them is all that there is.
            everyone = len(standings) + 1 == len(holders.members)
            intact = any(each != Doubt.DAMAGED for each in (doubt, *(s.doubt for s in standings.values())))
            if len(sure) < holders.read_quorum and not (everyone and intact):
                return
            for node in standings:
                if not await self._follower.copy_from(node):
                    return
            if ledger.held.get(self._shard) is not holders:
                return
            votes = [each.vote for each in standings.values() if each.holders == holders and each.vote]
            if votes := [*votes, *filter(None, [ledger.votes.get(self._shard)])]:
                latest = max(votes, key=lambda vote: vote.accepted or ())
                promised = max(vote.promised for vote in votes)
                await ledger.vote({self._shard: Vote(promised, latest.accepted, latest.choice)})
        elif self._shard in ledger.lists and self._follower.confirmed is not ledger.lists[self._shard]:
            # Only a leader can confirm that this node is not among the log's holders.
            return
        if (ledger.doubt, ledger.starts) == (doubt, starts):
            if holders and len(holders.members) > 1:
                logger.info("this node has compared its commit log with the other holders'")
            await ledger.save_self(starts, Doubt.NONE)

    async def _standings(self, holders: Holders) -> dict[NodeId, LogStanding]:
        members = self._members
        others = [node for node in members.answering(holders.ids) if node != members.me]
        for node in holders.ids:
            if node in members.silent:
                members.greet_soon(node)
        replies = await members.ask_each(dict.fromkeys(others, DescribeLog(members.profile())))
        incarnations = {member.id: member.incarnation for member in holders.members}
        for reply in replies.values():
            self._ledger.learn({self._shard: reply.holders} if reply.holders else {})
        return {
            node: reply
            for node, reply in replies.items()
            if members.accepts(reply.profile) and reply.profile.incarnation == incarnations[node]
        }

    async def _on_describe(self, _: Contact, request: DescribeLog) -> LogStanding:
        self._members.accepts(request.profile)
        ledger = self._ledger
        holders, vote = ledger.lists.get(self._shard), ledger.votes.get(self._shard)
        return LogStanding(
            self._members.profile(), holders, vote, ledger.doubt.value, not self._is_leaderless()
        )
