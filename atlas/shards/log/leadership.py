"""Leading the commit log whenever its holder list says so, and passing the leader its requests."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from atlas.overlay.messages import Request
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.leader import Leader
from atlas.shards.log.messages import (
    Commit,
    EndTurn,
    FindRequest,
    Follow,
    NotLeader,
    ReadVersion,
    ReportNeeds,
    Resolve,
    TakeTurn,
)
from atlas.shards.log.records import Record
from atlas.shards.membership.holders import Holders
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, logger

R = TypeVar("R", bound=Request[Any])


class Leadership:
    """Makes a `Leader` when this node comes first on the log's holder list, and retires it when that ends."""

    def __init__(
        self,
        log: CommitLog,
        ledger: Ledger,
        members: Members,
        admit: Callable[[Record], None],
        runtime: Runtime,
    ) -> None:
        self.leader: Leader | None = None
        self._log = log
        self._ledger = ledger
        self._members = members
        self._admit = admit
        self._runtime = runtime
        self._serve(Follow, Leader.on_follow)
        self._serve(ReportNeeds, Leader.on_report)
        self._serve(ReadVersion, Leader.on_read_version)
        self._serve(TakeTurn, Leader.on_take_turn)
        self._serve(EndTurn, Leader.on_end_turn)
        self._serve(Commit, Leader.on_commit)
        self._serve(FindRequest, Leader.on_find_request)
        self._serve(Resolve, Leader.on_resolve)

    def start(self) -> None:
        log, holders = self._log, self._ledger.held.get(self._ledger.log_shard)
        if holders and len(holders.members) == 1 and not self._ledger.doubt:
            # One clock wrote these times, and a node that is only ever open briefly must forget too.
            log.advance(log.durable, by_wall_clock=True)
        log.on_saved = lambda: self.leader.count_copies() if self.leader else None
        log.on_full = lambda: self.leader.withdraw_unsaved() if self.leader else None
        self._ledger.on_change.append(lambda _: self._review())
        self._review()

    def _review(self) -> None:
        holders = self._due()
        if self.leader and self.leader.holders is not holders:
            self.leader.retire()
            self.leader = None
        if holders and not self.leader:
            if len(holders.members) > 1:
                logger.info("this node leads the commit log")
            count = self._ledger.log_shard
            self.leader = Leader(self._log, holders, self._members, count, self._admit, self._runtime)
        self._log.changed.notify()

    def _due(self) -> Holders | None:
        """The list under which this node should lead now.

        After a restart it needs a new epoch, since it may have sent records that it had not saved.
        """
        shard = self._ledger.log_shard
        holders = self._ledger.held.get(shard)
        if (
            not holders
            or holders.leader != self._members.me
            or not self._ledger.takes_writes(shard, holders.epoch)
        ):
            return None
        return holders if len(holders.members) == 1 or holders.leader_run == self._members.run else None

    def _serve(self, kind: type[R], method: Callable[[Leader, NodeId, R], Awaitable[object]]) -> None:
        async def handler(sender: Contact, request: R) -> object:
            if self.leader is None:
                raise NotLeader("the commit log is changing its leader")
            return await method(self.leader, sender.id, request)

        self._members.serve(kind, handler)
