"""Who goes first when a node is busy.

Work is sorted into lanes, so that a look-up never waits behind a heavy query or an upload. A query
is heavy from the moment that it first needs a thread; nothing has to be guessed from its text.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from atlas.errors import MemoryBusy, Overloaded
from atlas.host import usable_processors
from atlas.limits import INLINE_ROWS, Budget, MemoryPool

T = TypeVar("T")

MAX_REQUESTS = 1024
MAX_WAITING = 64


class Lane:
    """A semaphore with a bounded queue: `width` requests work, `queue` wait, and any more get 503."""

    def __init__(self, what: str, width: int, queue: int = MAX_WAITING) -> None:
        self.what = what
        self.occupants = 0
        self._capacity = width + queue
        self._turns = asyncio.Semaphore(width) if queue else None

    async def __aenter__(self) -> None:
        if self.occupants >= self._capacity:
            raise Overloaded(f"this node already has {self._capacity} {self.what}: try again shortly")
        self.occupants += 1
        try:
            if self._turns:
                await self._turns.acquire()
        except BaseException:
            self.occupants -= 1
            raise

    async def __aexit__(self, *_: object) -> None:
        self.leave()

    def leave(self) -> None:
        self.occupants -= 1
        if self._turns:
            self._turns.release()


class Lanes:
    """A node's lanes, one for each kind of work that could crowd out the others."""

    def __init__(self) -> None:
        self.requests = Lane("queries and updates in progress", MAX_REQUESTS, queue=0)
        self.heavy = Lane("heavy queries running or waiting", max(4, usable_processors()))
        self.texts = Lane("long updates in memory or waiting", 4)
        self.uploads = Lane("uploads in progress", 256, queue=0)
        self.bulk = Lane("large documents being stored or waiting", 2)


class AdmittedBudget(Budget):
    """A budget whose first heavy piece of work waits for a turn, and keeps it until `release`."""

    def __init__(self, seconds: float, memory: int, heavy: Lane, pool: MemoryPool | None = None) -> None:
        super().__init__(seconds, memory, pool)
        self._heavy = heavy
        self._turn: asyncio.Task[None] | None = None

    async def run(self, work: Callable[[], T], rows: int) -> T:
        if rows >= INLINE_ROWS:
            self.check()
            # One request's branches run together, and must share one turn or they could deadlock.
            self._turn = self._turn or asyncio.create_task(self._heavy.__aenter__())
            await asyncio.shield(self._turn)
        return await super().run(work, rows)

    async def patiently(self, work: Callable[[], Awaitable[T]]) -> T:
        """Do `work`, which is atomic. If others hold the memory that it needs, wait and begin again."""
        while True:
            with suppress(MemoryBusy):
                return await work()
            self.release()
            await self.wait_for_memory()

    def release(self) -> None:
        turn, self._turn = self._turn, None
        if turn and not turn.cancel() and not turn.cancelled() and turn.exception() is None:
            self._heavy.leave()
