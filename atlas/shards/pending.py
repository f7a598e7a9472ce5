"""Writes that are stored under their subjects here, and perhaps not yet under their other keys.

Every subject entry on this node is either under all its keys, or covered by a record in the same store.
"""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import msgpack

from atlas.overlay.peers import Body, Contact
from atlas.shards.ledger import Ledger
from atlas.shards.runtime import Runtime
from atlas.storage.entries import Batch
from atlas.storage.snapshot import Snapshot

_PREFIX = b"shards/pending/"


@dataclass(frozen=True, slots=True)
class Unfinished:
    """The claims themselves are found again by their shards and stamp."""

    write: bytes
    sender: Contact
    stamp: int
    shards: tuple[int, ...] = ()

    def to_wire(self) -> list[Any]:
        return [self.write, self.sender.to_wire(), self.stamp, list(self.shards)]

    @classmethod
    def from_wire(cls, body: Body) -> Unfinished:
        write, sender, stamp, shards = body
        return cls(write, Contact(*sender), stamp, tuple(shards))


class Pending:
    def __init__(self, ledger: Ledger, runtime: Runtime) -> None:
        self._ledger = ledger
        self._random = runtime.random
        self.arriving: dict[bytes, Unfinished] = {}  # on their way to the disk
        with ledger.store.snapshot() as snapshot:
            self.records = _stored(snapshot)

    def commit(self, batch: Batch, writes: Iterable[Unfinished]) -> asyncio.Future[Batch]:
        # Each arrival has its own key, so that finishing an earlier part never clears a later one.
        records = {_PREFIX + self._random.randbytes(12): write for write in writes}
        packed = {key: msgpack.packb(write.to_wire()) for key, write in records.items()}
        done = self._ledger.commit(batch, packed)
        self.arriving.update(records)

        def arrived(_: object) -> None:
            for key in records:
                del self.arriving[key]
            if not done.exception():
                self.records.update(records)

        done.add_done_callback(arrived)
        return asyncio.shield(done)

    async def clear(self, keys: Collection[bytes]) -> None:
        if keys:
            await self._ledger.commit(records=dict.fromkeys(keys))
            for key in keys:
                self.records.pop(key, None)


def unfinished_in(snapshot: Snapshot, shards: Collection[int]) -> list[Unfinished]:
    wanted = set(shards)
    writes = _stored(snapshot).values() if wanted else ()
    narrowed = (replace(write, shards=tuple(sorted(wanted.intersection(write.shards)))) for write in writes)
    return list(dict.fromkeys(write for write in narrowed if write.shards))


def _stored(snapshot: Snapshot) -> dict[bytes, Unfinished]:
    return {key: Unfinished.from_wire(msgpack.unpackb(value)) for key, value in snapshot.records(_PREFIX)}
