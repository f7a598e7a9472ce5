"""Writing a download so that a broken one never looks whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing(file: str | os.PathLike[str], *, private: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the name only once it is complete and on disk."""
    path = Path(os.path.realpath(file))
    if Path(file).exists() and not Path(file).is_file():  # a pipe or a device
        with Path(file).open("wb") as stream:
            yield stream
        return
    partial = path.with_name(f"{path.name}{secrets.token_hex(4)}.partial")
    try:
        handle = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(file)) from None
    try:
        with open(handle, "wb") as stream:
            if path.exists() and not private:
                shutil.copymode(path, partial)
            yield stream
            stream.flush()
            os.fsync(handle)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
