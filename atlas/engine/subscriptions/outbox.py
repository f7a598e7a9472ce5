"""The events that a subscriber has yet to read."""

from __future__ import annotations

import asyncio
from collections import deque
from typing import Literal, NamedTuple

from atlas.errors import AtlasError, Overloaded
from atlas.limits import KB, MB, format_size
from atlas.rdf.answers import Solutions

MAX_BACKLOG = 32 * MB

_BYTES_AN_EVENT = 1 * KB


class Event(NamedTuple):
    """After an event that is `complete`, the subscriber has exactly the answer at its `version`."""

    kind: Literal["snapshot", "added", "removed"]
    rows: Solutions
    version: int
    complete: bool


class Outbox:
    """No event is ever skipped: a subscriber that falls too far behind gets an error, and nothing after."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Event, int]] = deque()
        self._backlog = 0
        self._failure: AtlasError | None = None
        self._news = asyncio.Event()

    def put(self, *events: Event) -> None:
        """One change may be of any size, so it is what waits already that counts."""
        if self._backlog > MAX_BACKLOG:
            self._waiting.clear()
            raise Overloaded(
                f"the subscriber is too slow, and was dropped: over {format_size(MAX_BACKLOG)} of events "
                "waited for it. Subscribe again for a new snapshot"
            )
        for event in events:
            size = _BYTES_AN_EVENT + event.rows.size
            self._waiting.append((event, size))
            self._backlog += size
        self._news.set()

    def fail(self, failure: AtlasError) -> None:
        self._failure = self._failure or failure
        self._news.set()

    async def take(self) -> Event:
        """The next event. After the last, it raises what ended the subscription."""
        while not self._waiting:
            if self._failure:
                raise self._failure
            self._news.clear()
            await self._news.wait()
        event, size = self._waiting.popleft()
        self._backlog -= size
        return event
