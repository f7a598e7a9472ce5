"""Moving claims between the network and a dump.

A dump has every write that was acknowledged before it began. It is no snapshot: of a write made
while it runs, it may have any part.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Iterator
from pathlib import Path

import numpy as np

from atlas.engine.rows import Rows
from atlas.engine.shard_client import ShardClient
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import Terms
from atlas.server.backup.archive import Archive, ArchiveWriter
from atlas.server.owners import salt_records
from atlas.shards.access import ShardAccess
from atlas.storage.entries import NO_ENTRIES, OWNER, Claims, G, Index, S, mentioned_ids
from atlas.storage.snapshot import Snapshot

_METHOD = "backup.claims"
_PIECE_CLAIMS = 50_000
_BATCH_CLAIMS = 250_000


class Backups:
    def __init__(self, shards: ShardAccess) -> None:
        self._shards = shards
        shards.peers.handle(_METHOD, self._serve)

    async def dump(self) -> AsyncGenerator[bytes]:
        writer = ArchiveWriter()
        # The opening waits for the first piece, so that a network that is down gives a proper error.
        opening = writer.opening(self._shards.scheme.settings.salt)
        for shard in range(self._shards.scheme.shard_count):
            after: list[int] | None = []
            while after is not None:
                claims, after = await self._fetch(shard, after)
                if len(claims):
                    yield opening + await asyncio.to_thread(writer.claims, claims)
                    opening = b""
        yield opening + writer.closing()

    async def restore(self, path: Path) -> int:
        """Add a dump's claims to the network, once all of it has been checked. Returns their number."""
        archive = await asyncio.to_thread(Archive, path)
        checking = archive.claims()
        while await asyncio.to_thread(next, checking, None) is not None:
            pass
        # First, so that no restored claim is ever out of its owner's reach.
        if archive.salt != self._shards.scheme.settings.salt:
            await self._shards.write(Claims.of(salt_records([archive.salt])))
        restored, batches = 0, _batched(archive.claims())
        while batch := await asyncio.to_thread(next, batches, None):
            await self._shards.write(batch)
            restored += len(batch)
        return restored

    async def _fetch(self, shard: int, after: list[int]) -> tuple[Claims, list[int] | None]:
        client = ShardClient(self._shards, Budget())
        ((entries, ids, texts, last),) = await client.holders([shard], _METHOD, lambda _: [shard, after])
        return Claims(entries, Terms(ids, texts)), last

    async def _serve(self, _: Contact, body: Body) -> Body:
        shard, after = body
        snapshot = self._shards.read([shard])
        # Shielded, because only the thread closes the snapshot.
        return await asyncio.shield(asyncio.to_thread(_read_piece, snapshot, shard, after))


def _read_piece(snapshot: Snapshot, shard: int, after: list[int]) -> Body:
    """The next claims past the statement `after`, and the last one's statement if there may be more."""
    with snapshot:
        low, high = snapshot.key_range(shard)
        found = next(snapshot.table(Index.SUBJECT).scan([(after or low, high)], _PIECE_CLAIMS), None)
        entries = found.entries() if found else NO_ENTRIES
        more = entries.shape[1] >= _PIECE_CLAIMS
        if after:
            entries = entries.compress((np.array(after, np.uint64) != entries[S:G].T).any(axis=1), axis=1)
        terms = snapshot.terms(mentioned_ids([entries]))
    return [entries, terms.ids, terms.texts, entries[S:G, -1].tolist() if more else None]


def _batched(pieces: Iterator[Claims]) -> Iterator[Claims]:
    parts: list[Claims] = []
    for piece in pieces:
        parts.append(piece)
        if sum(map(len, parts)) >= _BATCH_CLAIMS:
            yield _merged(parts)
            parts = []
    if parts:
        yield _merged(parts)


def _merged(parts: list[Claims]) -> Claims:
    entries = np.concatenate([part.entries for part in parts], axis=1)
    first, _ = Rows({str(field): entries[field] for field in range(S, OWNER + 1)}, entries.shape[1]).groups()
    return Claims(entries.take(np.sort(first), axis=1), Terms.merge([part.terms for part in parts]))
