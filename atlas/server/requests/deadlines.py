"""One timer for the deadlines of all requests.

Most requests end long before theirs, and setting and cancelling a timer is a fair part of a look-up.
"""

from __future__ import annotations

import asyncio
import math


class Deadlines:
    """Expires each watched `asyncio.Timeout` at its time, with one timer for the earliest."""

    def __init__(self) -> None:
        self._watched: dict[asyncio.Timeout, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._rings_at = math.inf

    def watch(self, timeout: asyncio.Timeout, seconds: float) -> None:
        """Make an entered `timeout` expire in `seconds`, unless it is forgotten before."""
        self._watched[timeout] = when = asyncio.get_running_loop().time() + seconds
        if when < self._rings_at:
            self._set(when)

    def expire(self, timeout: asyncio.Timeout) -> None:
        """Make a `timeout` expire now, if it is still watched."""
        if self._watched.pop(timeout, None) is not None:
            timeout.reschedule(0)

    def forget(self, timeout: asyncio.Timeout) -> None:
        self._watched.pop(timeout, None)

    def close(self) -> None:
        self._set(math.inf)

    def _set(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._rings_at = when
        self._timer = asyncio.get_running_loop().call_at(when, self._ring) if when < math.inf else None

    def _ring(self) -> None:
        for timeout in [timeout for timeout, when in self._watched.items() if when <= self._rings_at]:
            timeout.reschedule(self._watched.pop(timeout))
        self._set(min(self._watched.values(), default=math.inf))
