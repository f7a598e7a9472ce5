"""Deciding which shards should move, and which of their holders sees to it.

Each holder compares its lists with the nodes that it knows. The present holders are always among the
candidates, so nodes with different routing tables can only ever move a shard nearer to its key.
"""

from __future__ import annotations

import asyncio
from bisect import bisect
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate

from atlas.overlay.peers import NodeId
from atlas.shards.keys import KeyScheme
from atlas.shards.membership.holders import Holders, majority_of, nearest
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.reconfiguration import Proposer
from atlas.shards.runtime import Bell, Runtime

_REVIEW_SECONDS = 1.0
# How long each holder leaves a move to the live ones before it. Taking over wastes what they have copied.
_TURN_SECONDS = 10.0
# Writes to the shards of one move pause while the last of them is copied, so a move is kept small.
_MOVE_ENTRIES = 1_000_000


class Placement:
    """Starts the moves that bring each shard to the nodes nearest its key.

    `sizes` gives the entries stored here of each data shard. No data moves while `paused` says so.
    """

    def __init__(
        self,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        proposer: Proposer,
        sizes: Callable[[], Sequence[int]],
        paused: Callable[[], bool],
        runtime: Runtime,
    ) -> None:
        self._scheme = scheme
        self._ledger = ledger
        self._members = members
        self._proposer = proposer
        self._sizes = sizes
        self._paused = paused
        self._runtime = runtime
        self._bell = Bell()
        self._inputs: Hashable = None
        self._wanted: dict[int, list[NodeId]] = {}
        self._waiting: dict[Hashable, float] = {}  # since when
        self._last_progress = runtime.now()

    def start(self) -> None:
        self._members.on_change.append(self._bell.ring)
        self._ledger.on_change.append(self._follow)
        self._runtime.repeat(self._review, _REVIEW_SECONDS, self._bell)

    def _follow(self, shards: list[int]) -> None:
        if any(shard not in self._ledger.votes for shard in shards):
            self._last_progress = self._runtime.now()
            self._bell.ring()

    async def _review(self) -> None:
        self._plan()
        due = self._due()
        if self._paused():
            due = [shard for shard in due if shard in self._ledger.votes or shard == self._ledger.log_shard]
        if not due:
            return
        # Sealed shards take no writes, so they go first and by themselves.
        shards = [shard for shard in due if shard in self._ledger.votes] or self._first_few(due)
        old = {shard: self._ledger.held[shard] for shard in shards}
        if await self._proposer.move(old, {shard: self._wanted[shard] for shard in shards}) < len(shards):
            # At random, or two holders could outbid each other for ever.
            await asyncio.sleep(self._runtime.random.uniform(0.05, 0.4))
        self._bell.ring()

    def _plan(self) -> None:
        members, now = self._members, self._runtime.now()
        volunteers = members.volunteers()
        repair_after = self._scheme.settings.repair_after
        overdue = {node for node, since in members.silent.items() if now - since >= repair_after}
        inputs = (
            self._ledger.revision,
            members.revision,
            members.leaving,
            *volunteers,
            None,
            *sorted(overdue),
        )
        if inputs != self._inputs:
            self._inputs = inputs
            self._wanted = {
                shard: target
                for shard, holders in self._ledger.held.items()
                if (target := self._target(shard, holders, volunteers, overdue))
            }

    def _target(
        self, shard: int, holders: Holders, volunteers: list[NodeId], overdue: set[NodeId]
    ) -> list[NodeId] | None:
        """The members of the shard's next list, if it needs one and one can be agreed."""
        members, replicas, present = self._members, self._scheme.replicas(shard), holders.ids
        intact = [member.id for member in holders.members if not members.is_wiped(member)]
        if len(members.answering(intact)) < holders.majority:
            return None
        if shard in self._ledger.votes:
            # A sealed log stops every request, so `Election` completes its move, and sooner.
            return None if shard == self._ledger.log_shard else present
        staying = [node for node in present if not members.is_leaving(node) and node not in members.evicted]
        candidates = dict.fromkeys(volunteers + [node for node in staying if node not in overdue])
        target = nearest(self._scheme.network_key(shard), candidates, replicas)
        # With nobody to replace it, a silent holder stays: a shorter list would bear no more failures.
        target += [node for node in staying if node in overdue][: replicas - len(target)]
        if set(target) == set(present) and len(members.answering(set(present).difference(intact))) == 0:
            return None
        # The log keeps its leader where it can.
        target.sort(key=lambda node: node != holders.leader)
        return target if len(members.answering(target)) >= majority_of(len(target)) else None

    def _due(self) -> list[int]:
        """The moves that are this node's to make: it is first in line, or the others have not acted."""
        me, now = self._members.me, self._runtime.now()
        waiting: dict[Hashable, float] = {}
        due = []
        for shard in self._wanted:
            holders, vote = self._ledger.held[shard], self._ledger.votes.get(shard)
            state = shard, holders.epoch, vote and vote.promised
            since = waiting[state] = self._waiting.get(state, now)
            able = (member.id for member in holders.members if not self._members.is_wiped(member))
            line = self._members.answering(able)
            if vote is None:
                since = max(since, self._last_progress)
            elif (proposer := vote.promised[1]) in line:
                line = [proposer, *(node for node in line if node != proposer)]
            if now - since >= line.index(me) * _TURN_SECONDS:
                due.append(shard)
        self._waiting = waiting
        return due

    def _first_few(self, shards: list[int]) -> list[int]:
        if self._ledger.log_shard in shards:
            return [self._ledger.log_shard]
        sizes = self._sizes()
        return shards[: max(1, bisect(list(accumulate(sizes[shard] for shard in shards)), _MOVE_ENTRIES))]
