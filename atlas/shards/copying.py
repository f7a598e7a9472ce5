"""Copying shards from another node: the one mechanism behind hand-over, catching up and repair."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from atlas.overlay.peers import Body, Contact, NodeId
from atlas.rdf.columns import Ids
from atlas.shards.differences import lacking, sketch
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.parcels import PARCEL_ENTRIES, PARCEL_TEXT_BYTES, text_bytes
from atlas.shards.pending import Pending, Unfinished, unfinished_in
from atlas.shards.runtime import Runtime
from atlas.storage.entries import Batch
from atlas.storage.snapshot import Snapshot

# Opening a shard's tables costs about as much as copying this many entries, so a smaller one is sent whole.
SMALL_SHARD_ENTRIES = 500
_SKETCHED_ENTRIES_AT_ONCE = 500_000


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
        left, resume = dict(numbers), None
        complete: list[int] = []
        rechecked: set[int] = set()
        # Most copies prove identical, so nothing is sketched before the digests have been compared.
        compared = False
        while left:
            with self._ledger.store.snapshot() as snapshot:
                digests = snapshot.digests().tolist()
            wanted = [[shard, number, digests[shard]] for shard, number in left.items()]
            orders = [[resume[0], None]] if resume else await self._orders(left, sketched=compared)
            continued = resume[0] if resume else -1
            request, compared = [wanted, orders, resume and resume[1]], True
            wire, unfinished, done, moved, resume = await self._members.ask(source, "copy", request)
            if outdated := [shard for shard, number in left.items() if self._ledger.number(shard) != number]:
                # The piece may have entries of a shard that has just been dropped here.
                done, moved, resume = [], outdated, None
            elif len(batch := Batch.from_wire(wire)) or len(batch.terms):
                await self._pending.commit(batch, map(Unfinished.from_wire, unfinished))
                self.entries_copied += len(batch)
            if continued in done and continued not in rechecked:
                # Between two pieces a claim can pass from a table not yet sent to one that was.
                rechecked.add(continued)
                done = [shard for shard in done if shard != continued]
            complete += done
            for shard in (*done, *moved):
                del left[shard]
        return complete

    async def _orders(self, shards: Iterable[int], *, sketched: bool) -> list[list[Any]]:
        """The shards to ask for next, each large one with a sketch of what is here already."""
        sizes = self._ledger.sizes()
        small, large, rows = [], [], 0
        for shard in shards:
            if sizes[shard] < SMALL_SHARD_ENTRIES:
                small.append([shard, None])
            elif sketched and rows < _SKETCHED_ENTRIES_AT_ONCE:
                large.append(shard)
                rows += sizes[shard]

        def sketches() -> list[list[Any]]:
            with self._ledger.store.snapshot() as snapshot:
                return [[shard, sketch(snapshot, shard, sizes[shard])] for shard in large]

        return [*await self._runtime.compute(sketches, rows), *small]

    async def _on_copy(self, _: Contact, body: Body) -> Body:
        wanted, orders, position = body
        sizes = self._ledger.sizes()
        # Taken now: a shard can be dropped as soon as this handler waits.
        snapshot = self._ledger.store.snapshot()
        digests = snapshot.digests().tolist()
        moved = [shard for shard, number, _ in wanted if self._ledger.number(shard) != number]
        same = [
            s for s, number, digest in wanted if self._ledger.number(s) == number and digests[s] == digest
        ]
        settled = {*moved, *same}
        sketches = {shard: theirs for shard, theirs in orders if shard not in settled}

        def piece() -> list[Any]:
            with snapshot:
                batch, done, resume = _export(snapshot, sketches, position)
                # An entry must not travel without the duty to finish its write.
                unfinished = unfinished_in(snapshot, [*done, *(resume or ())[:1]])
            return [batch.to_wire(), [write.to_wire() for write in unfinished], same + done, moved, resume]

        return await self._runtime.compute(piece, sum(sizes[s] + SMALL_SHARD_ENTRIES for s in sketches))


def _export(
    snapshot: Snapshot, sketches: Mapping[int, Ids | None], position: list[int] | None
) -> tuple[Batch, list[int], list[Any] | None]:
    """One message's worth of the shards, those that it completes, and where in which shard it stops."""
    parts: list[Batch] = []
    done: list[int] = []
    entries_left, bytes_left = PARCEL_ENTRIES, PARCEL_TEXT_BYTES
    for shard, theirs in sketches.items():
        part = None if theirs is None else lacking(snapshot, shard, theirs, PARCEL_ENTRIES)
        following = None
        if part is None or text_bytes(part.terms) > PARCEL_TEXT_BYTES:
            part, following = _next_piece(snapshot, shard, position)
        parts.append(part)
        if following:
            return Batch.merge(parts), done, [shard, following]
        done.append(shard)
        entries_left -= len(part)
        bytes_left -= text_bytes(part.terms)
        if entries_left <= 0 or bytes_left <= 0:
            break
    return Batch.merge(parts), done, None


def _next_piece(snapshot: Snapshot, shard: int, position: list[int] | None) -> tuple[Batch, list[int] | None]:
    at_most = PARCEL_ENTRIES
    while True:
        part, following = snapshot.export(shard, position, at_most)
        if at_most == 1 or text_bytes(part.terms) <= PARCEL_TEXT_BYTES:
            return part, following
        at_most = max(1, min(at_most, len(part) + len(part.terms)) // 4)
