"""A node's data folder: who the node is, whom it knew, and its store. One process has it at a time."""

from __future__ import annotations

import fcntl
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from atlas.errors import CannotStart
from atlas.overlay.address import Address
from atlas.overlay.peers import Contact, NodeId
from atlas.overlay.routing import as_contact
from atlas.shards.settings import NetworkSettings

# Covers everything in the folder, the store's layout included.
FORMAT_VERSION = 2


class Phase(StrEnum):
    FOUNDING = "founding"
    JOINING = "joining"
    MEMBER = "member"
    LEFT = "left"


@dataclass(frozen=True, slots=True)
class Identity:
    id: NodeId
    network: NetworkSettings
    stage: Phase
    address: Address  # where it last ran


def describe_network(network: NetworkSettings) -> dict[str, Any]:
    return asdict(network) | {"salt": network.salt.hex()}


def read_network(description: dict[str, Any]) -> NetworkSettings:
    domain = description["numeric_domain"]
    exact: dict[str, Any] = {
        "salt": bytes.fromhex(description["salt"]),
        "numeric_domain": domain and tuple(domain),
    }
    return NetworkSettings(**description | exact)


class Folder:
    """An open and locked data folder. It keeps the node's identity and contacts, and places the store."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = path / "data"
        self.log = path / "log"
        self.old_store = path / "store"  # format 1's, until the upgrade has ended
        self.is_outdated = False  # whether `identity` found an earlier format in node.json
        self.scratch = path / "node.scratch"
        self._identity = path / "node.json"
        self._contacts = path / "contacts.json"
        self._mark = path / "node.mark"
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (path / "node.lock").open("a+")
        except (FileExistsError, NotADirectoryError):
            raise CannotStart(f"{path} cannot be the data folder, because a file is in the way") from None
        except OSError as error:
            raise CannotStart(f"the data folder {path} cannot be used: {error.strerror}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._lock.close()
            raise CannotStart(
                f"the data folder {path} is locked by another Atlas node: stop it, or reach it by its URL"
            ) from None

    def close(self) -> None:
        self._lock.close()

    def identity(self) -> Identity | None:
        """The saved identity, or None if no node has run in this folder."""
        if not self._identity.exists():
            if self.store.exists() or self.old_store.exists():
                raise self.damaged(f"it has a store but no {self._identity.name}")
            return None
        try:
            saved = json.loads(self._identity.read_bytes())
            if saved["format"] > FORMAT_VERSION:
                raise CannotStart(
                    f"the data folder {self.path} has format {saved['format']}, and this Atlas reads only "
                    f"up to {FORMAT_VERSION}: upgrade Atlas"
                )
            self.is_outdated = saved["format"] < FORMAT_VERSION
            identity = Identity(
                bytes.fromhex(saved["id"]),
                read_network(saved["network"]),
                Phase(saved["stage"]),
                Address(*saved["address"]),
            )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self.damaged(f"{self._identity.name} cannot be read") from error
        if identity.stage is Phase.LEFT:
            raise CannotStart(
                f"the node in {self.path} has left its network: empty the folder to use it again"
            )
        if identity.stage is Phase.MEMBER and not (self.store.exists() or self.has_old_store()):
            raise self.damaged("its store is missing")
        return identity

    def has_old_store(self) -> bool:
        return (self.old_store / "data.mdb").exists()

    def delete_old_store(self) -> None:
        with suppress(OSError):
            for name in ("lock.mdb", "data.mdb"):
                (self.old_store / name).unlink(missing_ok=True)
            self.old_store.rmdir()

    def is_copy(self) -> bool:
        """Whether these files are not the very ones that the node last ran in, and so could be older."""
        try:
            return bool(json.loads(self._mark.read_bytes()) != self._fingerprint())
        except (OSError, ValueError):
            return True

    def mark_as_original(self) -> None:
        with suppress(OSError):
            self._replace(self._mark, self._fingerprint())

    def set_store_aside(self, name: str) -> Path:
        """Make way for an empty store and log, and say where the present ones are now."""
        aside = self.path / name
        shutil.rmtree(aside, ignore_errors=True)
        try:
            aside.mkdir(mode=0o700)
            for folder in (self.log, self.store):
                if folder.exists():
                    folder.rename(aside / folder.name)
            self.store.mkdir(mode=0o700)
        except OSError as error:
            raise self._unwritable(error) from error
        return aside

    def _fingerprint(self) -> int:
        """A mark that no copy of the folder shares: no tool can copy the change time of the lock file."""
        return os.fstat(self._lock.fileno()).st_ctime_ns

    def save_identity(self, identity: Identity) -> None:
        saved = {
            "format": FORMAT_VERSION,
            "id": identity.id.hex(),
            "stage": identity.stage,
            "address": identity.address,
            "network": describe_network(identity.network),
        }
        try:
            self._replace(self._identity, saved)
        except OSError as error:
            raise self._unwritable(error) from error

    def contacts(self) -> list[Contact]:
        """The nodes that were last known. They are only hints, so a missing or damaged file gives none."""
        try:
            saved = json.loads(self._contacts.read_bytes())
            return [as_contact((bytes.fromhex(name), host, port)) for name, host, port in saved]
        except (OSError, ValueError, TypeError):
            return []

    def save_contacts(self, contacts: Iterable[Contact]) -> None:
        self._replace(self._contacts, sorted((c.id.hex(), c.host, c.port) for c in contacts))

    def clear_scratch(self) -> None:
        self.scratch.mkdir(mode=0o700, exist_ok=True)
        for leftover in self.scratch.iterdir():
            if leftover.is_dir() and not leftover.is_symlink():
                shutil.rmtree(leftover)
            else:
                leftover.unlink()

    def _replace(self, path: Path, content: object) -> None:
        """Write a file atomically, so that a crash leaves either the old content or the new."""
        draft = path.with_suffix(".new")
        with draft.open("w") as file:
            json.dump(content, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        folder = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _unwritable(self, error: OSError) -> CannotStart:
        return CannotStart(f"the data folder {self.path} cannot be written: {error.strerror}")

    def not_alone(self) -> CannotStart:
        return CannotStart(
            f"the data folder {self.path} belongs to a network of several nodes, so it cannot be "
            "opened alone: run it with `atlas node`, and reach that by its URL"
        )

    def damaged(self, how: str) -> CannotStart:
        return CannotStart(
            f"the data folder {self.path} is damaged, as {how}: start again with an empty folder and --join"
        )
