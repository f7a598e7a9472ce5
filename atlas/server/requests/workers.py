"""Waiting for a node's worker threads, so that its store is not closed while one reads it.

Cancelling a request does not stop the thread that works for it. Several nodes may share one event loop and
its threads.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar
from weakref import WeakSet

from atlas.host import usable_processors

P = ParamSpec("P")
T = TypeVar("T")

_SPARE_THREADS = 4  # for work that waits on the disk

_jobs: ContextVar[set[Future[Any]]] = ContextVar("jobs")
_watched_loops: WeakSet[asyncio.AbstractEventLoop] = WeakSet()


class _WatchedPool(ThreadPoolExecutor):
    def submit(self, work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        job = super().submit(work, *args, **kwargs)
        if (jobs := _jobs.get(None)) is not None:
            jobs.add(job)
            job.add_done_callback(jobs.discard)
        return job


class Workers:
    def __init__(self) -> None:
        self._jobs: set[Future[Any]] = set()

    def adopt(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work`, keeping track of what it, and all that it starts, hands to the loop's threads."""
        loop = asyncio.get_running_loop()
        if loop not in _watched_loops:
            _watched_loops.add(loop)
            loop.set_default_executor(_WatchedPool(usable_processors() + _SPARE_THREADS, "atlas-work"))
        context = copy_context()
        context.run(_jobs.set, self._jobs)
        return loop.create_task(work, context=context)

    async def finish(self) -> None:
        while self._jobs:
            await asyncio.sleep(0.01)
