"""The leader of the commit log for one epoch: it orders commits, and names the latest version."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from math import inf

from atlas.errors import BadInput, DiskFull, ShardUnavailable, VersionGone
from atlas.overlay.peers import NodeId
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.footprints import NOTHING, Footprint
from atlas.shards.log.messages import (
    Commit,
    EndTurn,
    FindRequest,
    Follow,
    LogNews,
    NotLeader,
    ReadVersion,
    ReportNeeds,
    Resolve,
    Ruling,
    TakeTurn,
    Unconfirmed,
    Verdict,
)
from atlas.shards.log.pages import next_page
from atlas.shards.log.records import Record, RecordKind
from atlas.shards.log.retention import GRACE_SECONDS, Retention
from atlas.shards.log.turns import Turn, Turns
from atlas.shards.membership.holders import Holders
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime

LEASE_SECONDS = 2.0
# Clocks may show any time, but their rates must agree to within this factor.
DRIFT = 1.05
# How long a follower's call waits for news. Each call renews the lease.
POLL_SECONDS = 0.4

_READY_SECONDS = 1.0
_COMMIT_SECONDS = 3.0
_RECORDS_CHECKED_AT_ONCE = 500


class Leader:
    """Checks each commit for conflicts, appends it, and counts its copies.

    `admit` is given each record that carries claims, and raises if they cannot be stored.
    """

    def __init__(
        self,
        log: CommitLog,
        holders: Holders,
        members: Members,
        shard_count: int,
        admit: Callable[[Record], None],
        runtime: Runtime,
    ) -> None:
        self.holders = holders
        self.retired = False
        self._log = log
        self._members = members
        self._admit = admit
        self._runtime = runtime
        self._followers = set(holders.ids) - {members.me}
        self._matched = dict.fromkeys(self._followers, 0)
        self._leases = dict.fromkeys(self._followers, -inf)
        self._full: set[NodeId] = set()
        self._turns = Turns()
        self._retention = Retention(log, shard_count, runtime)
        # Raft's rule: copies are counted only for a record of this epoch, which commits those before it.
        self._first = self._append(Record(RecordKind.EPOCH)).version if self._followers else log.durable
        self.count_copies()

    @property
    def is_ready(self) -> bool:
        """Whether no other node can be leading, and this one knows all that is committed."""
        return (
            not self.retired and self._hears(self.holders.read_quorum) and self._log.committed >= self._first
        )

    def retire(self) -> None:
        self.retired = True
        self._log.changed.notify()

    def count_copies(self) -> None:
        on_majority = sorted([self._log.durable, *self._matched.values()])[-self.holders.majority]
        if on_majority >= self._first and not self.retired:
            self._log.advance(on_majority)

    def withdraw_unsaved(self) -> None:
        """On a full disk, take back the records that no other node has seen, so that they are refused."""
        if self.holders.read_quorum == 1 and not self.retired:
            self._log.truncate_after(max(self._log.durable, self._first))

    async def on_follow(self, node: NodeId, request: Follow) -> LogNews:
        log = self._log
        if request.epoch != self.holders.epoch:
            raise NotLeader("the commit log has other holders")
        agreed = log.agrees_until(request.outline)
        counts = (
            request.durable is not None and node in self._followers and self._members.accepts(request.profile)
        )
        if counts:
            self._acknowledge(node, request, agreed)

        def offered() -> int:
            # Of two holders, either may answer alone, and so must have only records that the other has.
            return log.committed if not counts else log.durable if self.holders.read_quorum == 1 else log.end

        def has_news() -> bool:
            return self.retired or offered() > agreed or log.committed > request.committed

        # A holder that has yet to acknowledge records, or to grant a lease, must be able to call again soon.
        if not counts or (request.granted_at and (request.full or (request.durable or 0) >= agreed)):
            await log.changed.until(has_news, POLL_SECONDS)
        self._refuse_if_retired()
        page = next_page(log, request.outline, offered())
        return LogNews(page, log.committed, log.base.version, self._runtime.now())

    async def on_report(self, node: NodeId, needs: ReportNeeds) -> None:
        self._retention.note(node, needs)
        now = self._runtime.now()
        for turn in filter(None, map(self._turns.get, needs.turns)):
            turn.expires = now + GRACE_SECONDS
        if node == self._members.me:
            self._turns.expire(now)
            self._log.forget_through(self._retention.forgettable())
            self._log.changed.notify()

    async def on_read_version(self, _: NodeId, request: ReadVersion) -> int:
        log = self._log
        await self._be_ready()
        self._refuse_if_closed()
        if request.version is None and request.microseconds is None:
            return log.committed
        version = chosen_version(log, request)
        self._retention.pin(version)
        return version

    async def on_take_turn(self, _: NodeId, request: TakeTurn) -> int:
        reads, writes = Footprint.unpack(request.reads), Footprint.unpack(request.writes)
        turn = Turn(reads, writes, self._runtime.now() + GRACE_SECONDS)
        await self._await_turn(self._turns.join(request.transaction, turn))
        await self._await_commit(self._log.end)
        await self._be_ready()
        self._refuse_if_closed()
        return self._log.committed

    async def on_end_turn(self, _: NodeId, request: EndTurn) -> None:
        self._end_turn(request.transaction)

    async def on_commit(self, _: NodeId, request: Commit) -> Verdict:
        record = Record.unpack(request.record)
        name: object = record.transaction
        try:
            if self._turns and not self._turns.get(name):
                name = object()
                await self._await_turn(self._turns.join(name, Turn(NOTHING, record.footprint())))
            ruling, cause = await self._decide(record, request)
        finally:
            self._end_turn(name)
        if cause is None:
            return Verdict(ruling)
        # Even a refusal waits, because the record that it rests on might otherwise be lost with this leader.
        await self._await_record(cause)
        return Verdict(ruling, cause.version, cause.outcome)

    async def on_find_request(self, _: NodeId, request: FindRequest) -> Verdict | None:
        await self._be_ready()
        if (record := self._log.commit_of(request.request)) is None:
            return None
        await self._await_record(record)
        return Verdict(Ruling.REPEATED, record.version, record.outcome)

    async def on_resolve(self, _: NodeId, request: Resolve) -> int | None:
        await self._be_ready()
        transaction = request.transaction
        record = self._log.fate_of(transaction) or self._append(Record(RecordKind.ABORT, transaction))
        await self._await_record(record)
        return None if record.kind == RecordKind.ABORT else record.version

    async def _decide(self, record: Record, request: Commit) -> tuple[Ruling, Record | None]:
        """The ruling, and the record that it rests on. Nothing waits between the checks and the append."""
        log, reads, checked = self._log, Footprint.unpack(request.reads), request.began
        await self._be_ready()
        conflict = None
        while reads and checked < log.end and not conflict:
            later = log.between(checked, log.end, _RECORDS_CHECKED_AT_ONCE)
            conflict = next(
                (each for each in later if each.writes and reads.overlaps(each.footprint())), None
            )
            checked = later[-1].version if later else log.end
            if checked < log.end:
                await asyncio.sleep(0)
        self._refuse_if_retired()
        fate = log.fate_of(record.transaction)
        if fate and fate.kind != RecordKind.ABORT:
            return Ruling.COMMITTED, fate
        if earlier := log.commit_of(record.request):
            return Ruling.REPEATED, earlier
        if record.kind == RecordKind.COMMIT:
            self._refuse_if_closed()
        if request.began < log.oldest and record.kind != RecordKind.CLOSE:
            return Ruling.TOO_OLD, None
        if fate:
            return Ruling.ABORTED, fate
        if conflict:
            return Ruling.CONFLICT, conflict
        if not self._hears(self.holders.majority):
            raise NotLeader("too few of the commit log's holders answer its leader")
        if self._lacks_room():
            raise self._disks_full()
        if record.claims:
            self._admit(record)
        return Ruling.COMMITTED, self._append(record)

    def _append(self, record: Record) -> Record:
        last = self._log.last
        microseconds = max(last.microseconds, self._runtime.wall_microseconds())
        record = record._replace(
            version=last.version + 1, epoch=self.holders.epoch, microseconds=microseconds
        )
        self._log.append([record])
        return record

    def _acknowledge(self, node: NodeId, request: Follow, agreed: int) -> None:
        self._matched[node] = min(agreed, request.durable or 0)
        if request.granted_at is not None:
            self._leases[node] = max(self._leases[node], request.granted_at + LEASE_SECONDS / DRIFT)
        (self._full.add if request.full else self._full.discard)(node)
        self.count_copies()
        self._log.changed.notify()

    def _hears(self, holders: int) -> bool:
        """Whether so many holders, this one included, have a lease with it."""
        now = self._runtime.now()
        return 1 + sum(until > now for until in self._leases.values()) >= holders

    def _lacks_room(self) -> bool:
        own = self._log.full or self._members.disk_full()
        return len(self._full) + own >= self.holders.read_quorum

    def _end_turn(self, name: object) -> None:
        if self._turns:
            self._turns.end(name)
            self._log.changed.notify()

    async def _await_turn(self, turn: Turn) -> None:
        await self._log.changed.until(lambda: self.retired or not turn.behind)
        self._refuse_if_retired()

    async def _await_record(self, record: Record) -> None:
        await self._await_commit(record.version)
        if self._log.fate_of(record.transaction) is not record and record.version > self._log.base.version:
            raise self._disks_full()

    async def _await_commit(self, version: int) -> None:
        """Returns when the version is committed, or has been withdrawn for lack of room."""
        log = self._log
        while not await log.changed.until(
            lambda: self.retired or log.committed >= version or log.end < version, _COMMIT_SECONDS
        ):
            if not self._hears(self.holders.majority) or self._lacks_room():
                raise Unconfirmed("too few of the commit log's holders confirm its records")
        if self.retired:
            raise Unconfirmed("the commit log is changing its leader")

    async def _be_ready(self) -> None:
        if not self.is_ready:
            await self._log.changed.until(lambda: self.retired or self.is_ready, _READY_SECONDS)
            if not self.is_ready:
                raise NotLeader("too few of the commit log's holders answer its leader")

    def _refuse_if_retired(self) -> None:
        if self.retired:
            raise NotLeader("the commit log is changing its leader")

    def _refuse_if_closed(self) -> None:
        if refusal := self._log.refusal:
            raise ShardUnavailable(refusal)

    @staticmethod
    def _disks_full() -> DiskFull:
        return DiskFull(
            "too many of the commit log's holders have a full or failing disk, so nothing was changed"
        )


def chosen_version(log: CommitLog, request: ReadVersion) -> int:
    """The version that a request names, if it can be read."""
    version = log.version_at(request.microseconds or 0) if request.version is None else request.version
    if version > log.committed:
        raise BadInput(f"there is no version {version} yet: the latest is {log.committed}")
    if version < (oldest := max(log.oldest, log.latest_before(request.history_seconds))):
        raise VersionGone(f"version {version} is no longer kept: the oldest is {oldest} (--keep-history)")
    return version
