"""What a node refuses, and the allowance that one request spends."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from atlas.errors import DeadlineExceeded, LimitExceeded

KB, MB, GB = 1 << 10, 1 << 20, 1 << 30

# Below this many rows, handing work to a thread costs about as much as doing it.
INLINE_ROWS = 5_000
# The fixed cost of any piece of work, in rows.
_ROWS_A_CALL = 100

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
    max_subscriptions: int = 10_000


def format_size(size: float) -> str:
    for unit, name in ((GB, "GB"), (MB, "MB"), (KB, "KB")):
        if size >= unit:
            return f"{size / unit:,.1f}".removesuffix(".0") + f" {name}"
    return f"{size:.0f} bytes"


class Budget:
    """One request's time and memory on one node. Work checks it between batches."""

    def __init__(self, seconds: float = 60.0, memory: int = 2 * GB) -> None:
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

    def expired(self) -> DeadlineExceeded:
        return DeadlineExceeded(
            f"the request did not finish in {self.seconds:g} seconds (timeout, at most --max-query-seconds)"
        )

    def check(self) -> None:
        if self.is_over:
            raise self.expired()

    def afford(self, size: int, what: str) -> None:
        """Refuse, before it is made, something that would take `size` bytes."""
        if size > self.memory:
            raise LimitExceeded(
                f"{what} needs about {format_size(size)}; --max-query-memory is {format_size(self.memory)}"
            )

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
    """`check` and `afford`, for code that is not given a budget: that of the `Budget.run` on this thread."""
    if budget := _working.budget:
        budget.check()
        budget.afford(size, what)
