"""The file that holds a network's key."""

from __future__ import annotations

import os
import secrets
from pathlib import Path

from atlas.errors import BadInput

_SHORTEST_KEY = 32


def new_key() -> str:
    return secrets.token_hex(32)


def write_key(path: Path) -> None:
    """Make a key that only this user can read. An existing file is never replaced."""
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(new_key() + "\n")
    except FileExistsError:
        raise BadInput(f"{path} exists, and a network may depend on it: choose another name") from None
    except OSError as error:
        raise BadInput(f"the key file {path} cannot be written: {error.strerror}") from error


def read_key(path: Path) -> str:
    """The key, without the byte order mark and line ending that an editor may have added."""
    try:
        content = path.read_bytes()
        key = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").strip()
    except OSError as error:
        raise BadInput(f"the key file {path} cannot be read: {error.strerror}") from error
    except UnicodeDecodeError:
        key = ""
    # The key travels as a bearer secret in operators' requests, so it has to fit in a header.
    if len(key) < _SHORTEST_KEY or not (key.isascii() and key.isprintable()) or " " in key:
        raise BadInput(
            f"{path} does not hold a network key, which is one word of at least {_SHORTEST_KEY} "
            "ASCII characters: make one with `atlas keygen`"
        )
    return key
