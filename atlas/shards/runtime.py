"""Clocks, chance, threads and tasks: what replication takes from the machine, and a simulation replaces."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from random import Random
from typing import Any, Protocol, TypeVar

from atlas.errors import AtlasError, Unreachable
from atlas.limits import INLINE_ROWS
from atlas.storage.committer import Committer
from atlas.storage.entries import Batch
from atlas.storage.store import Store
from atlas.storage.transaction import Change

log = logging.getLogger("atlas.shards")

K = TypeVar("K")
T = TypeVar("T")

# A lease must run out while the machine is suspended, too.
_STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Commits(Protocol):
    def commit(self, change: Change) -> asyncio.Future[Batch]: ...

    async def close(self) -> None: ...


class Runtime:
    def __init__(self, random: Random | None = None) -> None:
        self.random = random or Random()
        self.stopped = False
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._threads: set[asyncio.Future[Any]] = set()

    def now(self) -> float:
        """Seconds that never jump. They mean nothing on another node."""
        return time.clock_gettime(_STEADY_CLOCK)

    def refuse_if_stopped(self) -> None:
        if self.stopped:
            raise Unreachable("the node is stopping")

    def wall_microseconds(self) -> int:
        """The time of day, which may be set wrong."""
        return time.time_ns() // 1000

    def committer(self, store: Store) -> Commits:
        return Committer(store)

    async def compute(self, work: Callable[[], T], rows: int) -> T:
        """Do `work`, off the event loop if it handles many `rows`."""
        if rows < INLINE_ROWS:
            return work()
        thread = asyncio.get_running_loop().run_in_executor(None, work)
        self._threads.add(thread)
        thread.add_done_callback(self._threads.discard)
        return await asyncio.shield(thread)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._reap)
        if self.stopped:
            task.cancel()
        return task

    def repeat(self, duty: Callable[[], Awaitable[None]], seconds: float, bell: Bell | None = None) -> None:
        """Do `duty` now, and again after each pause or when the bell rings."""

        async def forever() -> None:
            while True:
                try:
                    await duty()
                except AtlasError as error:
                    log.debug("%s will be tried again: %s", duty.__qualname__, error)
                except Exception:
                    log.exception("%s failed", duty.__qualname__)
                await (bell.wait(seconds) if bell else asyncio.sleep(seconds))

        self.spawn(forever())

    async def stop(self) -> None:
        """Threads are waited for, because they may be reading the store that is about to close."""
        self.stopped = True
        while self._tasks or self._threads:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait([*self._tasks, *self._threads])

    def _reap(self, task: asyncio.Task[None]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


class Bell:
    """Ends one waiter's pause early. A ring while nobody waits ends the next pause."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def wait(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self.ring)
        try:
            await self._rung.wait()
        finally:
            timer.cancel()
        self._rung.clear()


async def outcomes(calls: Mapping[K, Coroutine[Any, Any, T]]) -> dict[K, T | AtlasError]:
    """Run the calls side by side, and give each one's result or error."""

    async def outcome(call: Awaitable[T]) -> T | AtlasError:
        try:
            return await call
        except AtlasError as error:
            return error

    if len(calls) < 2:
        return {key: await outcome(call) for key, call in calls.items()}

    def started(call: Coroutine[Any, Any, T]) -> asyncio.Task[T | AtlasError]:
        task = asyncio.create_task(outcome(call))
        # A task that is cancelled before its first step never reaches the call.
        task.add_done_callback(lambda _: call.close())
        return task

    return dict(zip(calls, await asyncio.gather(*map(started, calls.values())), strict=True))


async def answers(calls: Mapping[K, Coroutine[Any, Any, T]]) -> dict[K, T]:
    """The results of those calls that succeed."""
    results = await outcomes(calls)
    return {key: result for key, result in results.items() if not isinstance(result, AtlasError)}
