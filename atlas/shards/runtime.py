"""Clocks, chance, threads and tasks: what replication takes from the machine, and a simulation replaces."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import Any, Literal, TypeAlias, TypeVar

from atlas.errors import AtlasError, Unreachable
from atlas.limits import INLINE_ROWS

logger = logging.getLogger("atlas.shards")

K = TypeVar("K")
T = TypeVar("T")

# Each has a thread of its own, so that a slow compaction never holds up a commit.
DiskQueue: TypeAlias = Literal["store", "journal", "upkeep", "upgrade"]

# A lease must run out while the machine is suspended, too.
_STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Runtime:
    """One run of one node, from its start to its stop."""

    def __init__(self, random: Random | None = None) -> None:
        self.random = random or Random()
        self.stopped = False
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._threads: set[asyncio.Future[Any]] = set()
        self._queues: dict[DiskQueue, ThreadPoolExecutor] = {}

    def now(self) -> float:
        """Seconds that never jump. They mean nothing on another node."""
        return time.clock_gettime(_STEADY_CLOCK)

    def wall_microseconds(self) -> int:
        """The time of day, which may be set wrong."""
        return time.time_ns() // 1000

    def refuse_if_stopped(self) -> None:
        if self.stopped:
            raise Unreachable("the node is stopping")

    async def compute(self, work: Callable[[], T], rows: int) -> T:
        """Do `work`, off the event loop if it handles many `rows`."""
        return work() if rows < INLINE_ROWS else await self._in_thread(None, work)

    async def on_disk(self, queue: DiskQueue, work: Callable[[], T]) -> T:
        """Do `work` after all that was put in the queue before it."""
        if queue not in self._queues:
            self._queues[queue] = ThreadPoolExecutor(1, f"atlas-{queue}")
        return await self._in_thread(self._queues[queue], work)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._reap)
        if self.stopped:
            task.cancel()
        return task

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """Do `work` to its end, even if the caller is cancelled."""

        async def outcome() -> T | AtlasError:
            try:
                return await work
            except AtlasError as error:
                return error

        task = self.spawn(outcome())
        task.add_done_callback(lambda _: work.close())
        if isinstance(result := await asyncio.shield(task), AtlasError):
            raise result
        return result

    def repeat(self, duty: Callable[[], Awaitable[None]], seconds: float, bell: Bell | None = None) -> None:
        """Do `duty` now, and again after each pause or when the bell rings."""

        async def forever() -> None:
            while True:
                try:
                    await duty()
                except AtlasError as error:
                    logger.debug("%s will be tried again: %s", duty.__qualname__, error)
                except Exception:
                    logger.exception("%s failed", duty.__qualname__)
                await (bell.wait(seconds) if bell else asyncio.sleep(seconds))

        self.spawn(forever())

    async def stop(self) -> None:
        """Cancel every task, and wait for the threads, which may still be using the store."""
        self.stopped = True
        while self._tasks or self._threads:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait([*self._tasks, *self._threads])
        for queue in self._queues.values():
            queue.shutdown()

    def _in_thread(self, pool: ThreadPoolExecutor | None, work: Callable[[], T]) -> Awaitable[T]:
        self.refuse_if_stopped()
        thread = asyncio.get_running_loop().run_in_executor(pool, work)
        self._threads.add(thread)
        thread.add_done_callback(self._threads.discard)
        return asyncio.shield(thread)

    def _reap(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()):
            logger.error("a background task failed", exc_info=error)


class Condition:
    """Lets tasks wait for a state of affairs. Whoever changes that state calls `notify`."""

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Future[bool], Callable[[], bool]] = {}

    def notify(self) -> None:
        for waiter, holds in self._waiting.items():
            if not waiter.done() and holds():
                waiter.set_result(True)

    async def until(self, holds: Callable[[], bool], seconds: float | None = None) -> bool:
        """Whether `holds` came true within the time. It may be false again when this returns."""
        if holds():
            return True
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiting[waiter] = holds
        timer = None if seconds is None else loop.call_later(seconds, _give_up, waiter)
        try:
            return await waiter
        finally:
            del self._waiting[waiter]
            if timer:
                timer.cancel()


def _give_up(waiter: asyncio.Future[bool]) -> None:
    if not waiter.done():
        waiter.set_result(False)


class Bell:
    """Ends one waiter's pause early. A ring while nobody waits ends the next pause."""

    def __init__(self) -> None:
        self._rung = False
        self._condition = Condition()

    def ring(self) -> None:
        self._rung = True
        self._condition.notify()

    async def wait(self, seconds: float | None) -> None:
        await self._condition.until(lambda: self._rung, seconds)
        self._rung = False


def pauses() -> Iterator[float]:
    """Seconds between attempts: short at first, because most moves take milliseconds."""
    seconds = 0.01
    while True:
        yield seconds
        seconds = min(seconds * 2, 0.25)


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
