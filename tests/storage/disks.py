"""Watching and failing the system calls with which a folder is written."""

import errno
import os
import stat
from contextlib import contextmanager
from unittest.mock import patch

CALLS = ("pwrite", "ftruncate", "fdatasync", "fsync", "replace", "unlink")


@contextmanager
def intercepted(handler):
    """Each call becomes `handler(name, real_function, *arguments)`."""

    def wrapper(name, real):
        return lambda *arguments, **options: handler(name, lambda *given: real(*given, **options), *arguments)

    with patch.multiple(
        os, **{name: wrapper(name, getattr(os, name)) for name in CALLS if hasattr(os, name)}
    ):
        yield


def files_of(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def restored(folder, image):
    folder.mkdir()
    for name, data in image.items():
        (folder / name).write_bytes(data)
    return folder


class CrashingDisk:
    """Gathers what a crash at each write or sync could leave of a folder.

    A file's content is certain once it has been synced, and its name once the folder has been.
    """

    def __init__(self, folder):
        self.folder = folder
        self.label = None
        # Each distinct image, with the labels at its first and last sighting.
        self.images = {}
        self._synced, self._names, self._held = {}, {}, {}

    def __call__(self, name, real, *arguments):
        if name == "pwrite":
            descriptor, data, offset = arguments
            real(descriptor, data[: len(data) // 2], offset)
            self.note()
        if name not in ("fsync", "fdatasync"):
            result = real(*arguments)
        elif stat.S_ISDIR((status := os.fstat(arguments[0])).st_mode):
            result, self._names = None, self._listing()
        else:
            result, self._synced[status.st_ino] = None, os.pread(arguments[0], status.st_size, 0)
        self.note()
        return result

    def note(self):
        now = self._listing()
        # Of a folder's unsynced changes, only the deletions or only the renamings may survive.
        deleted = {name: node for name, node in self._names.items() if name in now}
        renamed = {name: now.get(name, node) for name, node in self._names.items()}
        for names in (now, self._names, deleted, renamed):
            written = {name: os.pread(self._held[node], 1 << 24, 0) for name, node in names.items()}
            synced = {name: self._synced.get(node, b"") for name, node in names.items()}
            # Pages reach the disk in any order, so the first unsynced bytes may be the ones that are missing.
            holed = {name: _with_hole(synced[name], written[name]) for name in names}
            for image in (written, synced, holed):
                key = tuple((name, data.rstrip(b"\0")) for name, data in image.items() if ".tmp" not in name)
                first = self.images.get(key, (image, self.label))[1]
                self.images[key] = image, first, self.label

    def close(self):
        for descriptor in self._held.values():
            os.close(descriptor)

    def _listing(self):
        names = {path.name: path.stat().st_ino for path in sorted(self.folder.iterdir())}
        # An open file's inode is not reused.
        for name, node in names.items():
            if node not in self._held:
                self._held[node] = os.open(self.folder / name, os.O_RDONLY)
        return names


def _with_hole(synced, written):
    start = len(synced.rstrip(b"\0"))
    if written[: len(synced)] == synced[: len(written)] and len(written) <= len(synced):
        return written
    return written[:start] + bytes(len(written[start : start + 8])) + written[start + 8 :]


def failing_at(number):
    """A handler that fails one call, a write halfway through. Its `calls` are those that it has seen."""

    def handler(name, real, *arguments):
        handler.calls += name != "unlink"
        if handler.calls == number and name != "unlink":
            if name == "pwrite":
                real(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return None if name in ("fsync", "fdatasync") else real(*arguments)

    handler.calls = 0
    return handler


def full_disk(name, real, *arguments):
    """A handler under which no file can grow."""
    if name == "pwrite" and arguments[2] + len(arguments[1]) > os.fstat(arguments[0]).st_size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return real(*arguments)


def flip(path, at):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, at)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1 << at % 8]), at)
