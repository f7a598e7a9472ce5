"""This node's copy of the commit log: the records of the history, in memory and in a journal.

Memory changes first, and the journal follows. Only what is `durable` counts towards a majority.
"""

from __future__ import annotations

import asyncio
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter, itemgetter
from typing import TypeAlias

from atlas.errors import Damaged, DiskFull, VersionGone
from atlas.shards.log.change_index import ChangeIndex
from atlas.shards.log.records import Checkpoint, Record, RecordKind
from atlas.shards.runtime import Bell, Condition, Runtime, logger
from atlas.storage.journal import Journal

# For each epoch that a copy of the log has records of, in order: the epoch and its last version.
Outline: TypeAlias = Sequence[tuple[int, int]]

_VERSION, _TIME, _EPOCH = attrgetter("version"), attrgetter("microseconds"), attrgetter("epoch")
_FULL_RETRY_SECONDS = 0.5
_AGE_STEP_SECONDS = 0.1


class CommitLog:
    """The records after the checkpoint `base`.

    Those up to `committed` are final, and those up to `durable` saved.
    """

    base: Checkpoint
    committed: int
    durable: int
    changes: ChangeIndex

    def __init__(self, journal: Journal, shard_count: int, runtime: Runtime) -> None:
        self.changed = Condition()  # notified when any figure here, or the log's leadership, changes
        self.on_commit: list[Callable[[], None]] = []
        self.on_saved: Callable[[], None] = lambda: None
        self.on_full: Callable[[], None] = lambda: None
        self.full = False
        self.closing_note = ""  # how the work stands for which the database is closed
        self._journal = journal
        self._shard_count = shard_count
        self._runtime = runtime
        self._bell = Bell()
        self._start_at(Checkpoint.unpack(journal.header) if journal.header else Checkpoint())
        for _, packed in journal.load():
            self._add(Record.unpack(packed))
        self.durable = self.end
        # What the journal has yet to be told.
        self._saved_base = self.base
        self._truncated = self._replaced = False

    def start(self) -> None:
        self._runtime.spawn(self._keep_saving())

    @property
    def end(self) -> int:
        return self._records[-1].version if self._records else self.base.version

    @property
    def last(self) -> Record | Checkpoint:
        return self._records[-1] if self._records else self.base

    @property
    def closing(self) -> Record | None:
        """The CLOSE record, for as long as no committed OPEN follows it."""
        for record in reversed(self._barriers):
            if record.kind == RecordKind.CLOSE:
                return record
            if record.version <= self.committed:
                break
        return None

    @property
    def refusal(self) -> str | None:
        """Why requests are refused, while the database is closed."""
        if not (closing := self.closing):
            return None
        return closing.outcome.decode() + (f". Now {self.closing_note}" if self.closing_note else "")

    @property
    def oldest(self) -> int:
        """The oldest version that can be read, or that a transaction may have begun at."""
        return max(self.base.version, self._barriers[-1].version if self._barriers else 0)

    def between(self, since: int, until: int, at_most: int | None = None) -> list[Record]:
        """The records after `since` and up to `until`, of those that are still here."""
        start, stop = self._place(since), self._place(until)
        return self._records[start : stop if at_most is None else min(stop, start + at_most)]

    def fate_of(self, transaction: bytes) -> Record | None:
        return self._by_transaction.get(transaction)

    def commit_of(self, request: bytes) -> Record | None:
        return self._by_request.get(request)

    def version_at(self, microseconds: int) -> int:
        """The version that was the latest at a time of day."""
        if microseconds < self.base.microseconds:
            raise VersionGone("that time is before the history that is kept (--keep-history)")
        place = bisect_right(self._records, microseconds, key=_TIME)
        return min(self.committed, self._records[place - 1].version if place else self.base.version)

    def latest_before(self, seconds: float) -> int:
        """The latest version of so many seconds ago by this node's steady clock, or an older one."""
        place = bisect_right(self._ages, self._runtime.now() - seconds, key=itemgetter(0))
        return max(self.base.version, self._ages[place - 1][1] if place else 0)

    def outline(self, until: int | None = None) -> Outline:
        """The last version of each epoch, among the records up to `until`, or among all."""
        outline, stop = [], len(self._records) if until is None else self._place(until)
        while stop:
            last = self._records[stop - 1]
            outline.append((last.epoch, last.version))
            stop = bisect_right(self._records, last.epoch - 1, hi=stop, key=_EPOCH)
        if not outline or outline[-1][0] != self.base.epoch:
            outline.append((self.base.epoch, self.base.version))
        return outline[::-1]

    def agrees_until(self, other: Outline) -> int:
        """The last version up to which another copy is the same as this. One leader wrote each epoch."""
        ends = dict(self.outline())
        return max((min(version, ends[epoch]) for epoch, version in other if epoch in ends), default=-1)

    def append(self, records: Sequence[Record]) -> None:
        for record in records:
            self._add(record)
        self._bell.ring()
        self.changed.notify()

    def merge(self, checkpoint: Checkpoint | None, agreed: int, records: Sequence[Record]) -> None:
        """Take another copy's records after `agreed`, or after its `checkpoint`, in place of those here."""
        if checkpoint:
            self._start_at(checkpoint)
            self.durable, self._replaced = 0, True
            self._announce_commit()
        elif records:
            self.truncate_after(agreed)
        self.append(records)

    def truncate_after(self, version: int) -> None:
        if version >= self.end:
            return
        if version < self.committed:
            # Only `atlas recover` does this, to a node that was given up with the log that it followed.
            kept, committed = self.between(0, version), version
            self._start_at(self.base)
            self.append(kept)
            self.advance(committed)
        self._forget(self._records[self._place(version) :])
        del self._records[self._place(version) :]
        self.durable, self._truncated = min(self.durable, version), True
        self._bell.ring()
        self.changed.notify()

    def advance(self, committed: int, *, by_wall_clock: bool = False) -> None:
        """Learn that records are committed. Their age counts from now, unless it is `by_wall_clock`."""
        if committed <= self.committed:
            return
        now, wall = self._runtime.now(), self._runtime.wall_microseconds() if by_wall_clock else 0
        for record in self.between(self.committed, committed):
            if record.writes:
                self.changes.note(record)
            when = now - max(0, wall - record.microseconds) / 1e6
            if self._ages and self._ages[-1][0] // _AGE_STEP_SECONDS == when // _AGE_STEP_SECONDS:
                self._ages.pop()
            self._ages.append((when, record.version))
            self.committed = record.version
        self._announce_commit()

    def forget_through(self, version: int) -> None:
        """Let records leave the history. Each shard must have them on a majority of its disks."""
        if not (gone := self.between(0, min(version, self.committed, self.durable))):
            return
        last = gone[-1]
        self.base = Checkpoint(
            last.version, last.epoch, last.microseconds, self.changes.forget_before(last.version)
        )
        self._forget(gone)
        del self._records[: len(gone)]
        del self._ages[: bisect_right(self._ages, last.version, key=itemgetter(1))]
        self._bell.ring()
        self.changed.notify()

    async def saved(self, seconds: float | None = None) -> bool:
        """Wait for the records so far to be durable. False if the disk is full, or the time is up."""
        end = self.end
        await self.changed.until(lambda: self.durable >= min(end, self.end) or self.full, seconds)
        return self.durable >= min(end, self.end)

    async def purge(self) -> None:
        """Make the records that have left the history leave the disk too."""
        await self.changed.until(lambda: self._saved_base.version >= self.base.version or self.full, 5)
        try:
            await self._runtime.on_disk("journal", self._journal.purge)
        except Damaged:
            await self.verify()

    async def verify(self) -> bool:
        """Whether the journal was sound. If not, it is written again from memory."""
        if sound := await self._runtime.on_disk("journal", self._journal.verify):
            return sound
        logger.warning("the commit log's files are damaged, and are being written again from memory")
        self.durable, self._replaced = 0, True
        self._bell.ring()
        await self.saved()
        return False

    def _start_at(self, checkpoint: Checkpoint) -> None:
        self.base = checkpoint
        self.committed = checkpoint.version
        self.changes = ChangeIndex(self._shard_count, checkpoint.last_changes)
        self._records: list[Record] = []
        self._barriers: list[Record] = []
        self._by_transaction: dict[bytes, Record] = {}
        self._by_request: dict[bytes, Record] = {}
        self._ages: list[tuple[float, int]] = []  # when each version was known to be committed

    def _place(self, version: int) -> int:
        """How many records are at or before the version."""
        records = self._records
        if not records or version >= records[-1].version:
            return len(records)
        # Versions are consecutive, except across a recovery.
        guess = len(records) - (records[-1].version - version)
        if guess > 0 and records[guess - 1].version == version:
            return guess
        return bisect_right(records, version, key=_VERSION)

    def _add(self, record: Record) -> None:
        self._records.append(record)
        if record.transaction:
            self._by_transaction[record.transaction] = record
        if record.request:
            self._by_request[record.request] = record
        if record.kind >= RecordKind.CLOSE:
            self._barriers.append(record)

    def _forget(self, records: Sequence[Record]) -> None:
        for record in records:
            self._by_transaction.pop(record.transaction, None)
            self._by_request.pop(record.request, None)
            if record.kind >= RecordKind.CLOSE:
                self._barriers.remove(record)

    def _announce_commit(self) -> None:
        for listener in self.on_commit:
            listener()
        self.changed.notify()

    async def _keep_saving(self) -> None:
        while True:
            await self._bell.wait(None)
            try:
                await self._save()
            except Damaged:
                self.durable, self._replaced = 0, True
                self._bell.ring()
            except DiskFull as error:
                if not self.full:
                    logger.warning("the commit log cannot be written: %s", error)
                self.full = True
                self.on_full()
                self.changed.notify()
                await asyncio.sleep(_FULL_RETRY_SECONDS)
                self._bell.ring()

    async def _save(self) -> None:
        base, kept, end = self.base, self.durable, self.end
        replaced, truncated = self._replaced, self._truncated
        self._replaced = self._truncated = False
        journal, steps = self._journal, list[Callable[[], None]]()
        if replaced:
            steps.append(partial(journal.reset, base.pack()))
        elif truncated:
            steps.append(partial(journal.truncate_after, kept))
        if items := [(record.version, record.pack()) for record in self.between(kept, end)]:
            steps.append(partial(journal.append, items))
        try:
            if steps:
                await self._runtime.on_disk("journal", lambda: [step() for step in steps])
        except BaseException:
            self._replaced |= replaced
            self._truncated |= truncated
            raise
        if self._truncated:
            # Some of what was just written may have been withdrawn meanwhile, so it is all written again.
            self.durable = min(self.durable, kept)
        elif not self._replaced:
            self.durable = end
        self.on_saved()
        self.changed.notify()
        if not replaced and base is not self._saved_base:
            await self._runtime.on_disk("journal", partial(journal.drop_through, base.version, base.pack()))
        self._saved_base, self.full = base, False
        self.changed.notify()
