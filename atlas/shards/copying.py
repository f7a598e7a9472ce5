"""Copying shards from another node: the one mechanism behind hand-over, catching up and repair."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from atlas.overlay.peers import Body, Contact, NodeId
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.parcels import PARCEL_ENTRIES, PARCEL_TEXT_BYTES, text_bytes
from atlas.shards.pending import Pending, Unfinished, unfinished_in
from atlas.shards.runtime import Runtime
from atlas.storage.entries import Batch
from atlas.storage.snapshot import Snapshot

# Opening a shard's tables costs about as much as copying this many entries.
_SHARD_OVERHEAD_ENTRIES = 500


class Copier:
    def __init__(self, ledger: Ledger, members: Members, pending: Pending, runtime: Runtime) -> None:
        self.entries_copied = 0
        self._ledger = ledger
        self._members = members
        self._pending = pending
        self._runtime = runtime
        members.handle("copy", self._on_copy)

    async def pull(self, source: NodeId, numbers: Mapping[int, int]) -> list[int]:
        """Merge in what `source` has of the shards, each under the list with this number.

        Returns the shards of which this node now has all that the source had when the call began. Those
        whose list has changed at either end are left out.
        """
        left, complete, resume = dict(numbers), [], None
        while left:
            with self._ledger.store.snapshot() as snapshot:
                digests = snapshot.digests().tolist()
            wanted = [[shard, number, digests[shard]] for shard, number in left.items()]
            wire, unfinished, done, moved, resume = await self._members.ask(source, "copy", [wanted, resume])
            if outdated := [shard for shard, number in left.items() if self._ledger.number(shard) != number]:
                # The piece may have entries of a shard that has just been dropped here.
                done, moved, resume = [], outdated, None
            elif len(batch := Batch.from_wire(wire)) or len(batch.terms):
                news = await self._pending.commit(batch, map(Unfinished.from_wire, unfinished))
                self.entries_copied += len(news)
            complete += done
            for shard in (*done, *moved):
                del left[shard]
        return complete

    async def _on_copy(self, _: Contact, body: Body) -> Body:
        wanted, resume = body
        snapshot = self._ledger.store.snapshot()
        digests = snapshot.digests().tolist()
        same, moved, differing = [], [], []
        for shard, number, digest in wanted:
            if self._ledger.number(shard) != number:
                moved.append(shard)
            elif digests[shard] == digest:
                same.append(shard)
            else:
                differing.append(shard)
        live, tombstones = snapshot.sizes()
        rows = int((live + tombstones)[differing].sum()) + _SHARD_OVERHEAD_ENTRIES * len(differing)

        def piece() -> list[Any]:
            with snapshot:
                batch, done, following = _export(snapshot, differing, resume)
                # An entry must not travel without the duty to finish its write.
                unfinished = unfinished_in(snapshot, [*done, *(following or ())[:1]])
            return [batch.to_wire(), [write.to_wire() for write in unfinished], same + done, moved, following]

        return await self._runtime.compute(piece, rows)


def _export(snapshot: Snapshot, shards: list[int], resume: Body) -> tuple[Batch, list[int], list[Any] | None]:
    """One message's worth of the shards, those that it completes, and where in which shard it stops."""
    parts: list[Batch] = []
    done: list[int] = []
    entries_left, bytes_left = PARCEL_ENTRIES, PARCEL_TEXT_BYTES
    for shard in shards:
        position = resume[1] if resume and resume[0] == shard else None
        at_most = entries_left
        part, following = snapshot.export(shard, position, at_most)
        while text_bytes(part.terms) > PARCEL_TEXT_BYTES and at_most > 1:
            at_most = max(1, min(at_most, len(part) + len(part.terms)) // 4)
            part, following = snapshot.export(shard, position, at_most)
        parts.append(part)
        if following:
            return Batch.merge(parts), done, [shard, following]
        done.append(shard)
        entries_left -= len(part)
        bytes_left -= text_bytes(part.terms)
        if entries_left <= 0 or bytes_left <= 0:
            break
    return Batch.merge(parts), done, None
