"""One node's LMDB environment: snapshots for any thread, and commits one at a time."""

from __future__ import annotations

import errno
import os
from collections.abc import Sequence
from pathlib import Path

import lmdb

from atlas.errors import CannotStart, DiskFull
from atlas.storage.entries import Batch
from atlas.storage.schema import CLOCK, Databases
from atlas.storage.snapshot import Snapshot
from atlas.storage.transaction import Change, Transaction

# Address space, not disk: the file grows only as it is written.
_MAP_BYTES = 1 << 40
_LARGE_ENTRIES = 500_000
# LMDB reports a write that a full disk cut short as an I/O error.
_NO_ROOM = tuple(os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO))


class Store:
    def __init__(
        self, folder: Path, shard_bits: int, *, sync: bool = True, max_size: int = _MAP_BYTES
    ) -> None:
        self.shard_bits = shard_bits
        try:
            self._environment = lmdb.open(
                str(folder),
                map_size=max_size,
                max_dbs=Databases.COUNT,
                max_readers=2048,
                sync=sync,
                mode=0o700,
            )
            self._environment.reader_check()
            self._databases = Databases(self._environment)
        except (lmdb.Error, OSError) as error:
            raise CannotStart(f"the store in {folder} cannot be opened: {error}") from error

    def snapshot(self) -> Snapshot:
        return Snapshot(self._environment.begin(buffers=True), self._databases, self.shard_bits)

    def commit(self, changes: Sequence[Change]) -> list[Batch]:
        """Apply all the changes in order, or none, and sync. Returns each one's entries that were news."""
        try:
            if sum(len(change.batch) for change in changes) >= _LARGE_ENTRIES:
                self._release_pages()
            with self._environment.begin(write=True, buffers=True) as txn:
                transaction = Transaction(txn, self._databases, self.shard_bits)
                return [transaction.apply(change) for change in changes]
        except lmdb.Error as error:
            if isinstance(error, lmdb.MapFullError) or any(cause in str(error) for cause in _NO_ROOM):
                raise DiskFull(f"a node's disk is full or failing, so it refuses writes ({error})") from error
            raise

    def _release_pages(self) -> None:
        """LMDB reuses the pages that a commit freed only once another has followed it."""
        with self._environment.begin(write=True, db=self._databases.summaries) as txn:
            txn.put(CLOCK, txn.get(CLOCK, b""))

    def close(self) -> None:
        """Call it once no thread is using a snapshot."""
        self._environment.close()
