"""The write-ahead log: a checkpoint of the whole state, and then every commit since.

Each record is a list of operations, which recovery replays with the code that commits them. A new
checkpoint replaces the file atomically. A second file, the marker, has the log's length at the last
clean close. With it a missing or cut log is noticed, and without it a sound log is enough.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, TypeAlias

import msgpack
import numpy as np

from atlas.errors import CannotStart, Damaged
from atlas.storage import files, shardsets
from atlas.storage.entries import FIELDS, Batch, mentioned_ids
from atlas.storage.home import SUFFIX, Home
from atlas.storage.logfile import LogFile, read_log
from atlas.storage.memtable import Memtable
from atlas.storage.schema import LAYOUTS
from atlas.storage.segment import Segment, SegmentName
from atlas.storage.state import Part, StoreState

log = logging.getLogger(__name__)

# An operation is a list that begins with its kind. The numbers are stored.
LoggedOperation: TypeAlias = list[Any]
START, ENTRIES, SEGMENT, APPLY, DISCARD, DROP, RECORDS = range(7)

# Room that a commit with entries must leave in the log, for commits without any.
_MAX_POSTPONED_BYTES = 16 << 20
RESERVE_BYTES = 64 << 10


def entries_operation(transaction: bytes | None, batch: Batch) -> LoggedOperation:
    """The operation that logs a batch.

    One that could not be replayed is refused here, before it is logged.
    """
    tables = []
    for index, entries in batch.entries.items():
        if index not in LAYOUTS or entries.dtype != np.uint64 or entries.shape[:-1] != (FIELDS,):
            raise ValueError(f"the entries of index {index} are not {FIELDS} rows of 64-bit ids")
        tables.append([int(index), entries.T.tobytes()])
    if len(batch.terms.ids) != len(texts := batch.terms.as_list()):
        raise ValueError("a batch must have as many texts as ids")
    return [ENTRIES, transaction, tables, batch.terms.ids.tolist(), texts]


def records_operation(records: Mapping[bytes, bytes | None]) -> LoggedOperation:
    for key, value in records.items():
        if not isinstance(key, bytes) or not (value is None or isinstance(value, bytes)):
            raise ValueError(f"the key and the value of the record {key!r} must be bytes")
    return [RECORDS, dict(records)]


def segment_operation(part: Part) -> LoggedOperation:
    assert isinstance(part.container, Segment)
    *place, shards = part.container.name
    name = [*place, shardsets.to_bytes(shards)]
    return [SEGMENT, part.transaction, name, shardsets.to_bytes(part.shards), part.version]


def perform(state: StoreState, operation: LoggedOperation, home: Home, segments: dict[int, Segment]) -> None:
    """Change a draft. A segment that is not among the open `segments` is opened, and added to them."""
    kind, *arguments = operation
    if kind == ENTRIES:
        transaction, tables, ids, texts = arguments
        entries = {index: np.frombuffer(data, np.uint64).reshape(-1, FIELDS).T for index, data in tables}
        state.add_entries(transaction, entries, dict(zip(ids, texts, strict=True)))
    elif kind == RECORDS:
        state.records = state.records.updated(arguments[0])
    elif kind == SEGMENT:
        transaction, (number, size, index_offset, all_shards), shards, version = arguments
        if number not in segments:
            name = SegmentName(number, size, index_offset, shardsets.from_bytes(all_shards))
            segments[number] = Segment(home, name)
        state.add_part(Part(segments[number], shardsets.from_bytes(shards), transaction, version))
    elif kind == APPLY:
        state.apply(arguments[0], arguments[1], shardsets.from_bytes(arguments[2]))
    elif kind == DISCARD:
        state.discard(arguments[0])
    elif kind == DROP:
        state.drop(shardsets.from_bytes(arguments[0]))


def _checkpoint(state: StoreState, generation: int) -> bytes:
    operations: list[LoggedOperation] = [[START, state.shard_bits, generation, state.horizon]]
    for part in state.parts():
        if isinstance(part.container, Memtable):
            entries, texts = part.entries(state.shard_bits), part.container.terms(part.count)
            tables = [[index, each.T.tobytes()] for index, each in entries.items()]
            if part.shards != part.container.shards:
                mentioned = set(mentioned_ids(list(entries.values())).tolist())
                texts = {identifier: text for identifier, text in texts.items() if identifier in mentioned}
            operations.append([ENTRIES, part.transaction, tables, list(texts), list(texts.values())])
        else:
            operations.append(segment_operation(part))
    operations.append([RECORDS, state.records.all()])
    packed: bytes = msgpack.packb(operations)
    return packed


class WriteAheadLog:
    """The store's log and its marker, for one thread at a time. Its methods raise OSError."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._path, self._marker_path = home.folder / "log", home.folder / "marker"
        self._generation = self._checkpoint_end = 0
        self._marker: list[int] | None = None
        self._folder_is_synced = True
        self._file: LogFile
        self._postponed: list[bytes] = []  # unsynced records that the disk had no room for
        # Whether recovery found commits after the checkpoint.
        self.has_commits = False
        # Whether recovery found a log that was never closed, and seems to have lost its end.
        self.may_be_short = False

    def recover(self, segments: dict[int, Segment]) -> StoreState:
        """Open or create the log. `segments` receives every segment that it names. Raises Damaged."""
        home, state = self._home, StoreState(self._home.shard_bits)
        names = os.listdir(home.folder)
        if not any(name in ("log", "marker") or name.endswith(SUFFIX) for name in names):
            self._replace(state)
            self.sync()
            self._mark()
            return state
        marker = files.read_file(self._marker_path)
        contents = read_log(self._path)
        if contents.damaged or not contents.records:
            raise Damaged(f"{self._path} is {'damaged' if 'log' in names else 'missing'}")
        records = [msgpack.unpackb(record) for record in contents.records]
        _, shard_bits, self._generation, state.horizon = records[0][0]
        self._marker = None if marker is None else msgpack.unpackb(marker)
        if self._marker is not None and [self._generation, contents.end] < self._marker:
            raise Damaged(f"{self._path} is damaged or cut: it has less than when the store was last closed")
        if shard_bits != home.shard_bits:
            raise CannotStart(
                f"the store in {home.folder} has {shard_bits} shard bits, not {home.shard_bits}"
            )
        for operation in chain.from_iterable(records):
            perform(state, operation, home, segments)
        was_closed = not contents.torn and self._marker == [self._generation, contents.end]
        self.may_be_short = contents.odd_end and not was_closed
        if self.may_be_short and marker is not None:
            log.warning("%s may have lost its last commits, since its end is cut or changed", self._path)
        self._file = LogFile.reopen(self._path, contents, sync=home.sync)
        self._checkpoint_end, self.has_commits = len(contents.records[0]), len(records) > 1
        self._folder_is_synced = not home.sync
        with suppress(OSError):
            self._file.reserve(RESERVE_BYTES)
        if marker is None:
            log.warning("%s was damaged or missing, and is written again", self._marker_path)
            with suppress(OSError):
                self._mark()
        return state

    @property
    def growth(self) -> int:
        """The bytes of commits since the checkpoint, less the checkpoint's own, which a new one costs."""
        return self._file.end - 2 * self._checkpoint_end

    @property
    def size(self) -> int:
        return self._file.end

    def append(self, operations: Sequence[LoggedOperation], *, sync: bool) -> None:
        if sync and not self._folder_is_synced:
            self._sync_folder()
        spare = RESERVE_BYTES if adds_entries(operations) else 0
        record = msgpack.packb(operations)
        try:
            self._write_postponed()
            self._file.append(record, sync=sync, spare=spare)
        except OSError:
            # Nobody is promised that it is durable, and a node with a full disk must go on answering.
            if sync or sum(map(len, self._postponed)) + len(record) > _MAX_POSTPONED_BYTES:
                raise
            self._postponed.append(record)

    def _write_postponed(self) -> None:
        while self._postponed:
            self._file.append(self._postponed[0], sync=False, spare=RESERVE_BYTES)
            del self._postponed[0]

    def checkpoint(self, state: StoreState) -> None:
        """Replace the log by one that has only `state`. That is durable after the next sync."""
        old = self._file
        self._replace(state)
        self._postponed = []
        old.close()

    def sync(self) -> None:
        self._write_postponed()
        self._file.sync()
        if not self._folder_is_synced:
            self._sync_folder()

    def is_sound(self) -> bool:
        """Check both files on disk, and write the marker again if it is not."""
        if files.read_file(self._marker_path) is None:
            log.warning("%s was damaged or missing, and is written again", self._marker_path)
            with suppress(OSError):
                self._mark()
        return not read_log(self._path, self._file.end).damaged

    def close(self) -> None:
        with suppress(OSError):
            self.sync()
            if self._marker != [self._generation, self._file.end]:
                self._mark()
            self._file.trim()
        self._file.close()

    def _replace(self, state: StoreState) -> None:
        temporary = self._path.with_suffix(files.TEMPORARY)
        checkpoint = _checkpoint(state, self._generation + 1)
        file = LogFile.create(temporary, checkpoint, sync=self._home.sync, spare=RESERVE_BYTES)
        try:
            os.replace(temporary, self._path)
        except OSError:
            file.close()
            files.remove(temporary)
            raise
        self._file, self._checkpoint_end = file, file.end
        self._generation += 1
        self._folder_is_synced = not self._home.sync

    def _sync_folder(self) -> None:
        files.sync_folder(self._home.folder)
        self._folder_is_synced = True

    def _mark(self) -> None:
        self.sync()
        marker = [self._generation, self._file.end]
        files.replace_file(self._marker_path, msgpack.packb(marker), self._home.sync)
        self._marker = marker


def adds_entries(operations: Iterable[LoggedOperation]) -> bool:
    return any(operation[0] in (ENTRIES, SEGMENT) for operation in operations)
