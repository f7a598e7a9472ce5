"""A store's current state and its durable form, which change together under one lock."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from itertools import count

from atlas.storage import files
from atlas.storage.home import SUFFIX, Home
from atlas.storage.memtable import Memtable
from atlas.storage.segment import Segment
from atlas.storage.state import ClosedParts, Part, StoreState
from atlas.storage.wal import APPLY, DISCARD, DROP, LoggedOperation, WriteAheadLog, perform


class Catalog:
    """Commits changes to the state and its log. Readers take `state` without the lock.

    Methods that write raise OSError, and then change nothing.
    """

    def __init__(self, home: Home) -> None:
        self.home = home
        self.lock = threading.RLock()
        self.is_closed = False
        self.log = WriteAheadLog(home)
        named: dict[int, Segment] = {}
        self.state = self.log.recover(named)
        # Whether the log may have the text of entries that were discarded or dropped.
        self.log_has_garbage = self.log.has_commits
        self.log_repairs = 0
        # Each running compaction's list of the operations that its output has missed.
        self.followers: list[list[LoggedOperation]] = []
        # The segments whose files this deletes once the state no longer has them.
        self._owned: set[int] = set()
        for name in os.listdir(home.folder):
            stem, suffix = os.path.splitext(name)
            if suffix == SUFFIX and stem.isdecimal():
                self._owned.add(int(stem))
            elif suffix == files.TEMPORARY:
                files.remove(home.folder / name)
        self._numbers = count(max([0, *named, *self._owned]) + 1)
        for segment in self.state.closed.segments:
            segment.report()

    def next_number(self) -> int:
        return next(self._numbers)

    def commit(self, operations: Sequence[LoggedOperation], segments: dict[int, Segment], sync: bool) -> None:
        """Log the operations, and publish the state that they make.

        `segments` are the new ones that they name.
        """
        with self.lock:
            if not operations:
                if sync:
                    self.log.sync()
                return
            self.log.append(operations, sync=sync)
            state = self.state.draft()
            for operation in operations:
                perform(state, operation, self.home, segments)
                if operation[0] in (APPLY, DISCARD, DROP):
                    self.log_has_garbage |= operation[0] != APPLY
                    for follower in self.followers:
                        follower.append(operation)
            self._publish(state, list(segments.values()))

    def freeze(self, transaction: bytes | None) -> list[Part]:
        """Close a growing memory table. Returns all the parts in memory of that transaction, or of none."""
        with self.lock:
            state = self.state.draft()
            state.freeze(transaction)
            self.state = state
            return [part for part in state.closed.in_memory if part.transaction == transaction]

    def replace(
        self, old: Sequence[Part], new: Segment | None, missed: Sequence[LoggedOperation], horizon: int
    ) -> None:
        """Put a compaction's output in the place of its input, as the `missed` operations have left that."""
        with self.lock:
            output = StoreState(self.home.shard_bits)
            if new is not None:
                output.add_part(Part(new, new.shards, old[0].transaction))
            for operation in missed:
                perform(output, operation, self.home, {})
            replaced: dict[Segment | Memtable, int] = {}
            for part in old:
                replaced[part.container] = replaced.get(part.container, 0) | part.shards
            state = self.state.draft()
            others = [
                left for part in state.closed.all for left in part.within(~replaced.get(part.container, 0))
            ]
            state.closed = ClosedParts([*others, *output.closed.all])
            state.horizon = max(state.horizon, horizon)
            self.checkpoint(state)
            self._publish(state, [] if new is None else [new])

    def checkpoint(self, state: StoreState | None = None) -> None:
        with self.lock:
            if self.is_closed:
                raise OSError("the store is closed")
            self.log.checkpoint(state or self.state)
            self.log_has_garbage = False

    def delete_unused(self) -> bool:
        """Delete the segments that the state no longer has, once that is durable. True if there were any."""
        with self.lock:
            unused = self._owned - {segment.name.number for segment in self.state.closed.segments}
            if self.is_closed:
                return False
            if unused:
                self.log.sync()
                self._owned -= unused
        for number in sorted(unused):
            files.remove(self.home.segment_path(number))
        return bool(unused)

    def close(self) -> None:
        """Close the log. Each segment's file closes with the last snapshot that has it."""
        self.is_closed = True
        self.log.close()
        self.state = StoreState(self.home.shard_bits, horizon=self.state.horizon)

    def _publish(self, state: StoreState, new: Sequence[Segment]) -> None:
        for segment in new:
            self._owned.add(segment.name.number)
            segment.report()
        self.state = state
