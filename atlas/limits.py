"""What a node refuses, and the allowance that one request spends."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from atlas.errors import AtlasError, Cancelled, DeadlineExceeded, LimitExceeded, MemoryBusy, Overloaded

KB, MB, GB = 1 << 10, 1 << 20, 1 << 30

# Below this many rows, handing work to a thread costs about as much as doing it.
INLINE_ROWS = 5_000
# The fixed cost of any piece of work, in rows.
_ROWS_A_CALL = 100
# An operator's input, its output and its scratch space are all alive at once.
_TABLES_AT_ONCE = 3
# Smaller tables are not counted, so that a look-up never waits for memory.
_RESERVED_FROM = 256 * KB
_POLL_SECONDS = 0.02

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Limits:
    """Each field is a flag of `atlas node`: `max_query_size` is `--max-query-size`. Sizes are bytes."""

    max_query_size: int = 1 * MB
    max_update_size: int = 64 * MB
    max_nesting: int = 128
    max_term_size: int = 16 * MB
    max_upload_size: int = 32 * GB
    max_compression_ratio: int = 500  # even generated RDF shrinks only about a hundredfold
    max_query_seconds: float = 60.0
    max_query_memory: int = 2 * GB
    max_memory: int | None = None  # None is half of the machine's or the container's
    max_subscriptions: int = 10_000
    max_transactions: int = 256
    max_transaction_size: int = 10_000_000  # in statements
    max_transaction_seconds: float = 3600.0


def format_size(size: float) -> str:
    for unit, name in ((GB, "GB"), (MB, "MB"), (KB, "KB")):
        if size >= unit:
            return f"{size / unit:,.1f}".removesuffix(".0") + f" {name}"
    return f"{size:.0f} bytes"


class MemoryPool:
    """The memory that all the requests on a node share. Any thread may take from it and give back."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.taken = 0
        self.held = 0  # the part of `taken` that is in holdings
        self.waiting = 0
        self.queue = asyncio.Lock()  # those who wait are served in turn
        self._lock = threading.RLock()

    @property
    def available(self) -> int:
        """The most that a request could get by waiting."""
        return self.size - self.held

    def take(self, size: int, *, partly: bool = False) -> int:
        """Take `size` bytes or none, or with `partly` what there is. Returns how many were taken."""
        with self._lock:
            free = max(0, self.size - self.taken)
            got = size if size <= free else free if partly else 0
            self.taken += got
            return got

    def give_back(self, size: int) -> None:
        with self._lock:
            self.taken -= size

    def hold(self, change: int) -> None:
        with self._lock:
            self.held += change
            self.taken += change


class Holding:
    """Memory that cannot be dropped and made again, such as a request's body or a subscription's answer.

    All holdings together get half of the pool, and never wait for it. So the pool can be overdrawn, until
    the requests that had reserved that memory end.
    """

    def __init__(self, pool: MemoryPool | None, what: str) -> None:
        self.size = 0
        self._pool = pool
        self._what = what

    def resize(self, size: int) -> None:
        """Hold exactly `size` bytes. Growing can be refused, and shrinking never is."""
        if (pool := self._pool) and size != self.size:
            if size > self.size and 2 * (pool.held + size - self.size) > pool.size:
                raise self._refusal(pool, size)
            pool.hold(size - self.size)
        self.size = size

    async def grow(self, size: int) -> None:
        """Add `size` bytes, once the pool is not overdrawn."""
        while self._pool and self._pool.taken > self._pool.size:
            await asyncio.sleep(_POLL_SECONDS)
        self.resize(self.size + size)

    def _refusal(self, pool: MemoryPool, size: int) -> AtlasError:
        limit = f"half of --max-memory, which is {format_size(pool.size)}"
        if 2 * size > pool.size:
            return LimitExceeded(f"{self._what} needs about {format_size(size)}, and may take {limit}")
        return Overloaded(
            f"there is no room for {self._what}, because subscriptions and the bodies of requests already "
            f"take about {limit}: try again shortly, or at another node"
        )


class Budget:
    """One request's time and memory on one node. Work checks it between batches.

    With a `pool`, it reserves a multiple of the largest table that it has made, until it is abandoned.
    """

    def __init__(self, seconds: float = 60.0, memory: int = 2 * GB, pool: MemoryPool | None = None) -> None:
        self.pool = pool
        self.reserved = 0
        self.is_cancelled = False
        self._wanted = 0
        self.seconds = seconds
        self.memory = memory
        self._deadline = time.monotonic() + seconds
        self._abandoned = False
        self._inline_rows = 0

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def is_over(self) -> bool:
        return self._abandoned or time.monotonic() > self._deadline

    def abandon(self) -> None:
        """Stop the threads that work for this request, at their next check."""
        self._abandoned = True
        self.reserve_only(0)

    def __del__(self) -> None:
        self.reserve_only(0)

    def cancel(self) -> None:
        self.is_cancelled = self._abandoned = True

    def expired(self) -> AtlasError:
        if self.is_cancelled:
            return Cancelled("an operator cancelled the request")
        return DeadlineExceeded(
            f"the request did not finish in {self.seconds:g} seconds (timeout, at most --max-query-seconds)"
        )

    def check(self) -> None:
        if self.is_over:
            raise self.expired()

    def check_memory(self, size: int, what: str) -> None:
        """Refuse, before it is made, something that would take `size` bytes."""
        if size > self.memory:
            raise LimitExceeded(
                f"{what} needs about {format_size(size)}; --max-query-memory is {format_size(self.memory)}"
            )
        if size >= _RESERVED_FROM and self.pool and size * _TABLES_AT_ONCE > self.reserved:
            self._reserve(self.pool, size, what)

    def reserve(self, size: int, what: str) -> None:
        """Have `size` bytes reserved, for work that is never too large. Raises `MemoryBusy`."""
        if self.pool and size >= _RESERVED_FROM * _TABLES_AT_ONCE and size > self.reserved:
            self._take(self.pool, size, what)

    def _reserve(self, pool: MemoryPool, size: int, what: str) -> None:
        if 2 * size > pool.size:
            raise LimitExceeded(
                f"{what} needs about {format_size(2 * size)} in all; --max-memory is {format_size(pool.size)}"
            )
        if 2 * size > pool.available:
            raise Overloaded(
                f"{what} needs about {format_size(2 * size)} in all, but subscriptions and the bodies of "
                f"requests leave {format_size(pool.available)} of --max-memory"
            )
        self._take(pool, size * _TABLES_AT_ONCE, what)

    def _take(self, pool: MemoryPool, size: int, what: str) -> None:
        self.check()
        self._wanted = min(size, pool.available)
        if (lacking := self._wanted - self.reserved) > 0:
            if not pool.take(lacking):
                raise MemoryBusy(
                    f"other requests hold the memory for {what} (--max-memory): try again shortly"
                )
            self.reserved += lacking

    def reserve_only(self, size: int) -> None:
        """Give back all but `size` bytes."""
        if self.reserved > size and self.pool:
            spare, self.reserved = self.reserved - size, size
            self.pool.give_back(spare)

    async def wait_for_memory(self) -> None:
        """After `MemoryBusy`, with all its tables dropped: wait in turn for more than it was refused.

        It holds nothing while others go first, so requests cannot wait for one another in a ring.
        """
        self.reserve_only(0)
        await asyncio.sleep(_POLL_SECONDS)  # it may be another node that is busy
        if pool := self.pool:
            wanted = self._wanted = min(2 * self._wanted, pool.size)
            pool.waiting += 1
            try:
                async with pool.queue:
                    self.reserved += pool.take(wanted, partly=True)
                    while self.reserved < min(wanted, pool.available):
                        await asyncio.sleep(_POLL_SECONDS)
                        self.reserved += pool.take(wanted - self.reserved, partly=True)
            finally:
                pool.waiting -= 1

    async def run(self, work: Callable[[], T], rows: int) -> T:
        """Do `work`, off the event loop if it handles many `rows`, so that heartbeats stay on time."""
        self.check()
        if rows < INLINE_ROWS:
            await self.share_loop(rows)
            return work()
        return await asyncio.get_running_loop().run_in_executor(None, self._in_thread, work)

    async def share_loop(self, rows: int = 0) -> None:
        """Account for a little work on the event loop, and let other requests run when it has added up."""
        self._inline_rows += rows + _ROWS_A_CALL
        if self._inline_rows > 2 * INLINE_ROWS:
            self._inline_rows = 0
            await asyncio.sleep(0)

    def _in_thread(self, work: Callable[[], T]) -> T:
        _working.budget = self
        try:
            return work()
        finally:
            _working.budget = None


class _ThreadBudget(threading.local):
    budget: Budget | None = None


_working = _ThreadBudget()


def checkpoint(size: int = 0, what: str = "") -> None:
    """Check the time and memory of the request whose `Budget.run` is on this thread, if there is one."""
    if budget := _working.budget:
        budget.check()
        budget.check_memory(size, what)
