"""Background work that ends with its owner, and waiting that forgives this node's own pauses."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

# Silence is counted in ticks of this node's event loop and not by the clock. A node that was itself
# frozen or starved has then seen few ticks, and does not blame its peers.
TICK_SECONDS = 0.25
SILENT_TICKS = 8


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._closed = False

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        if self._closed:
            task.cancel()
        return task

    async def close(self) -> None:
        self._closed = True
        for task in self._running:
            task.cancel()
        if self._running:
            await asyncio.wait(self._running)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and task.exception():
            log.error("background work failed", exc_info=task.exception())


async def unless_silent(work: Coroutine[Any, Any, T]) -> T:
    """The result of `work`, or `TimeoutError` after as long as a peer may stay silent."""
    task = asyncio.create_task(work)
    try:
        for _ in range(SILENT_TICKS):
            await asyncio.wait([task], timeout=TICK_SECONDS)
            if task.done():
                return task.result()
        raise TimeoutError
    finally:
        task.cancel()
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
