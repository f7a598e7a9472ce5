"""Bringing a cache up to date, in a task that outlives the request that needed it."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from atlas.engine.engine import Engine
from atlas.engine.source import Source
from atlas.engine.trace import Trace
from atlas.limits import Budget, Limits
from atlas.overlay.peers import Traffic

T = TypeVar("T")

_SECONDS = 3600.0


class Upkeep:
    """Runs one job at a time.

    A first build may outlast its request, and the next request then finds it done.
    """

    def __init__(self, engine: Engine, limits: Limits) -> None:
        self._engine = engine
        self._limits = limits
        self._turn = asyncio.Lock()
        self._running: asyncio.Task[Any] | None = None

    async def run(self, job: Callable[[Source], Awaitable[T]], version: int, traffic: Traffic) -> T:
        """Run a job on the version of the request that needs it, and wait for its result."""
        await self._turn.acquire()
        self._running = asyncio.create_task(self._work(job, version, traffic))
        self._running.add_done_callback(self._finished)
        result: T = await asyncio.shield(self._running)
        return result

    async def stop(self) -> None:
        if self._running is not None:
            self._running.cancel()
            await asyncio.wait([self._running])

    async def _work(self, job: Callable[[Source], Awaitable[T]], version: int, traffic: Traffic) -> T:
        budget, trace = Budget(_SECONDS, self._limits.max_query_memory), Trace()
        trace.traffic = traffic
        self._engine.read_known(budget, version)
        try:
            return await job(self._engine.source(budget, trace=trace))
        finally:
            budget.abandon()

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._turn.release()
        if not task.cancelled():
            task.exception()  # whoever asked may have left, and the next to ask will meet it again
