"""Applying the commit log to this node's shards, in order, and knowing how far each has come."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import msgpack

from atlas.errors import DiskFull
from atlas.shards.committer import Committer
from atlas.shards.data.progress import ShardProgress
from atlas.shards.data.staging import Staging
from atlas.shards.keys import KeyScheme
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.records import Record, committed_claims
from atlas.shards.membership.ledger import Ledger
from atlas.shards.runtime import Bell, Condition, Runtime
from atlas.storage.changes import Add, Apply, Drop, Mutation, StoreChange

_PROGRESS = b"data/progress"
_DROPPED = b"data/dropped"
_RECORDS_AT_ONCE = 200
_REVIEW_SECONDS = 1.0
# In the terms of `Runtime.compute`: how many bytes of packed claims take as long as one row.
_BYTES_A_ROW = 50


@dataclass(slots=True)
class _Work:
    """What one change to the store will do."""

    progress: ShardProgress
    steps: list[Mutation] = field(default_factory=list)
    applied: dict[bytes, list[int]] = field(default_factory=dict)  # the shards, by staged transaction
    stuck: set[int] = field(default_factory=set)


class Applier:
    """Takes each of this node's shards through the committed records, and keeps their `progress`."""

    def __init__(
        self,
        scheme: KeyScheme,
        committer: Committer,
        ledger: Ledger,
        log: CommitLog,
        staging: Staging,
        runtime: Runtime,
    ) -> None:
        with committer.store.snapshot() as snapshot:
            record, dropped = snapshot.record(_PROGRESS), snapshot.record(_DROPPED)
        groups, floor = msgpack.unpackb(record, strict_map_key=False) if record else ({}, 0)
        self.progress = ShardProgress(groups)
        self._floor: int = floor
        # The versions that shards had reached when their copies were dropped, to be replaced.
        self._dropped = ShardProgress(msgpack.unpackb(dropped, strict_map_key=False) if dropped else {})
        self.durable = self.progress
        self.stuck: frozenset[int] = frozenset()  # shards that lack a commit, and must copy it from elsewhere
        self.paused: frozenset[int] = frozenset()  # shards that are being copied here
        self.changed = Condition()
        self.on_stuck = Bell()
        self._scheme = scheme
        self._committer = committer
        self._ledger = ledger
        self._log = log
        self._staging = staging
        self._runtime = runtime
        self._bell = Bell()
        self._lock = asyncio.Lock()  # held by whoever changes `progress`
        self._kept = (-1, frozenset[int]())

    def start(self) -> None:
        with self._committer.store.snapshot() as snapshot:
            strays = set(snapshot.stored().nonzero()[0].tolist()) - self.progress.shards
        self.progress = self.progress.moved(strays, 0)
        self._log.on_commit.append(self._bell.ring)
        self._ledger.on_change.append(lambda _: self._bell.ring())
        self._runtime.repeat(self._advance, _REVIEW_SECONDS, self._bell)

    @property
    def kept(self) -> frozenset[int]:
        """The shards that this node holds, or is about to."""
        ledger = self._ledger
        if self._kept[0] != ledger.revision:
            self._kept = ledger.revision, frozenset(ledger.data_shards([*ledger.held, *ledger.incoming]))
        return self._kept[1]

    @property
    def oldest(self) -> int:
        """The oldest version that can be read here.

        The statements removed before it may have been forgotten.
        """
        return max(self._floor, self._committer.store.horizon)

    @property
    def replacing(self) -> frozenset[int]:
        """The shards whose copies were dropped, and have not come as far again.

        Others may count on this node for the commits that it had, so it must not pass for one that is behind.
        """
        short = (shards - self.progress.at_least(version) for version, shards in self._dropped.groups.items())
        return frozenset().union(*short)

    @property
    def is_staging(self) -> bool:
        return any(staged.users for staged in self._staging.transactions.values())

    async def sync(self) -> None:
        """Make what has been applied durable. Until then a crash only means applying it again."""
        async with self._lock:
            if self.durable.groups != self.progress.groups or self._committer.full:
                await self._committer.commit(StoreChange(records=self._record(self.progress)))
                self.durable = self.progress

    @asynccontextmanager
    async def pausing(self, shards: Collection[int]) -> AsyncIterator[None]:
        """Leave the shards to the caller, who may then use `drop` and `reach` on them."""
        while True:
            await self.changed.until(lambda: self.paused.isdisjoint(shards))
            async with self._lock:
                if self.paused.isdisjoint(shards):
                    self.paused = self.paused.union(shards)
                    break
        try:
            yield
        finally:
            self.paused = self.paused.difference(shards)
            self.changed.notify()
            self._bell.ring()

    async def drop(self, shards: Collection[int]) -> None:
        async with self._lock:
            sound = frozenset(shards) - self.replacing
            for version, group in self.progress.groups.items():
                if version:
                    self._dropped = self._dropped.moved(group & sound, version)
            await self._drop(shards, self.progress.moved(shards, 0))

    async def reach(self, shards: Collection[int], version: int, oldest: int) -> None:
        """The store has been given all of the shards up to a version, by a node that had that `oldest`."""
        async with self._lock:
            self._floor = max(self._floor, oldest)
            progress = self.progress.moved(shards, version)
            dropped = self._dropped.without(frozenset(shards) - self._dropped.at_least(version + 1))
            records = {**self._record(progress), _DROPPED: msgpack.packb(dropped.listed())}
            await self._committer.commit(StoreChange(records=records))
            self.progress = self.durable = progress
            self._dropped = dropped
            self.stuck = self.stuck.difference(shards)
        self.changed.notify()

    async def salvage(self, shards: Collection[int]) -> None:
        """For a recovery: apply every commit that this node has, past those that it lacks."""
        if self._dropped.groups:
            # Half a copy may be all that is left of a shard, so it must be described like any other.
            self._dropped = ShardProgress({})
            await self._committer.commit(StoreChange(records={_DROPPED: None}))
        for version, group in self.progress.groups.items():
            while records := self._log.between(version, self._log.committed, _RECORDS_AT_ONCE):
                async with self._lock:
                    work = _Work(self.progress)
                    for record in records:
                        await self._plan(work, [record], group.intersection(shards), version)
                    work.progress = self.progress
                    await self._commit(work)
                version = records[-1].version

    async def _advance(self) -> None:
        async with self._lock:
            await self._follow_lists()
            work, log = _Work(self.progress), self._log
            for version, group in self.progress.groups.items():
                shards = group - self.paused if self.paused else group
                if version < log.base.version:
                    work.stuck |= shards
                elif shards and version < log.committed:
                    await self._plan(
                        work, log.between(version, log.committed, _RECORDS_AT_ONCE), shards, version
                    )
            stuck = frozenset(work.stuck) | (self.stuck & self.paused)
            try:
                await self._commit(work)
            except DiskFull:
                stuck = self.progress.before(log.committed)
            self.stuck = stuck
        self.changed.notify()
        if stuck:
            self.on_stuck.ring()
        behind = self.progress.before(log.committed)
        if behind and not behind <= stuck | self.paused:
            self._bell.ring()

    async def _follow_lists(self) -> None:
        """Begin the shards that are new here, and drop those whose lists now leave this node out."""
        kept, here = self.kept, self.progress.shards
        if kept != here:
            self.progress = self.progress.moved(kept - here, 0)
            if gone := here - kept - self.paused:
                self._dropped = self._dropped.without(gone)
                await self._drop(gone, self.progress.without(gone))

    async def _drop(self, shards: Collection[int], progress: ShardProgress) -> None:
        # Memory goes first, so that nothing is read from the shards while they vanish.
        self.progress, self.durable = progress, self.durable.without(shards)
        records = {**self._record(progress), _DROPPED: msgpack.packb(self._dropped.listed())}
        await self._committer.commit(StoreChange([Drop(sorted(shards))], records, sync=False))

    async def _plan(
        self, work: _Work, records: Sequence[Record], shards: frozenset[int], version: int
    ) -> None:
        """Take shards on from `version` through the records, each until one that it lacks parts of."""
        carrying: list[Record] = []
        for record in records:
            if record.claims:
                carrying.append(record)
            elif record.parts:
                needed = record.part_counts()
                touched = shards.intersection(needed)
                if complete := self._staging.complete(record.transaction, needed, touched):
                    work.steps.append(Apply(record.transaction, record.version, complete))
                    work.applied.setdefault(record.transaction, []).extend(complete)
                if lacking := touched.difference(complete):
                    await self._add_claims(work, carrying, shards)
                    carrying, shards = [], shards - lacking
                    work.progress = work.progress.moved(lacking, version)
                    work.stuck |= lacking
            version = record.version
        await self._add_claims(work, carrying, shards)
        work.progress = work.progress.moved(shards, version)

    async def _add_claims(self, work: _Work, records: Sequence[Record], shards: frozenset[int]) -> None:
        def indexed() -> Add:
            batch = self._scheme.index(committed_claims(records))
            whole = len(shards) == self._scheme.shard_count
            return Add(batch if whole else batch.select(list(shards), self._scheme.shard_bits))

        if records and shards:
            size = sum(len(record.claims) for record in records)
            work.steps.append(await self._runtime.compute(indexed, size // _BYTES_A_ROW))

    async def _commit(self, work: _Work) -> None:
        for transaction, shards in work.applied.items():
            # Planning can wait, and parts that were discarded meanwhile must not count as applied.
            if self._staging.complete(transaction, dict.fromkeys(shards, 1), shards) != shards:
                return
        if work.steps:
            records: dict[bytes, bytes | None] = {**self._record(work.progress)}
            for transaction, shards in work.applied.items():
                records |= self._staging.records_after_applying(transaction, shards)
            await self._committer.commit(StoreChange(work.steps, records, sync=False))
        for transaction, shards in work.applied.items():
            self._staging.note_applied(transaction, shards)
        self.progress = work.progress

    def _record(self, progress: ShardProgress) -> dict[bytes, bytes]:
        return {_PROGRESS: msgpack.packb([progress.listed(), self._floor])}
