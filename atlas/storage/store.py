"""One node's store: snapshots for any thread, and commits one at a time. It starts no threads."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from atlas.errors import CannotStart, Unavailable
from atlas.rdf.columns import FEW_TERMS, locate
from atlas.storage import files, scrubbing, shardsets, wal
from atlas.storage.cache import BlockCache
from atlas.storage.catalog import Catalog
from atlas.storage.changes import Add, Discard, Drop, Mutation, Prepared, Stage, StoreChange
from atlas.storage.entries import LAST_VERSION, Batch, mentioned_ids
from atlas.storage.home import Home, Sizes
from atlas.storage.maintenance import Maintenance
from atlas.storage.memtable import TEXT_BYTES_AN_ENTRY
from atlas.storage.prefetching import Prefetcher
from atlas.storage.segment import Segment
from atlas.storage.segment_writer import write_batch
from atlas.storage.snapshot import Snapshot
from atlas.storage.state import Part

_SCRUB_BYTES = 4 << 20
_AT_ONCE_WEIGHT = 1_000


class LocalStore:
    """The store in one folder. `sizes` are fields of `Sizes`, and the `clock` paces the removal of garbage.

    Opening raises Damaged if the log is; damaged segments only show in `damaged`.
    """

    def __init__(
        self,
        folder: Path,
        shard_bits: int,
        *,
        sync: bool = True,
        clock: Callable[[], float] = time.monotonic,
        **sizes: int,
    ) -> None:
        self.shard_bits = shard_bits
        chosen = Sizes(**sizes)
        self._home = Home(folder, shard_bits, sync, chosen, BlockCache(chosen.cache_bytes))
        try:
            files.make_folder(folder, sync)
            self._catalog = Catalog(self._home)
        except OSError as error:
            raise CannotStart(f"the store in {folder} cannot be opened: {error}") from error
        with suppress(OSError):
            self._catalog.delete_unused()
        self._maintenance = Maintenance(self._catalog, clock)
        self._prefetcher = Prefetcher(chosen.cache_bytes)
        self._scrub: Iterator[int] = iter(())
        self._scrubbing = threading.Lock()
        self._interruptions = 0

    @property
    def horizon(self) -> int:
        """The highest horizon that any compaction has used. A read at an earlier version may be wrong."""
        return self._catalog.state.horizon

    @property
    def damaged(self) -> frozenset[int]:
        """The shards that are known to have lost committed entries. Dropping a shard clears its damage."""
        lost = 0
        for part in self._catalog.state.closed.committed:
            lost |= part.lost
        if not lost:
            return frozenset()
        return frozenset(shardsets.to_mask(lost, self.shard_bits).nonzero()[0].tolist())

    @property
    def log_repairs(self) -> int:
        """How often the write-ahead log was found damaged and written again since the store opened."""
        return self._catalog.log_repairs

    @property
    def may_be_short(self) -> bool:
        """Whether the write-ahead log seemed, when the store opened, to have lost its last commits."""
        return self._catalog.log.may_be_short

    def bytes_on_disk(self) -> int:
        return self._catalog.log.size + sum(
            segment.name.size for segment in self._catalog.state.closed.segments
        )

    def snapshot(self, version: int | None = None, transaction: bytes | None = None) -> Snapshot:
        """What is committed up to `version`, or all of it, and over that what `transaction` has staged."""
        state = self._catalog.state
        self._check_open()
        return Snapshot(state, self._home.cache, version, transaction)

    def prepare(self, batch: Batch) -> Batch | Prepared:
        """Write a large batch as a synced segment, so that its commit is instant. Any thread may call it."""
        size = len(batch)
        if not size or _weight(batch) < self._home.sizes.large_batch:
            return batch
        self._check_open()
        with files.writing():
            segment = write_batch(self._home, self._catalog.next_number(), batch)
        assert segment is not None
        return Prepared(segment, size)

    def commit(self, changes: Sequence[StoreChange]) -> None:
        """Make all the changes in order, or none, with one write and at most one sync. Raises DiskFull."""
        operations: list[wal.LoggedOperation] = []
        used: list[Prepared] = []
        own: list[Prepared] = []
        try:
            for change in changes:
                operations += [self._operation(step, used, own) for step in change.steps]
                if change.records:
                    operations.append(wal.records_operation(change.records))
            self._write(operations, used, any(change.sync for change in changes))
        except OSError as error:
            raise files.disk_full(error) from error
        finally:
            for prepared in own:
                prepared.discard()

    def commit_at_once(self, change: StoreChange) -> bool:
        """Commit a change if that takes next to no time, and say whether it did. Raises DiskFull.

        It does not if the change is large or must be synced, or if it would wait for a flush or a merge.
        """
        batches = [step.batch for step in change.steps if isinstance(step, Add)]
        weights = [_weight(batch) for batch in batches if isinstance(batch, Batch)]
        limit = min(_AT_ONCE_WEIGHT, self._home.sizes.large_batch)
        if change.sync or len(weights) < len(change.steps) or sum(weights) >= limit:
            return False
        if not self._catalog.lock.acquire(blocking=False):
            return False
        try:
            if is_free := not self._maintenance.is_far_behind():
                self.commit([change])
            return is_free
        finally:
            self._catalog.lock.release()

    def allow_forgetting(self, version: int) -> None:
        """Let later compactions drop what no read at or after this version can see. It may go down."""
        self._maintenance.allowed_horizon = min(version, LAST_VERSION - 1)

    def maintain(self, idle: bool = False) -> bool:
        """Do one short piece of background work, and say whether there was any. Call again soon if so.

        When `idle`, it merges towards one segment. On a full disk it logs a warning and returns False.
        """
        with self._maintenance.lock:
            return not self._catalog.is_closed and self._maintenance.step(idle)

    def prefetch(self) -> bool:
        """Bring a few more blocks into the cache, if all of them fit. Call again soon if it says True."""
        return self._prefetcher.step(self._catalog.state)

    def compact(self) -> None:
        """Merge everything now, and drop all that the horizon allows. Raises DiskFull."""
        stopped = self._stopper()
        self._check_open()
        with files.writing():
            self._maintenance.compact(stopped)

    def scrub(self) -> None:
        """Check the next few megabytes. What it finds shows in `damaged`."""
        with self._scrubbing:
            checked = 0
            while checked < _SCRUB_BYTES and not self._catalog.is_closed:
                if (size := next(self._scrub, None)) is None:
                    self._scrub = scrubbing.checks(self._catalog)
                    if checked:
                        return
                checked += size or 0

    def verify(self) -> int:
        """Check every file on disk, and return the bytes checked. What it finds shows in `damaged`."""
        stopped, checked = self._stopper(), 0
        self._check_open()
        for size in scrubbing.checks(self._catalog):
            checked += size
            if stopped():
                break
        return checked

    def interrupt(self) -> None:
        """Make a `compact` or `verify` that is running return soon. `maintain` always does."""
        self._interruptions += 1

    def close(self) -> None:
        """Sync, and record the log's length. Snapshots that are open can still be read."""
        self.interrupt()
        with self._maintenance.lock, self._catalog.lock:
            if not self._catalog.is_closed:
                self._maintenance.cancel()
                # Only memory can still replace a log that was damaged since the last scrub.
                scrubbing.check_log(self._catalog)
                with suppress(OSError):
                    self._catalog.delete_unused()
                self._catalog.close()

    def _operation(self, step: Mutation, used: list[Prepared], own: list[Prepared]) -> wal.LoggedOperation:
        """`used` gathers the prepared batches, and `own` those of them that the caller does not have."""
        if isinstance(step, Add | Stage):
            transaction, batch = step.transaction if isinstance(step, Stage) else None, step.batch
            if isinstance(batch, Batch):
                batch = self.prepare(batch)
                if isinstance(batch, Batch):
                    return wal.entries_operation(transaction, _without_spare_texts(batch))
                own.append(batch)
            if batch.segment is None or batch in used:
                raise ValueError(
                    "a prepared batch can be committed only once, and not after it was discarded"
                )
            used.append(batch)
            return wal.segment_operation(Part(batch.segment, batch.segment.shards, transaction))
        if isinstance(step, Discard):
            return [wal.DISCARD, step.transaction]
        shards = shardsets.to_bytes(shardsets.shard_set(step.shards))
        if isinstance(step, Drop):
            return [wal.DROP, shards]
        if not 0 < step.version < LAST_VERSION:
            raise ValueError(f"a transaction cannot be applied at version {step.version}")
        return [wal.APPLY, step.transaction, int(step.version), shards]

    def _write(self, operations: list[wal.LoggedOperation], used: list[Prepared], sync: bool) -> None:
        self._check_open()
        if self._maintenance.is_far_behind():
            try:
                self._maintenance.catch_up()
            except OSError:
                if wal.adds_entries(operations):
                    raise
        segments: dict[int, Segment] = {
            each.segment.name.number: each.segment for each in used if each.segment is not None
        }
        self._catalog.commit(operations, segments, sync)
        for prepared in used:
            prepared.segment = None

    def _stopper(self) -> Callable[[], bool]:
        before = self._interruptions
        return lambda: self._interruptions != before or self._catalog.is_closed

    def _check_open(self) -> None:
        if self._catalog.is_closed:
            raise Unavailable(f"the store in {self._home.folder} is closed")


def _weight(batch: Batch) -> int:
    return len(batch) + batch.terms.size // TEXT_BYTES_AN_ENTRY


def _without_spare_texts(batch: Batch) -> Batch:
    """The batch without the texts that its entries do not mention, if it has many texts."""
    if len(batch.terms) <= FEW_TERMS:
        return batch
    needed = locate(batch.terms.ids, mentioned_ids(list(batch.entries.values())))[1]
    return Batch(batch.entries, batch.terms.filter(needed))
