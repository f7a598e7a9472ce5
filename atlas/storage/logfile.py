"""An append-only file of checksummed records, for the write-ahead log and the journal.

Each record says how much of the file had been synced when it was written. That tells a torn end,
which a crash leaves among records that were never synced, from damage to ones that were.

Zeros are written ahead of the last record. A sync then has no file size to update, and a full disk
still has room for a few records. An open log always ends in zeros, so one that does not has been cut.
"""

from __future__ import annotations

import os
import struct
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from atlas.storage import files
from atlas.storage.files import SIGNATURE

_MARK = b"\xf5REC"
_HEAD = struct.Struct(">4sI")  # the mark, and the length of the sealed part that follows
_MIN_GROWTH_BYTES, _MAX_GROWTH_BYTES = 1 << 14, 1 << 20


@dataclass(frozen=True, slots=True)
class LogContents:
    """The records before the first bad one, and where they end. `torn` says that other bytes follow.

    `odd_end` says that the file does not end as that of an open log does, in zeros after a whole or torn
    record. Unless it was closed there, it has probably been cut, or its last record has been changed.
    """

    records: list[bytes]
    end: int
    torn: bool
    damaged: bool
    odd_end: bool = False


def read_log(path: Path, known_end: int = 0) -> LogContents:
    """Read a log whose records are known to reach at least `known_end`."""
    try:
        data = path.read_bytes()
    except PermissionError:
        raise
    except OSError:
        data = b""
    if not data.startswith(SIGNATURE):
        return LogContents([], 0, torn=False, damaged=True)
    records, end = [], len(SIGNATURE)
    while (body := _record_at(data, end)) is not None:
        records.append(bytes(body[8:]))
        end += _HEAD.size + 4 + len(body)
    damaged, at = end < known_end, end
    while not damaged and (at := data.find(_MARK, at + 1)) > 0:
        body = _record_at(data, at)
        damaged = body is not None and int.from_bytes(body[:8]) > end
    return LogContents(records, end, data.count(0, end) < len(data) - end, damaged, _ends_oddly(data, end))


def _ends_oddly(data: bytes, end: int) -> bool:
    if end + _HEAD.size > len(data):
        return True
    length: int = _HEAD.unpack_from(data, end)[1]
    last = end + _HEAD.size + length - 1  # a torn record lacks at least this byte
    return last >= len(data) or data.count(0, last) < len(data) - last


def _record_at(data: bytes, offset: int) -> memoryview | None:
    start = offset + _HEAD.size
    if start > len(data):
        return None
    mark, length = _HEAD.unpack_from(data, offset)
    if mark != _MARK or start + length > len(data):
        return None
    return files.unseal(data[start : start + length], offset)


def _framed(payload: bytes, offset: int, synced: int) -> bytes:
    sealed = files.seal(synced.to_bytes(8) + payload, offset)
    return _HEAD.pack(_MARK, len(sealed)) + sealed


class LogFile:
    """A log that is open for appending. Its methods raise OSError."""

    def __init__(self, descriptor: int, end: int, *, sync: bool, torn: bool, synced: int) -> None:
        self._close = weakref.finalize(self, os.close, descriptor)
        self._descriptor = descriptor
        self._syncs = sync
        self._torn = torn
        self._synced = synced
        self._size = os.fstat(descriptor).st_size
        self.end = end

    @classmethod
    def create(cls, path: Path, first: bytes | None, *, sync: bool, spare: int = 0) -> LogFile:
        """A new log, perhaps with a `first` record, and with `spare` bytes of room.

        The caller syncs the folder.
        """
        data = SIGNATURE + (b"" if first is None else _framed(first, len(SIGNATURE), 0))
        descriptor = files.create(path)
        try:
            files.write_at(descriptor, data, 0)
            files.write_at(descriptor, bytes(max(spare, _HEAD.size)), len(data))
            if sync:
                files.sync_file(descriptor)
        except OSError:
            os.close(descriptor)
            files.remove(path)
            raise
        return cls(descriptor, len(data), sync=sync, torn=False, synced=len(data))

    @classmethod
    def reopen(cls, path: Path, contents: LogContents, *, sync: bool) -> LogFile:
        log = cls(os.open(path, os.O_RDWR), contents.end, sync=sync, torn=contents.torn, synced=0)
        # After a killed process, what was just read may be only in the page cache.
        with suppress(OSError):
            log.sync()
        return log

    def append(self, payload: bytes, *, sync: bool = True, spare: int = 0) -> None:
        """Add a record, or leave the log as it was. It fails unless `spare` bytes of room remain after it."""
        if self._torn:
            self._erase_tail()
        record = _framed(payload, self.end, self._synced)
        self.reserve(len(record) + max(spare, _HEAD.size))
        try:
            files.write_at(self._descriptor, record, self.end)
            if sync and self._syncs:
                files.sync_file(self._descriptor)
        except OSError:
            self._torn = True
            with suppress(OSError):
                self._erase_tail()
            raise
        self.end += len(record)
        if sync:
            self._synced = self.end

    def reserve(self, room: int) -> None:
        """Make sure that the file has `room` bytes after its last record."""
        missing = self.end + room - self._size
        if missing > 0:
            try:
                self._grow(missing + min(max(self.end // 2, _MIN_GROWTH_BYTES), _MAX_GROWTH_BYTES))
            except OSError:
                self._grow(missing)

    def sync(self) -> None:
        if self._torn:
            self._erase_tail()
        if self._syncs and self._synced < self.end:
            files.sync_file(self._descriptor)
        self._synced = self.end

    def trim(self) -> None:
        """Give back the room after the records.

        The log then looks cut, unless its end is on record elsewhere.
        """
        os.ftruncate(self._descriptor, self.end)
        self._size = self.end

    def close(self) -> None:
        self._descriptor = -1
        self._close()

    def _grow(self, size: int) -> None:
        files.write_at(self._descriptor, bytes(size), self._size)
        self._size += size

    def _erase_tail(self) -> None:
        """A refused or torn record must not come back to life behind a later one."""
        room = self._size - self.end
        os.ftruncate(self._descriptor, self.end)
        self._size = self.end
        with suppress(OSError):
            # A hole takes no room, so even on a full disk the log ends in zeros, and does not look cut.
            os.ftruncate(self._descriptor, self.end + max(room, _HEAD.size))
        if self._syncs:
            files.sync_file(self._descriptor)
        self._torn = False
        with suppress(OSError):
            self._grow(room)
