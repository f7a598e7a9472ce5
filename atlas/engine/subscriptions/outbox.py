"""The events that a subscriber has yet to read."""

from __future__ import annotations

import asyncio
from collections import deque
from typing import Literal, NamedTuple

from atlas.errors import AtlasError, Overloaded
from atlas.limits import KB, MB, Holding, MemoryPool, format_size
from atlas.rdf.answers import Solutions
from atlas.rdf.writing.text import CHUNK_BYTES

MAX_BACKLOG = 32 * MB

_BYTES_AN_EVENT = 1 * KB
# A chunk with its markup, as a table, as bytes, and in the connection's buffer.
_COPIES_OF_A_CHUNK = 5


class Event(NamedTuple):
    """Rows for a subscriber.

    After one that is `complete`, the subscriber has exactly the answer at its `version`.
    """

    kind: Literal["snapshot", "added", "removed"]
    rows: Solutions
    version: int
    complete: bool


class Outbox:
    """A bounded queue of events.

    None is ever skipped: a subscriber that falls too far behind gets an error instead.
    """

    def __init__(self, pool: MemoryPool | None = None) -> None:
        self._memory = Holding(pool, "the events that wait for the subscriber")
        self._sending = 0  # the size of the event that was taken last, until the next is asked for
        self._waiting: deque[tuple[Event, int]] = deque()
        self._backlog = 0
        self._failure: AtlasError | None = None
        self._news = asyncio.Event()

    def put(self, *events: Event) -> None:
        """Queue the events of one change. That may be of any size, so the limit is on what waits already."""
        if self._backlog > MAX_BACKLOG:
            self._waiting.clear()
            self._set_backlog(0)
            raise Overloaded(
                f"the subscriber is too slow, and was dropped: over {format_size(MAX_BACKLOG)} of events "
                "waited for it. Subscribe again for a new snapshot"
            )
        sized = [(event, _BYTES_AN_EVENT + event.rows.size) for event in events]
        self._set_backlog(self._backlog + sum(size for _, size in sized))
        self._waiting += sized
        self._news.set()

    def fail(self, failure: AtlasError) -> None:
        self._failure = self._failure or failure
        self._news.set()

    async def take(self) -> Event:
        """The next event. After the last, it raises what ended the subscription."""
        self._sending = 0
        self._set_backlog(self._backlog)
        while not self._waiting:
            if self._failure:
                raise self._failure
            self._news.clear()
            await self._news.wait()
        event, self._sending = self._waiting.popleft()
        self._backlog -= self._sending
        return event

    def close(self) -> None:
        self._waiting.clear()
        self._sending = 0
        self._set_backlog(0)

    def _set_backlog(self, backlog: int) -> None:
        size = backlog + self._sending
        self._memory.resize(size + _COPIES_OF_A_CHUNK * min(size, CHUNK_BYTES))
        self._backlog = backlog
