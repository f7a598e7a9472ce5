"""Asking the commit log's leader, whichever node that is, and waiting out a change of leader."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

from atlas.errors import ShardUnavailable, Unreachable
from atlas.overlay.messages import Request
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.follower import Follower
from atlas.shards.log.leader import chosen_version
from atlas.shards.log.leadership import Leadership
from atlas.shards.log.messages import NotLeader, ReadVersion, Unconfirmed
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import Holders
from atlas.shards.membership.ledger import Doubt, Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, pauses

T = TypeVar("T")

# Long enough for a frozen leader to be noticed and replaced.
FAILOVER_SECONDS = 6.0


class LogClient:
    """Sends requests to the log's leader, and learns the latest version for this node's readers."""

    def __init__(
        self,
        log: CommitLog,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        leadership: Leadership,
        follower: Follower,
        runtime: Runtime,
    ) -> None:
        self._log = log
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._leadership = leadership
        self._follower = follower
        self._runtime = runtime
        self._next_asking: list[asyncio.Future[int]] = []
        self._asking: asyncio.Task[None] | None = None

    @property
    def is_connected(self) -> bool:
        """Whether this node could learn the latest version now."""
        if leader := self._leadership.leader:
            return leader.is_ready
        return self._answers_alone() or (not self._follower.lost and self._follower.confirmed is not None)

    async def ask(self, request: Request[T], on_doubt: Callable[[], None] = lambda: None) -> T:
        """The leader's reply. `on_doubt` is told of each attempt that may have taken effect unanswered."""
        shard, waits, deadline = self._ledger.log_shard, pauses(), self._runtime.now() + FAILOVER_SECONDS
        while True:
            holders, began = self._ledger.lists.get(shard), self._runtime.now()
            if isinstance(request, ReadVersion) and self._answers_alone():
                return cast(T, self._read_alone(request))
            try:
                if holders and holders.leader not in self._members.silent:
                    return await self._members.ask(holders.leader, request, None)
            except (NotLeader, Unreachable) as error:
                if isinstance(error, Unconfirmed | Unreachable):
                    on_doubt()
                # Waiting for a turn at a leader that then failed is no reason to give up on its successor.
                if self._runtime.now() - began > FAILOVER_SECONDS:
                    deadline = self._runtime.now() + FAILOVER_SECONDS
            if self._runtime.now() > deadline:
                raise self._unavailable()
            await self._log.changed.until(partial(self._is_replaced, holders), next(waits))

    async def latest(self) -> int:
        """A version that has every commit acknowledged before this call. This node's log has it too."""
        leader = self._leadership.leader
        if leader and leader.is_ready and not self._log.closing:
            return self._log.committed
        # Callers share a request, but only one that is sent after they began.
        answer: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._next_asking.append(answer)
        if self._asking is None or self._asking.done():
            self._asking = self._runtime.spawn(self._keep_asking())
            self._asking.add_done_callback(self._fail_waiting)
        return await self.reach(await answer)

    async def reach(self, version: int) -> int:
        """Wait until this node's copy of the log has a version that is known to be committed."""
        log = self._log
        while (before := log.committed) < version:
            await log.changed.until(lambda: log.committed >= version, FAILOVER_SECONDS)
            if log.committed == before:
                raise self._unavailable()
        return version

    def _is_replaced(self, holders: Holders | None) -> bool:
        return self._ledger.lists.get(self._ledger.log_shard) is not holders

    async def _keep_asking(self) -> None:
        while self._next_asking:
            waiting = list(self._next_asking)
            outcome: int | Exception
            try:
                outcome = await self.ask(ReadVersion())
            except Exception as error:
                outcome = error
                # Those who came meanwhile would otherwise wait as long again, for the same refusal.
                if isinstance(error, ShardUnavailable):
                    waiting = list(self._next_asking)
            del self._next_asking[: len(waiting)]
            for answer in waiting:
                if not answer.done():
                    answer.set_exception(outcome) if isinstance(outcome, Exception) else answer.set_result(
                        outcome
                    )

    def _fail_waiting(self, asking: asyncio.Task[None]) -> None:
        while asking.cancelled() and self._next_asking:
            if not (answer := self._next_asking.pop()).done():
                answer.set_exception(Unreachable("the node is stopping"))

    def _answers_alone(self) -> bool:
        """Whether this node may name the latest version with no leader.

        Of two holders each has every commit, and neither can commit without the other.
        """
        ledger, shard = self._ledger, self._ledger.log_shard
        holders, vote = ledger.held.get(shard), ledger.votes.get(shard)
        if not holders or len(holders.members) != 2 or ledger.doubt or (vote and vote.choice):
            return False
        (other,) = (member for member in holders.members if member.id != self._members.me)
        if self._leadership.leader or not (other.id in self._members.silent or self._members.is_wiped(other)):
            return False
        return self._log.outline(self._log.durable)[-1][0] == holders.epoch and not self._log.closing

    def _read_alone(self, request: ReadVersion) -> int:
        self._log.advance(self._log.durable)
        latest = request.version is None and request.microseconds is None
        return self._log.committed if latest else chosen_version(self._log, request)

    def _unavailable(self) -> ShardUnavailable:
        why = "fewer than a majority of its holders answer, and every request needs them"
        if self._ledger.doubt is Doubt.DAMAGED:
            why = "this node's copy is damaged, and no other can replace it; run `atlas recover`"
        elif self._ledger.doubt and self._ledger.log_shard in self._ledger.held:
            why = "this node's folder is a copy or its log may be cut, so the other holders must answer first"
        return self._directory.unavailable([self._ledger.log_shard], why)
