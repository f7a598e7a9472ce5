"""A write from start to finish: check, then terms, then subjects, then the other keys.

Each stage is durable before the next begins. So an entry never names a term that cannot be looked up, and
never exists under another key unless a majority of its subject's holders will see the write through.
"""

from __future__ import annotations

import asyncio
from enum import IntEnum

import numpy as np

from atlas.errors import ShardUnavailable, WriteInDoubt
from atlas.overlay.peers import Body, Contact, Peers
from atlas.shards.keys import KeyScheme
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.pending import Unfinished
from atlas.shards.quorum import Quorum, Receipts
from atlas.shards.runtime import Runtime
from atlas.storage.entries import REMOVED, STAMP, Batch, Claims, Index

# Holders ask within a second. A write that is forgotten by then is only stored again.
_REMEMBERED_WRITES = 20_000


class Fate(IntEnum):
    ABANDONED = 0
    UNDER_WAY = 1
    FINISHED = 2


class Writer:
    def __init__(
        self,
        peers: Peers,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        quorum: Quorum,
        runtime: Runtime,
    ) -> None:
        self._peers = peers
        self._scheme = scheme
        self._ledger = ledger
        self._quorum = quorum
        self._runtime = runtime
        self._under_way: dict[bytes, asyncio.Event] = {}
        self._finished: dict[bytes, None] = {}
        self._last_stamp = 0
        self._alone = (-1, False)
        members.handle("fates", self._on_fates)

    async def write(self, claims: Claims) -> None:
        if not len(claims):
            return
        batch = await self._runtime.compute(lambda: self._scheme.index(claims), len(claims))
        if self._is_alone():
            with self._ledger.store.snapshot() as snapshot:
                clock = snapshot.clock()
            stamp = await self._stamp(batch, clock)
            if self._is_alone():
                await self._ledger.commit(batch)
                return
            terms_at = (await self._check(batch))[1]
        else:
            clock, terms_at = await self._check(batch)
            stamp = await self._stamp(batch, clock)
        await self._spread(batch, stamp, terms_at)

    async def rewrite(self, claims: Claims, stamp: int | None) -> None:
        """Store claims under all their keys with the stamps that they have.

        Where they are all of one write, give its `stamp`, so that others will finish it if this node cannot.
        """
        if not len(claims):
            return
        batch = await self._runtime.compute(lambda: self._scheme.index(claims), len(claims))
        await self._spread(batch, stamp, (await self._check(batch))[1])

    def _is_alone(self) -> bool:
        """Whether this node is the only holder of everything, so that one commit is the whole write."""
        ledger = self._ledger
        if self._alone[0] != ledger.version:
            everything = len(ledger.held) == self._scheme.shard_count and not ledger.votes
            alone = everything and all(len(holders.members) == 1 for holders in ledger.held.values())
            self._alone = ledger.version, alone
        return self._alone[1]

    async def _check(self, batch: Batch) -> tuple[int, Receipts | None]:
        shards = await self._runtime.compute(lambda: batch.shards(self._scheme.shard_bits), len(batch))
        return await self._quorum.check(Batch({}, batch.terms), shards)

    async def _stamp(self, batch: Batch, clock: int) -> int:
        """The time of day only helps to order writes that nobody waited for; `clock` keeps the promise."""
        stamp = max((max(clock, self._last_stamp) | REMOVED) + 1, 2 * self._runtime.wall_microseconds())
        self._last_stamp = stamp

        def apply() -> None:
            for entries in batch.entries.values():
                entries[STAMP] &= np.uint64(REMOVED)
                entries[STAMP] |= np.uint64(stamp)

        await self._runtime.compute(apply, len(batch))
        return stamp

    async def _spread(self, batch: Batch, stamp: int | None, terms_at: Receipts | None) -> None:
        if terms_at is None:
            terms_at = await self._quorum.store(Batch({}, batch.terms), {})
        write = self._runtime.random.randbytes(12)
        others = dict(batch.entries)
        subjects = {Index.SUBJECT: others.pop(Index.SUBJECT)}
        self._under_way[write] = asyncio.Event()
        try:
            note = None if stamp is None else Unfinished(write, self._peers.me, stamp).to_wire()
            await self._quorum.store(Batch(subjects, batch.terms), terms_at, note)
            await self._quorum.store(Batch(others, batch.terms), terms_at)
        except ShardUnavailable as error:
            raise WriteInDoubt(
                f"the write may or may not take effect; it is safe to repeat. {error}"
            ) from error
        finally:
            self._under_way.pop(write).set()
        self._finished[write] = None
        if len(self._finished) > 2 * _REMEMBERED_WRITES:
            self._finished = dict.fromkeys(list(self._finished)[_REMEMBERED_WRITES:])

    async def _on_fates(self, _: Contact, body: Body) -> Body:
        writes, wait = body
        for write in writes if wait else ():
            if ended := self._under_way.get(write):
                await ended.wait()
        return [int(self._fate(write)) for write in writes]

    def _fate(self, write: bytes) -> Fate:
        if write in self._finished:
            return Fate.FINISHED
        return Fate.UNDER_WAY if write in self._under_way else Fate.ABANDONED
