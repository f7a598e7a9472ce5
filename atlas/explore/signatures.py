"""A node's signatures, each rebuilt in the background for as long as somebody uses it."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from atlas.engine.rows import Rows
from atlas.engine.source import Source
from atlas.errors import AtlasError, Unavailable
from atlas.explore.signature import BUILD_BYTES_PER_STATEMENT, Signature
from atlas.limits import Budget

Graphs: TypeAlias = frozenset[int] | None

_MAX_KEPT = 8
_SHARDS_AT_ONCE = 16
_POLL_SECONDS = 0.5
_IDLE_SECONDS = 900.0
_BUILD_SECONDS = 600.0
# Resting this many times as long as the last build took keeps rebuilding to a small share of the node.
_REST_FACTOR = 3

log = logging.getLogger(__name__)


async def build(source: Source, graphs: Graphs, shard_count: int) -> Signature:
    parts, total = [], 0
    for first in range(0, shard_count, _SHARDS_AT_ONCE):
        shards = range(first, min(first + _SHARDS_AT_ONCE, shard_count))
        parts.append((await source.statements(shards, graphs)).select("spo"))
        total += len(parts[-1])
        source.budget.check_memory(total * BUILD_BYTES_PER_STATEMENT, "the graph signature")

    def work() -> Signature:
        statements = Rows.concat(parts)
        parts.clear()
        return Signature.of(statements, source.budget)

    return await asyncio.to_thread(work)


@dataclass(slots=True)
class _Kept:
    used: float = 0.0
    versions: list[int] | None = None
    signature: Signature | None = None  # None with `versions` set: that data cannot be summarised here
    keeper: asyncio.Task[None] | None = None


class Signatures:
    """A cache of signatures, one for each set of graphs that suggestions have been asked about."""

    def __init__(self, open_source: Callable[[Budget], Source], memory: int) -> None:
        self._open_source = open_source
        self._memory = memory
        self._kept: dict[Graphs, _Kept] = {}
        self._building = asyncio.Lock()

    def current(self, graphs: Graphs, versions: list[int]) -> Signature | None:
        """The signature of exactly this version of the data, if it is ready. Asking keeps it up to date."""
        kept = self._kept[graphs] = self._kept.pop(graphs, _Kept())  # the last is the most recently used
        kept.used = time.monotonic()
        if kept.keeper is None or kept.keeper.done():
            kept.keeper = asyncio.create_task(self._keep(graphs, kept, versions))
        if len(self._kept) > _MAX_KEPT and (keeper := self._kept.pop(next(iter(self._kept))).keeper):
            keeper.cancel()
        return kept.signature if kept.versions == versions else None

    async def close(self) -> None:
        keepers = [kept.keeper for kept in self._kept.values() if kept.keeper]
        for keeper in keepers:
            keeper.cancel()
        await asyncio.gather(*keepers, return_exceptions=True)

    async def _keep(self, graphs: Graphs, kept: _Kept, last_seen: list[int]) -> None:
        while time.monotonic() - kept.used < _IDLE_SECONDS:
            async with self._building:
                started, budget = time.monotonic(), Budget(_BUILD_SECONDS, self._memory)
                source = self._open_source(budget)
                try:
                    versions = await source.versions()
                    # While writes keep coming, a signature would be stale before it was done.
                    if versions == last_seen and versions != kept.versions:
                        await self._rebuild(graphs, kept, source, versions)
                    last_seen = versions
                except Unavailable as error:
                    log.debug("the graph signature waits for the network: %s", error)
                finally:
                    budget.abandon()
            await asyncio.sleep(_POLL_SECONDS + _REST_FACTOR * (time.monotonic() - started))

    @staticmethod
    async def _rebuild(graphs: Graphs, kept: _Kept, source: Source, versions: list[int]) -> None:
        kept.versions = kept.signature = None
        try:
            signature = await build(source, graphs, len(versions))
        except Unavailable:
            raise
        except AtlasError as error:
            log.warning("suggestions will come from the data: %s", error)
            signature = None
        kept.versions, kept.signature = versions, signature
