"""A holder's staged transactions.

A transaction is staged in numbered parts. A holder takes a shard's part only if it has all the earlier
ones there, so a count for each shard says exactly what it has, and the commit record says what it needs.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import msgpack

from atlas.overlay.peers import Contact
from atlas.shards.committer import Committer
from atlas.shards.data.collisions import CollisionGuard
from atlas.shards.data.messages import DiscardParts, Staged, StagePart
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime
from atlas.storage.changes import Discard, Stage, StoreChange
from atlas.storage.entries import Batch
from atlas.storage.snapshot import Snapshot

# Followed by a transaction's id for its sender, and by the id and a shard for its count of parts there.
_PREFIX = b"staged/"
TRANSACTION_BYTES = 12


@dataclass(slots=True)
class StagedTransaction:
    sender: Contact
    heard_at: float
    part_counts: dict[int, int] = field(default_factory=dict)  # of the parts that are on disk
    version: int | None = None  # once the log has said that it committed
    abandoned: bool = False
    is_recorded: bool = False  # whether the store has a record of its sender
    users: int = 0
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Staging:
    """Stores the parts that transactions send to this node, and counts them for each shard."""

    def __init__(
        self, committer: Committer, ledger: Ledger, members: Members, guard: CollisionGuard, runtime: Runtime
    ) -> None:
        self.transactions: dict[bytes, StagedTransaction] = {}
        self._committer = committer
        self._ledger = ledger
        self._guard = guard
        self._runtime = runtime
        with committer.store.snapshot() as snapshot:
            for key, value in sorted(snapshot.records(_PREFIX)):
                name, shard = key[len(_PREFIX) :][:TRANSACTION_BYTES], key[len(_PREFIX) + TRANSACTION_BYTES :]
                staged = self.transactions.setdefault(
                    name, StagedTransaction(members.contact(members.me), 0.0)
                )
                staged.heard_at = runtime.now()
                if shard:
                    staged.part_counts[int.from_bytes(shard)] = int.from_bytes(value)
                else:
                    staged.sender, staged.is_recorded = Contact(*msgpack.unpackb(value)), True
        members.serve(StagePart, self._on_stage)
        members.serve(DiscardParts, self._on_discard)

    def complete(self, transaction: bytes, needed: Mapping[int, int], shards: Collection[int]) -> list[int]:
        """Those of the shards in which this node has all the `needed` parts."""
        counts = staged.part_counts if (staged := self.transactions.get(transaction)) else {}
        short = {shard for shard, parts in needed.items() if counts.get(shard, 0) < parts}
        return [shard for shard in shards if shard not in short] if short else list(shards)

    @asynccontextmanager
    async def changing(self, transaction: bytes, sender: Contact) -> AsyncIterator[StagedTransaction]:
        """A block in which this task alone may add to a transaction or discard it."""
        staged = self.transactions.setdefault(transaction, StagedTransaction(sender, self._runtime.now()))
        staged.users += 1
        try:
            async with staged.lock:
                yield staged
        finally:
            staged.users -= 1

    async def store(
        self,
        transaction: bytes,
        batch: Batch,
        counts: Mapping[int, int],
        epochs: Mapping[int, int] | None = None,
    ) -> bool:
        """Store a part, within `changing`.

        False, with nothing stored, if one of the `epochs` has been sealed meanwhile.
        """
        staged, store = self.transactions[transaction], self._committer.store
        prepared = await self._runtime.compute(lambda: store.prepare(batch), len(batch))
        # Nothing may wait between this test and the commit's taking its turn, or a seal could come between.
        if not all(self._ledger.takes_writes(shard, epoch) for shard, epoch in (epochs or {}).items()):
            if not isinstance(prepared, Batch):
                prepared.discard()
            return False
        records = {_key(transaction, shard): count.to_bytes(4) for shard, count in counts.items()}
        records[_PREFIX + transaction] = msgpack.packb(staged.sender.to_wire())
        staged.is_recorded = True
        await self._committer.commit(StoreChange([Stage(transaction, prepared)], records))
        staged.part_counts.update(counts)
        return True

    async def discard(self, transaction: bytes) -> None:
        if not (known := self.transactions.get(transaction)):
            return
        async with self.changing(transaction, known.sender) as staged:
            records = dict.fromkeys(
                [_PREFIX + transaction, *(_key(transaction, s) for s in staged.part_counts)]
            )
            staged.part_counts, staged.is_recorded = {}, False
            await self._committer.commit(StoreChange([Discard(transaction)], records, sync=False))
        self.note_applied(transaction, ())

    def records_after_applying(self, transaction: bytes, shards: Collection[int]) -> dict[bytes, None]:
        """The records to delete in the change that applies a transaction to some shards."""
        records = dict.fromkeys(_key(transaction, shard) for shard in shards)
        staged = self.transactions[transaction]
        if not staged.users and len(shards) == len(staged.part_counts):
            records[_PREFIX + transaction], staged.is_recorded = None, False
        return records

    def note_applied(self, transaction: bytes, shards: Collection[int]) -> None:
        if staged := self.transactions.get(transaction):
            for shard in shards:
                staged.part_counts.pop(shard, None)
            if not staged.part_counts and not staged.users and not staged.is_recorded:
                del self.transactions[transaction]

    def adopt_strays(self, me: Contact) -> None:
        """Note the entries of an interrupted copy, which have no counts, so that they get discarded."""
        with self._committer.store.snapshot() as snapshot:
            for name in snapshot.transactions():
                self.transactions.setdefault(name, StagedTransaction(me, self._runtime.now()))

    async def _on_stage(self, sender: Contact, request: StagePart) -> Staged:
        # A part that is on its way to the disk must be counted, even if its sender stops waiting.
        return await self._runtime.finish(self._stage(sender, request))

    async def _stage(self, sender: Contact, request: StagePart) -> Staged:
        name, earlier, bits = request.transaction, request.earlier_parts, self._committer.store.shard_bits
        async with self.changing(name, sender) as staged:
            staged.heard_at = self._runtime.now()
            counts = staged.part_counts
            unsealed = [s for s, epoch in request.epochs.items() if self._ledger.takes_writes(s, epoch)]
            had = [shard for shard in unsealed if counts.get(shard, 0) > earlier.get(shard, 0)]
            incomplete = [shard for shard in unsealed if counts.get(shard, 0) < earlier.get(shard, 0)]
            due = sorted(set(unsealed).difference(had, incomplete))
            if not due:
                return Staged(had, incomplete)
            batch = request.batch
            if len(due) < len(request.epochs):
                batch = await self._runtime.compute(lambda: request.batch.select(due, bits), len(batch))
            async with self._guard.admitting(batch.terms):
                new_counts = {shard: earlier.get(shard, 0) + 1 for shard in due}
                stored = await self.store(name, batch, new_counts, {s: request.epochs[s] for s in due})
            return Staged(had + due if stored else had, incomplete)

    async def _on_discard(self, _: Contact, request: DiscardParts) -> None:
        await self._runtime.finish(self.discard(request.transaction))


def stored_count(snapshot: Snapshot, transaction: bytes, shard: int) -> int:
    """How many parts the snapshot itself has, which memory may not say while a change is under way."""
    return int.from_bytes(snapshot.record(_key(transaction, shard)) or b"")


def _key(transaction: bytes, shard: int) -> bytes:
    return _PREFIX + transaction + shard.to_bytes(2)
