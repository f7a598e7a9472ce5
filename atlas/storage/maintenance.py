"""Background work on a store: flushing, merging, and freeing space. The caller supplies the thread.

A merge advances a slice at a time, so flushes and smaller merges go on in the middle of a long one.
"""

from __future__ import annotations

import logging
import shutil
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from atlas.errors import Damaged
from atlas.storage import files, policy
from atlas.storage.catalog import Catalog
from atlas.storage.compaction import Compaction
from atlas.storage.state import Part
from atlas.storage.wal import LoggedOperation

log = logging.getLogger(__name__)

_STEPS_A_SLICE = 8
# Everything is merged at once when this share of the entries can go.
_MUCH_GARBAGE = 0.25
# Less garbage waits this long for each byte to be rewritten, and some time at least while writes go on.
_WAIT_SECONDS_A_BYTE = 4e-6
_MIN_BUSY_WAIT_SECONDS = 60.0
# A commit does the flushing itself when background work has fallen this many times behind.
_HARD_BOUND = 4
_MAX_FROZEN_TABLES = 32


class _Merge:
    def __init__(self, compaction: Compaction) -> None:
        self.compaction = compaction
        self.steps = compaction.steps()
        self.missed: list[LoggedOperation] = []
        self.error: OSError | Damaged | None = None


class Maintenance:
    """Chooses the flushes and merges that are due, and advances them when it is called."""

    def __init__(self, catalog: Catalog, clock: Callable[[], float]) -> None:
        self._catalog = catalog
        self._sizes = catalog.home.sizes
        self._clock = clock
        # It is taken before the catalog's lock, never after.
        self.lock = threading.RLock()
        self._compacting = threading.Lock()
        self._jobs: list[_Merge] = []
        self._garbage_since: float | None = None
        self._is_failing = False
        self.allowed_horizon = 0

    def step(self, idle: bool) -> bool:
        """Do one piece of due work. A full disk is logged, and counts as nothing done."""
        with self.lock:
            try:
                worked = self._catalog.delete_unused() or self._relieve() or self._merge(idle)
            except OSError as error:
                if not self._is_failing:
                    log.warning("compaction of %s must wait: %s", self._catalog.home.folder, error)
                self._is_failing = True
                return False
            self._is_failing &= not worked or bool(self._jobs)
            return worked

    def is_far_behind(self) -> bool:
        state = self._catalog.state
        return (
            policy.memory_weight(state.in_memory()) >= _HARD_BOUND * self._sizes.memory_entries
            or len(state.closed.in_memory) > _MAX_FROZEN_TABLES
            or self._catalog.log.growth >= _HARD_BOUND * self._sizes.log_bytes
        )

    def catch_up(self) -> None:
        """Back-pressure: flush in the committing thread. Raises OSError."""
        # The lock is not fair, and whoever keeps taking it does the flushing too.
        while self.is_far_behind():
            if self.lock.acquire(timeout=0.01):
                try:
                    self._relieve()
                finally:
                    self.lock.release()

    def compact(self, stopped: Callable[[], bool]) -> None:
        """Merge all committed entries into one segment, and each transaction's too. Raises OSError."""
        catalog = self._catalog
        with self._compacting:
            with self.lock:
                self.cancel()
                catalog.delete_unused()
                self._flush(None)
            for transaction in policy.sound_segments(catalog.state):
                while self._merge_all(transaction, stopped):
                    pass
            with self.lock:
                if catalog.log_has_garbage and not stopped():
                    catalog.checkpoint()
                catalog.delete_unused()

    def _merge_all(self, transaction: bytes | None, stopped: Callable[[], bool]) -> bool:
        """Merge a transaction's segments. True if that met damage, and is worth trying again without it."""
        with self.lock:
            self.cancel()
            job = None if stopped() else self._start(lambda: self._worth_rewriting(transaction))
        while job in self._jobs:
            with self.lock:
                if stopped():
                    self.cancel()
                elif self._jobs and not self._relieve():
                    self._advance(self._jobs[-1])
        if job is not None and isinstance(job.error, OSError):
            raise job.error
        return job is not None and job.error is not None and any(part.lost for part in job.compaction.parts)

    def cancel(self) -> None:
        with self.lock:
            for job in list(self._jobs):
                self._end(job)

    def _worth_rewriting(self, transaction: bytes | None) -> list[Part]:
        state = self._catalog.state
        parts = policy.sound_segments(state).get(transaction, [])
        if transaction is None and state.horizon < self.allowed_horizon:
            return parts
        if len(parts) == 1 and parts[0].shards == parts[0].container.shards:
            return (
                parts if transaction is None and policy.garbage_of(state, self.allowed_horizon).exists else []
            )
        return parts

    def _relieve(self) -> bool:
        """Flush a memory table or shorten the log, if either has reached its limit."""
        catalog = self._catalog
        state = catalog.state
        if state.closed.in_memory:
            self._flush(state.closed.in_memory[0].transaction)
        elif policy.memory_weight(state.in_memory()) >= self._sizes.memory_entries:
            self._flush(max(state.in_memory(), key=lambda part: policy.memory_weight([part])).transaction)
        elif catalog.log.growth >= self._sizes.log_bytes:
            catalog.checkpoint()
        else:
            return False
        return True

    def _flush(self, transaction: bytes | None) -> None:
        job = self._start(lambda: self._catalog.freeze(transaction))
        while job in self._jobs:
            self._advance(job)

    def _merge(self, idle: bool) -> bool:
        if not self._jobs and self._collect_garbage(idle):
            return True
        state = self._catalog.state
        if idle and not self._jobs and None in state.growing:
            entries = sum(segment.entries for segment in state.closed.segments)
            if state.growing[None].count >= min(self._sizes.memory_entries // 32, entries // 8):
                self._flush(None)
                return True
        if self._start(lambda: self._due_tier(idle)) is None and not self._jobs:
            return False
        self._advance(self._jobs[-1])
        return True

    def _due_tier(self, idle: bool) -> list[Part]:
        busy = {part.container for job in self._jobs for part in job.compaction.parts}
        for transaction, parts in policy.sound_segments(self._catalog.state).items():
            free = [part for part in parts if part.container not in busy]
            tier = policy.tier_to_merge(free, idle and transaction is None and not self._jobs)
            size = sum(map(policy.bytes_of, tier))
            # Only a much smaller merge may cut in, or the one that is running might never end.
            running = [sum(map(policy.bytes_of, job.compaction.parts)) for job in self._jobs]
            if tier and all(size * 4 <= other for other in running) and self._has_room(size):
                return tier
        return []

    def _collect_garbage(self, idle: bool) -> bool:
        """Merge everything, if much can go or if a little has waited long enough."""
        catalog = self._catalog
        garbage = policy.garbage_of(catalog.state, self.allowed_horizon)
        if not garbage.exists and not catalog.log_has_garbage:
            self._garbage_since = None
            return False
        now = self._clock()
        if self._garbage_since is None:
            self._garbage_since = now
        size = garbage.size if garbage.exists else 0
        wait = size * _WAIT_SECONDS_A_BYTE if size >= policy.SMALL_BYTES else 0.0
        is_urgent = garbage.share >= _MUCH_GARBAGE and (idle or size >= policy.SMALL_BYTES)
        if not is_urgent and now - self._garbage_since < max(wait, 0 if idle else _MIN_BUSY_WAIT_SECONDS):
            return False
        if not garbage.exists:
            catalog.checkpoint()
        elif self._has_room(int(size * (1 - garbage.share))):
            self._flush(None)
            self._start(lambda: policy.sound_segments(catalog.state).get(None, []))
        else:
            return False
        self._garbage_since = None
        return True

    def _has_room(self, size: int) -> bool:
        """Whether a merge's output fits.

        One that did not would fill the disk for a while, and make commits fail.
        """
        return size < policy.SMALL_BYTES or size < shutil.disk_usage(self._catalog.home.folder).free

    def _start(self, choose: Callable[[], Sequence[Part]]) -> _Merge | None:
        """Begin a merge.

        No commit may come between choosing its parts and following the operations on them.
        """
        catalog = self._catalog
        with catalog.lock:
            if not (parts := choose()):
                return None
            horizon = last_removal = -1
            if parts[0].transaction is None:
                horizon = self.allowed_horizon
                last_removal = min(horizon, policy.oldest_outside(catalog.state, parts) - 1)
            job = _Merge(Compaction(catalog.home, catalog.next_number(), parts, horizon, last_removal))
            catalog.followers.append(job.missed)
            self._jobs.append(job)
            return job

    def _advance(self, job: _Merge) -> None:
        try:
            for _ in range(_STEPS_A_SLICE):
                if next(job.steps, job) is job:
                    self._install(job)
                    break
            else:
                return
        except Damaged as error:
            # The segment has noted it, and later merges leave it out.
            job.error = error.with_traceback(None)
        except BaseException as error:
            job.error = error if isinstance(error, OSError) else None
            self._end(job)
            raise
        self._end(job)
        with suppress(OSError):
            self._catalog.delete_unused()

    def _install(self, job: _Merge) -> None:
        catalog, done = self._catalog, job.compaction
        with catalog.lock:
            # Meanwhile the horizon may have gone down, or an entry may have come that a dropped removal hid.
            allowed = done.horizon <= self.allowed_horizon
            if done.has_forgotten and (
                not allowed or policy.oldest_outside(catalog.state, done.parts) <= done.dropped_removal
            ):
                return
            catalog.replace(done.parts, done.output, job.missed, done.horizon if allowed else 0)
            done.output = None

    def _end(self, job: _Merge) -> None:
        job.steps.close()
        if job.compaction.output is not None:
            files.remove(job.compaction.output.path)
        self._jobs.remove(job)
        with self._catalog.lock:
            self._catalog.followers = [each for each in self._catalog.followers if each is not job.missed]
