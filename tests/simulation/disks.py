"""Simulated disks under the real store and journal: they fill up, rot, and lose unsynced writes."""

import errno
import os
import shutil
from contextlib import contextmanager
from unittest.mock import patch

from atlas.storage import files
from tests.simulation.loop import PROCESS


class Disk:
    def __init__(self, folder):
        self.folder = folder
        self.full = False
        self.is_damaged = False
        self.unsynced = {}  # by inode, the offset and length of each write

    def cut_power(self, random):
        """Each file keeps only the first few of its unsynced writes, and perhaps part of the next."""
        for path in sorted(self.folder.rglob("*")):
            if writes := self.unsynced.get(path.stat().st_ino):
                kept = random.choice([0, random.randrange(len(writes))])
                with path.open("r+b") as file:
                    for number, (offset, length) in enumerate(writes[kept:]):
                        torn = random.randrange(length) if number == 0 else 0
                        file.seek(offset + torn)
                        file.write(bytes(length - torn))
        self.unsynced.clear()

    def damage(self, pattern, random):
        """Change one byte in one of the files with such a name."""
        for path in random.sample(paths := sorted(self.folder.glob(pattern)), min(1, len(paths))):
            data = bytearray(path.read_bytes())
            data[random.randrange(len(data.rstrip(b"\0")))] ^= 0xFF
            path.write_bytes(data)
            self.is_damaged = True

    def copy(self, folder):
        shutil.copytree(self.folder, folder)
        return Disk(folder)


@contextmanager
def simulated_disks():
    """Each write and sync goes to the disk of the process that makes it."""
    write = files.write_at

    def write_at(descriptor, data, offset):
        disk = PROCESS.get().disk
        if disk.full:
            raise OSError(errno.ENOSPC, "the simulated disk is full")
        write(descriptor, data, offset)
        # A log is filled with zeros ahead of its records, and to lose those changes nothing.
        if any(data[:8]):
            disk.unsynced.setdefault(os.fstat(descriptor).st_ino, []).append((offset, len(data)))

    def sync_file(descriptor):
        PROCESS.get().disk.unsynced.pop(os.fstat(descriptor).st_ino, None)

    with patch.multiple(files, write_at=write_at, sync_file=sync_file, sync_folder=lambda _: None):
        yield
