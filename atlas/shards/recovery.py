"""Going on when a majority of a shard's holders is gone for good. Only the operator can know that it is.

The survivors are declared to be the shard's holders. Then whatever any node has under any key is stored
again under the keys in those shards, so a statement is lost only if no copy is left under any of its keys.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from atlas.errors import AtlasError, Unavailable
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.rdf.columns import distinct, locate
from atlas.shards.census import Census, Report
from atlas.shards.directory import Directory
from atlas.shards.holders import Holders, nearest
from atlas.shards.keys import KeyScheme
from atlas.shards.leases import DRIFT, LEASE_SECONDS
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.moves import Mover
from atlas.shards.parcels import PARCEL_ENTRIES
from atlas.shards.runtime import Runtime, log, outcomes
from atlas.shards.writes import Writer
from atlas.storage.entries import KEY, NO_ENTRIES, Batch, Claims, G, S

# Lists that the lost holders agreed among themselves must never outnumber the one that replaces them.
_LEAP = 1 << 24
_UNREBUILT = b"shards/unrebuilt"


class Recovery:
    def __init__(
        self,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        mover: Mover,
        writer: Writer,
        census: Census,
        runtime: Runtime,
    ) -> None:
        self._scheme = scheme
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._mover = mover
        self._writer = writer
        self._census = census
        self._runtime = runtime
        members.handle("rebuild", self._on_rebuild)

    async def recover(self) -> dict[str, Any]:
        every = range(self._scheme.shard_count)
        reports = await self._census.reports(thorough=True)
        # The first exchange collects the newest lists, and the second hands them to everyone.
        for _ in range(2):
            await self._directory.exchange(dict.fromkeys(reports, every))
        lists = {shard: self._ledger.lists.get(shard, Holders(1, ())) for shard in every}
        living = {(node, report.life) for node, report in reports.items()}
        survivors = {
            shard: [member.id for member in holders.members if (member.id, member.life) in living]
            for shard, holders in lists.items()
        }
        old = {shard: holders for shard, holders in lists.items() if len(survivors[shard]) < holders.majority}

        # Noted first, so that running this again completes a recovery that was cut short.
        with self._ledger.store.snapshot() as snapshot:
            damaged = sorted({*old, *np.frombuffer(snapshot.record(_UNREBUILT) or b"", ">u2").tolist()})
        if damaged:
            await self._ledger.commit(records={_UNREBUILT: np.array(damaged, ">u2").tobytes()})
            await self._appoint(old, survivors, reports)
            calls = {node: self._members.ask(node, "rebuild", damaged, None) for node in reports}
            for error in (await outcomes(calls)).values():
                if isinstance(error, AtlasError):
                    raise Unavailable(f"the recovery was cut short; run it again on this node. {error}")
            await self._ledger.commit(records={_UNREBUILT: None})
        return {"recovered": len(damaged), "without_survivor": sum(not survivors[shard] for shard in old)}

    async def _appoint(
        self,
        old: Mapping[int, Holders],
        survivors: Mapping[int, list[NodeId]],
        reports: Mapping[NodeId, Report],
    ) -> None:
        log.warning("%d shards go on without a majority of their holders", len(old))
        await self._mover.seal(old)
        await asyncio.sleep(LEASE_SECONDS * DRIFT)
        heirs = {s: survivors[s] or nearest(self._scheme.network_key(s), reports, 1) for s in old}
        sources = {s: survivors[s] + [n for n, report in reports.items() if s in report.staged] for s in old}
        filled = await self._mover.fetch(old, heirs, sources)
        if any(len(filled[shard]) < len(heirs[shard]) for shard in old):
            raise Unavailable("the recovery was cut short, as another node failed; run it again on this node")
        leap = max(_LEAP, self._runtime.wall_microseconds())
        new = {shard: Holders(old[shard].number + leap, tuple(filled[shard].values())) for shard in old}
        await self._mover.announce(old, new)
        await self._directory.exchange(dict.fromkeys(reports, tuple(new)))

    async def _on_rebuild(self, _: Contact, damaged: Body) -> None:
        # One snapshot throughout, because shards begin to move, and be dropped here, as soon as they can.
        with self._ledger.store.snapshot() as snapshot:
            gathered: list[Batch] = []
            for shard in range(self._scheme.shard_count):
                resume: list[int] | None = []
                while resume is not None:
                    part, resume = await self._runtime.compute(
                        partial(snapshot.export, shard, resume), PARCEL_ENTRIES
                    )
                    gathered.append(part)
                    if sum(map(len, gathered)) >= PARCEL_ENTRIES:
                        await self._rewrite(gathered, damaged)
                        gathered = []
            await self._rewrite(gathered, damaged)

    async def _rewrite(self, parts: list[Batch], damaged: list[int]) -> None:
        claims = await self._runtime.compute(
            lambda: self._touching(Batch.merge(parts), damaged), PARCEL_ENTRIES
        )
        await self._writer.rewrite(claims, None)

    def _touching(self, batch: Batch, damaged: list[int]) -> Claims:
        """The batch's claims whose subject has a statement with a key or a term in a damaged shard."""
        entries = np.concatenate([NO_ENTRIES, *batch.entries.values()], axis=1)
        entries[KEY] = entries[S]
        is_damaged = np.zeros(self._scheme.shard_count, np.bool_)
        is_damaged[damaged] = True
        subjects = [entries[S, is_damaged[self._scheme.shards(ids)]] for ids in entries[S : G + 1]]
        for rows in self._scheme.index(Claims(entries, batch.terms)).entries.values():
            subjects.append(rows[S, is_damaged[self._scheme.shards(rows[KEY])]])
        chosen = locate(entries[S], distinct(np.concatenate(subjects)))[1]
        return Claims(entries.compress(chosen, axis=1), batch.terms)
