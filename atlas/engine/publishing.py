"""A document's way from a file into a transaction: one batch is stored while the next is being read."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from atlas.limits import Budget, MemoryPool
from atlas.rdf.columns import Quads
from atlas.rdf.reading import Batches, ReadOptions, ReadReport

# What a batch costs while it is read, indexed and staged, with the next one on its way.
_BYTES_A_STATEMENT, _COPIES_OF_TEXT = 1_000, 6
_DOCUMENTS_IN_MEMORY = 4


class Publisher:
    """Reads documents on threads of its own, so that they and queries never queue behind one another."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(6, "atlas-publish")

    async def publish(
        self, path: Path, options: ReadOptions, budget: Budget, store: Callable[[Quads], Awaitable[None]]
    ) -> ReadReport:
        """Give each batch to `store`. At a fault it raises, and the caller must take back what was stored."""
        own = Budget(budget.seconds_left)  # abandoned apart from the request's, which may try again

        def check() -> None:
            budget.check()
            own.check()

        options = replace(options, check=check)
        batches = Batches(path, _within_memory(options, budget, budget.pool) if budget.pool else options)
        reading = self._threads.submit(next, batches, None)
        try:
            while (batch := await asyncio.wrap_future(reading)) is not None:
                reading = self._threads.submit(next, batches, None)
                await store(batch)
        except BaseException:
            own.abandon()
            reading.add_done_callback(lambda _: self._close_later(batches))
            raise
        return batches.report

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _close_later(self, batches: Batches) -> None:
        try:
            self._threads.submit(batches.close)
        except RuntimeError:  # the node is stopping
            batches.close()


def _within_memory(options: ReadOptions, budget: Budget, pool: MemoryPool) -> ReadOptions:
    """Options that reserve memory as a batch grows, since a file may unpack to any size."""
    share = pool.size // _DOCUMENTS_IN_MEMORY

    def growing(statements: int, size: int) -> None:
        options.check()
        cost = statements * _BYTES_A_STATEMENT + size * _COPIES_OF_TEXT
        budget.reserve(min(cost, share), "storing the document")

    return replace(
        options,
        growing=growing,
        batch_statements=min(options.batch_statements, share // _BYTES_A_STATEMENT),
        batch_bytes=min(options.batch_bytes, share // _COPIES_OF_TEXT),
    )
