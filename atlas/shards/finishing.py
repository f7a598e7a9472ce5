"""Seeing through the writes whose senders died or gave up."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from atlas.errors import AtlasError
from atlas.overlay.peers import NodeId
from atlas.rdf.columns import Terms
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.pending import Pending, Unfinished
from atlas.shards.runtime import Runtime, log, outcomes
from atlas.shards.writes import Fate, Writer
from atlas.storage.entries import NO_ENTRIES, Claims

_REVIEW_SECONDS = 1.0
_RETRY_SECONDS = 4.0
_POLL_SECONDS = 0.1
_WRITES_AT_ONCE = 8


class Finisher:
    def __init__(
        self, ledger: Ledger, members: Members, pending: Pending, writer: Writer, runtime: Runtime
    ) -> None:
        self._ledger = ledger
        self._members = members
        self._pending = pending
        self._writer = writer
        self._runtime = runtime
        self._abandoned: set[bytes] = set(pending.records)

    def start(self) -> None:
        self._runtime.repeat(self._review, _REVIEW_SECONDS)
        self._runtime.repeat(self._finish_all, _REVIEW_SECONDS)

    async def stop(self) -> None:
        """A record that outlives its sender's memory of it makes the whole write be stored again."""
        with suppress(AtlasError, TimeoutError):
            async with asyncio.timeout(_REVIEW_SECONDS):
                await self._review()

    def abandoned(self) -> int:
        return len({write.stamp for key, write in self._pending.records.items() if key in self._abandoned})

    async def finished(self, stamps: Collection[int] | None) -> None:
        pending = self._pending
        wanted = None if stamps is None else set(stamps)
        records = {
            key: write
            for key, write in (pending.records | pending.arriving).items()
            if wanted is None or write.stamp in wanted
        }
        for key, fate in (await self._fates(records, wait=True)).items():
            while fate != Fate.FINISHED and (key in pending.records or key in pending.arriving):
                await asyncio.sleep(_POLL_SECONDS)

    async def _review(self) -> None:
        """Ask the senders what became of their writes, which spares each write a closing message."""
        fates = await self._fates(dict(self._pending.records), wait=False)
        self._abandoned = {key for key, fate in fates.items() if fate == Fate.ABANDONED}
        await self._pending.clear([key for key, fate in fates.items() if fate == Fate.FINISHED])

    async def _fates(self, records: Mapping[bytes, Unfinished], *, wait: bool) -> dict[bytes, Fate]:
        keys_of: dict[NodeId, list[bytes]] = {}
        for key, write in records.items():
            self._members.hear_of([write.sender])
            keys_of.setdefault(write.sender.id, []).append(key)
        senders = self._members.answering(keys_of)
        questions = {node: [[records[key].write for key in keys_of[node]], wait] for node in senders}
        fates = dict.fromkeys(records, Fate.ABANDONED)
        for node, reply in (await self._members.ask_each("fates", questions)).items():
            fates.update(zip(keys_of[node], reply, strict=True))
        return fates

    async def _finish_all(self) -> None:
        groups: dict[int, dict[bytes, tuple[int, ...]]] = {}
        for key, write in self._pending.records.items():
            if key in self._abandoned:
                groups.setdefault(write.stamp, {})[key] = write.shards
        waiting, failures = list(groups), []
        for start in range(0, len(waiting), _WRITES_AT_ONCE):
            calls = {of: self._finish(of, groups[of]) for of in waiting[start : start + _WRITES_AT_ONCE]}
            failures += [error for error in (await outcomes(calls)).values() if isinstance(error, AtlasError)]
        if failures:
            log.info("%d interrupted writes cannot be finished yet: %s", len(failures), failures[0])
            await asyncio.sleep(_RETRY_SECONDS)

    async def _finish(self, stamp: int, records: dict[bytes, tuple[int, ...]]) -> None:
        shards = sorted({shard for shards in records.values() for shard in shards})
        sizes = self._ledger.sizes()
        rows = sum(sizes[shard] for shard in shards)
        claims = await self._runtime.compute(lambda: self._claims(shards, stamp), rows)
        await self._writer.rewrite(claims, stamp)
        await self._pending.clear(records)

    def _claims(self, shards: Collection[int], stamp: int) -> Claims:
        with self._ledger.store.snapshot() as snapshot:
            parts = [snapshot.stamped(shard, stamp) for shard in shards]
        entries = np.concatenate([NO_ENTRIES, *(part.entries for part in parts)], axis=1)
        return Claims(entries, Terms.merge([part.terms for part in parts]))
