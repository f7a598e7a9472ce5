"""How many statements each graph has. The holders count, and count again only the shards that change."""

from __future__ import annotations

import asyncio
import time
from contextlib import suppress

import numpy as np

from atlas.engine.engine import Engine
from atlas.engine.holders import shard_scans
from atlas.errors import AtlasError
from atlas.limits import Budget
from atlas.rdf.columns import Ids

_WAIT_SECONDS = 0.5
_COUNT_SECONDS = 600.0
# A count that takes longer than the wait is not repeated until so many times as long has passed.
_REST_FACTOR = 10
_SHARDS_AT_ONCE = 32


class GraphSizes:
    """One node's counts, each kept with the version at which its shard last changed."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._shards: dict[int, tuple[int, Ids]] = {}
        self._total: int | None = None
        self._counting: asyncio.Task[None] | None = None
        self._rests_until = 0.0

    async def by_graph(self, budget: Budget) -> tuple[Ids, Ids]:
        """The ids of the graphs and their exact sizes, the largest first, at the request's version."""
        versions, client = await self._engine.source(budget).versions(), self._engine.client(budget)
        await client.prepare()
        known = {
            shard: sizes for shard, (version, sizes) in self._shards.items() if version == versions[shard]
        }
        stale = [shard for shard in client.every_shard if shard not in known]
        for start in range(0, len(stale), _SHARDS_AT_ONCE):
            counted = await shard_scans.graph_sizes(client, stale[start : start + _SHARDS_AT_ONCE])
            self._shards |= {shard: (versions[shard], sizes) for shard, sizes in counted.items()}
            known |= counted
        rows = np.concatenate(list(known.values()), axis=1)

        def summed() -> tuple[Ids, Ids]:
            graphs, places = np.unique(rows[0], return_inverse=True)
            sizes = np.bincount(places, rows[1].view(np.int64), len(graphs)).astype(np.int64)
            order = (-sizes).argsort(kind="stable")
            return graphs.take(order), sizes.take(order).view(np.uint64)

        return await budget.run(summed, rows.shape[1])

    async def total(self) -> int | None:
        """The number of all statements, for a status, which is asked for often and must not wait long.

        Where counting is slow, it is the last count that has ended. None means that there is none yet,
        or that it failed.
        """
        if (self._counting is None or self._counting.done()) and time.monotonic() >= self._rests_until:
            self._counting = asyncio.create_task(self._count())
        if self._counting:
            await asyncio.wait([self._counting], timeout=_WAIT_SECONDS)
        return self._total

    async def close(self) -> None:
        if self._counting:
            self._counting.cancel()
            await asyncio.wait([self._counting])

    async def _count(self) -> None:
        budget, began, total = Budget(_COUNT_SECONDS), time.monotonic(), None
        try:
            with suppress(AtlasError):
                total = int((await self.by_graph(budget))[1].sum())
        finally:
            budget.abandon()
        self._total = total
        if total is not None and (seconds := time.monotonic() - began) > _WAIT_SECONDS:
            self._rests_until = time.monotonic() + _REST_FACTOR * seconds
