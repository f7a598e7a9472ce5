"""A durable list of items with increasing keys, which grows at its end and is forgotten from its start.

Items are appended to numbered log files. A manifest, which is replaced atomically, has the header,
the highest forgotten key, and each file's number and least length. A record of a log file is either
a list of items or the key after which the items so far are withdrawn.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import TypeAlias

import msgpack

from atlas.errors import CannotStart, Damaged
from atlas.storage import files
from atlas.storage.logfile import LogFile, read_log

Item: TypeAlias = tuple[int, bytes]

FILE_BYTES = 4 << 20
_NO_KEY = -1


@dataclass(slots=True)
class _JournalFile:
    number: int
    end: int
    highest_key: int = _NO_KEY


class Journal:
    """The files in which the commit log is kept.

    For one thread at a time. Keys are not negative. Every method that writes may raise DiskFull.

    `damaged` says that opening found more missing than a torn last record. The journal then holds the items
    before the loss, and its files stay as they are until something is written. `may_be_short` says that the
    last file, which was never closed, seems to have lost its end.
    """

    def __init__(self, folder: Path, *, sync: bool = True, file_bytes: int = FILE_BYTES) -> None:
        self._folder = folder
        self._manifest = folder / "manifest"
        self._sync = sync
        self._file_bytes = file_bytes
        self._files: list[_JournalFile] = []
        self._log: LogFile | None = None
        self._forgotten = self._last_key = _NO_KEY
        self._has_litter = False
        self._known_end = 0
        # The items, while the files cannot be trusted to give them again.
        self._rescued: list[Item] | None = None
        self.header: bytes | None = None
        self.damaged = self.may_be_short = False
        try:
            files.make_folder(folder, sync)
            self._open()
        except OSError as error:
            raise CannotStart(f"the journal in {folder} cannot be opened: {error}") from error

    def load(self) -> list[Item]:
        """All the items. Raises Damaged if a file has been damaged since opening."""
        if self._rescued is not None:
            return list(self._rescued)
        items: list[Item] = []
        for file in self._files:
            contents = read_log(self._path(file.number), file.end)
            if contents.damaged:
                raise Damaged(f"{self._path(file.number)} is damaged")
            _replay(contents.records, items)
        return _after(items, self._forgotten)

    def append(self, items: Iterable[Item]) -> None:
        """Add all the items durably, or none."""
        listed, last = list(items), max(self._last_key, self._forgotten)
        for key, _ in listed:
            if key <= last:
                raise ValueError(f"the journal's keys must increase, but {key} follows {last}")
            last = key
        if listed:
            self._write(msgpack.packb(listed))
            self._files[-1].highest_key = max(self._files[-1].highest_key, last)
            self._last_key = last

    def truncate_after(self, key: int) -> None:
        """Withdraw the items with higher keys."""
        if key < self._last_key:
            self._write(msgpack.packb(key))
            self._last_key, self._has_litter = key, True

    def drop_through(self, key: int, header: bytes | None) -> None:
        """Set the header and forget the items up to the key. Only whole files leave the disk."""
        key = max(key, self._forgotten)
        with files.writing():
            if self._log is None:
                self._rewrite(_after(self.load(), key), header, key)
                return
            kept = self._files
            while len(kept) > 1 and kept[0].highest_key <= key:
                kept = kept[1:]
            self._save(kept, header, key)
            self._has_litter = True

    def purge(self) -> None:
        """Make the bytes of forgotten and withdrawn items leave the disk, by copying the other items."""
        if self._has_litter:
            with files.writing():
                self._rewrite(self.load(), self.header, self._forgotten)

    def reset(self, header: bytes | None) -> None:
        """Set the header and drop every item. Keys may then start anywhere."""
        with files.writing():
            self._rewrite([], header, _NO_KEY)

    def verify(self) -> bool:
        """Whether all the files are sound on disk now."""
        if self._rescued is not None:
            return False
        return not self._files or (
            files.read_file(self._manifest) is not None
            and not any(read_log(self._path(file.number), file.end).damaged for file in self._files)
        )

    def close(self) -> None:
        """Record the last file's length, so that any later cut counts as damage."""
        if (log := self._log) is not None:
            with suppress(OSError):
                log.sync()
                if log.end != self._known_end:
                    self._save(self._files, self.header, self._forgotten)
                log.trim()
            log.close()
            self._log = None

    def _open(self) -> None:
        manifest = files.read_file(self._manifest)
        if manifest is None:
            if self._manifest.exists() or self._numbers():
                self.damaged, self._rescued = True, []
            return
        self.header, self._forgotten, listed = msgpack.unpackb(manifest)
        items: list[Item] = []
        written = 0
        for number, self._known_end in listed:
            contents = read_log(self._path(number), self._known_end)
            keys = _replay(contents.records, items)
            self._files.append(_JournalFile(number, contents.end, max(keys, default=_NO_KEY)))
            written += len(keys)
            if contents.damaged:
                self.damaged = True
                break
        items = _after(items, self._forgotten)
        self._last_key = items[-1][0] if items else _NO_KEY
        self._has_litter = self.damaged or written > len(items)
        if self.damaged:
            self._rescued = items
            return
        if listed:
            self.may_be_short = contents.odd_end and (contents.torn or contents.end != self._known_end)
            self._log = LogFile.reopen(self._path(listed[-1][0]), contents, sync=self._sync)
        self._remove_unlisted()

    def _write(self, record: bytes) -> None:
        with files.writing():
            if self._log is None:
                self._rewrite(self.load(), self.header, self._forgotten)
            elif self._log.end >= self._file_bytes:
                self._log.sync()
                self._start_file(self._files, [], self.header, self._forgotten)
            assert self._log is not None
            self._log.append(record)
            self._files[-1].end = self._log.end

    def _rewrite(self, items: list[Item], header: bytes | None, forgotten: int) -> None:
        """Replace all the files by one."""
        if not self._files and not self.damaged:
            # A log file with no manifest beside it would look like damage.
            self._save([], None, _NO_KEY)
        self._start_file([], items, header, forgotten)
        self._last_key = items[-1][0] if items else _NO_KEY
        self._rescued, self._has_litter = None, False

    def _start_file(
        self, earlier: list[_JournalFile], items: list[Item], header: bytes | None, forgotten: int
    ) -> None:
        number = max([0, *self._numbers(), *(file.number for file in self._files)]) + 1
        log = LogFile.create(self._path(number), msgpack.packb(items) if items else None, sync=self._sync)
        try:
            if self._sync:
                files.sync_folder(self._folder)
            file = _JournalFile(number, log.end, items[-1][0] if items else _NO_KEY)
            self._save([*earlier, file], header, forgotten)
        except OSError:
            log.close()
            self._abandon_file(number)
            raise
        if self._log is not None:
            with suppress(OSError):
                self._log.trim()
            self._log.close()
        self._log = log

    def _abandon_file(self, number: int) -> None:
        """If only the last sync failed, the manifest names the new file, and the next write starts over."""
        manifest = files.read_file(self._manifest)
        if manifest is None or number not in dict(msgpack.unpackb(manifest)[2]):
            files.remove(self._path(number))
        elif self._log is not None:
            self._log.close()
            self._log = None

    def _save(self, kept: list[_JournalFile], header: bytes | None, forgotten: int) -> None:
        listed = [[file.number, file.end] for file in kept]
        files.replace_file(self._manifest, msgpack.packb([header, forgotten, listed]), self._sync)
        self._files, self.header, self._forgotten = kept, header, forgotten
        self._known_end = kept[-1].end if kept else 0
        self._remove_unlisted()

    def _remove_unlisted(self) -> None:
        for number in self._numbers() - {file.number for file in self._files}:
            files.remove(self._path(number))

    def _numbers(self) -> set[int]:
        return {int(path.stem) for path in self._folder.glob("*.log") if path.stem.isdecimal()}

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:08d}.log"


def _replay(records: list[bytes], items: list[Item]) -> list[int]:
    """Apply a file's records to `items`. Returns every key that they added."""
    keys: list[int] = []
    for record in records:
        body = msgpack.unpackb(record, use_list=False)
        if isinstance(body, int):
            del items[bisect_right(items, body, key=itemgetter(0)) :]
        else:
            items += body
            keys += [key for key, _ in body]
    return keys


def _after(items: list[Item], key: int) -> list[Item]:
    return items[bisect_right(items, key, key=itemgetter(0)) :]
