"""Writing files durably, and checksums. Every write and sync of the package goes through here."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from atlas.errors import CannotStart, DiskFull

FORMAT = 1
# Every file begins with this.
SIGNATURE = b"ATLAS%03d" % FORMAT
TEMPORARY = ".tmp"


def disk_full(error: OSError) -> DiskFull:
    return DiskFull(f"a node's disk is full or failing, so it refuses writes ({error})")


@contextmanager
def writing() -> Iterator[None]:
    """Report a failed write or sync as DiskFull."""
    try:
        yield
    except OSError as error:
        raise disk_full(error) from error


def create(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    """Fewer than `size` bytes only where the file ends. One call on Linux gives just under 2 GB at most."""
    data = os.pread(descriptor, size, offset)
    while len(data) < size and (more := os.pread(descriptor, size - len(data), offset + len(data))):
        data += more
    return data


def write_at(descriptor: int, data: bytes, offset: int) -> None:
    done = os.pwrite(descriptor, data, offset)
    while done < len(data):
        done += os.pwrite(descriptor, memoryview(data)[done:], offset + done)


def sync_file(descriptor: int) -> None:
    getattr(os, "fdatasync", os.fsync)(descriptor)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path, sync: bool) -> None:
    if not folder.is_dir():
        folder.mkdir(0o700, parents=True)
        if sync:
            sync_folder(folder.parent)


def remove(path: Path) -> None:
    """Delete a file that nothing needs. If that fails, the next opening tries again."""
    with suppress(OSError):
        os.unlink(path)


def seal(payload: bytes, seed: int = 0) -> bytes:
    """The payload behind its CRC-32. A `seed` ties it to one place, so a misplaced copy is refused."""
    return zlib.crc32(payload, seed & 0xFFFFFFFF).to_bytes(4) + payload


def unseal(data: bytes, seed: int = 0) -> memoryview | None:
    """The payload, or None if it does not match its checksum."""
    payload = memoryview(data)[4:]
    sound = len(data) > 4 and zlib.crc32(payload, seed & 0xFFFFFFFF) == int.from_bytes(data[:4])
    return payload if sound else None


def replace_file(path: Path, payload: bytes, sync: bool) -> None:
    """Give a small file new, checksummed content. A crash leaves the old content or the new."""
    temporary = path.with_suffix(TEMPORARY)
    try:
        descriptor = create(temporary)
        try:
            write_at(descriptor, SIGNATURE + seal(SIGNATURE + payload), 0)
            if sync:
                sync_file(descriptor)
        finally:
            os.close(descriptor)
        os.replace(temporary, path)
    except OSError:
        remove(temporary)
        raise
    if sync:
        sync_folder(path.parent)


def read_file(path: Path) -> bytes | None:
    """What `replace_file` wrote, or None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except PermissionError:
        raise
    except OSError:
        return None
    size = len(SIGNATURE)
    payload = unseal(data[size:])
    # The signature is repeated under the checksum, to tell another format from a flipped bit.
    if payload is None or payload[:size] != data[:size]:
        return None
    if data[:size] != SIGNATURE:
        raise CannotStart(f"{path} has a format that this version of Atlas cannot read; upgrade Atlas")
    return bytes(payload[size:])
