"""Moving claims between the network and a dump. A dump is one version, and a restore is one transaction."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Iterator

import numpy as np

from atlas.engine.engine import Engine
from atlas.engine.holders.shard_scans import LAST_ID, claim_pages
from atlas.engine.rows import Rows
from atlas.limits import MB, Budget
from atlas.server.backup.archive import Archive, ArchiveWriter
from atlas.server.requests.owners import salt_records
from atlas.shacl.installed import without_shapes
from atlas.storage.entries import OWNER, Claims, S

_BATCH_CLAIMS, _BATCH_TEXT_BYTES = 400_000, 64 * MB


class Backups:
    """Streams a network's claims into a dump, and a dump's claims into a transaction."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._salt = engine.shards.scheme.settings.salt

    async def dump(self, budget: Budget) -> AsyncGenerator[bytes]:
        writer, client = ArchiveWriter(), self._engine.client(budget)
        await client.prepare()
        # The opening waits for the first page, so that a network that is down gives a proper error.
        opening = writer.opening(self._salt, client.view.version)
        async for claims in claim_pages(client, (0, LAST_ID)):
            yield opening + await asyncio.to_thread(writer.claims, claims)
            opening = b""
        yield opening + writer.closing()

    async def restore(self, archive: Archive, budget: Budget, *, with_shapes: bool) -> int:
        """Add a dump's claims to the budget's transaction. Returns their number."""
        transaction = self._engine.client(budget).point.transaction
        assert transaction
        if archive.salt != self._salt:
            await transaction.write(Claims.of(salt_records([archive.salt])))
        pieces = archive.claims() if with_shapes else filter(len, map(without_shapes, archive.claims()))
        restored, batches = 0, _batched(pieces)
        while batch := await asyncio.to_thread(next, batches, None):
            await transaction.write(batch)
            restored += len(batch)
        return restored


def _batched(pieces: Iterator[Claims]) -> Iterator[Claims]:
    parts: list[Claims] = []
    for piece in pieces:
        parts.append(piece)
        text_bytes = sum(part.terms.texts.estimated_size() for part in parts)
        if sum(map(len, parts)) >= _BATCH_CLAIMS or text_bytes >= _BATCH_TEXT_BYTES:
            yield _merged(parts)
            parts = []
    if parts:
        yield _merged(parts)


def _merged(parts: list[Claims]) -> Claims:
    whole = Claims.merge(parts)
    first, _ = Rows({str(field): whole.entries[field] for field in range(S, OWNER + 1)}, len(whole)).groups()
    return Claims(whole.entries.take(np.sort(first), axis=1), whole.terms)
