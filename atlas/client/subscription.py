"""One subscription's view of its answer, kept true across connections. There is no I/O here."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from atlas.client.request import HttpRequest, with_version
from atlas.client.results import Result, TextRow, from_json, text_rows
from atlas.errors import Unavailable, from_problem

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 0.1
LONGEST_PAUSE_SECONDS = 5.0


@dataclass(frozen=True, slots=True)
class Change:
    """Rows that have come into a subscription's answer, or gone from it.

    After one that is `complete`, the subscriber has exactly the answer at its `version`.

    Example:
        for change in store.subscribe("SELECT ?book { ?book a <urn:Book> }"):
            print(change.kind, list(change.rows))
    """

    kind: str  # snapshot, once and first; then added or removed
    rows: Result
    version: int | None = field(default=None, compare=False)
    complete: bool = field(default=True, compare=False)


class EventReader:
    """Turns an event stream into changes.

    It holds a commit's events until all have come, so none is split.
    """

    def __init__(self, request: HttpRequest[Any]) -> None:
        self.request = request  # for the next connection
        self._answer: dict[TextRow, None] | None = None  # a set that keeps its order
        self._pause = 0.0
        self._begin()

    def _begin(self) -> None:
        self._unended = bytearray()
        self._event = ""
        self._data: list[bytes] = []
        self._held: list[tuple[str, Result]] = []

    def feed(self, chunk: bytes) -> Iterator[Change]:
        """The changes that these bytes of an event stream complete."""
        self._unended += chunk
        if b"\n" not in chunk:
            return
        *lines, self._unended = self._unended.split(b"\n")
        for line in lines:
            name, _, value = bytes(line).rstrip(b"\r").partition(b":")
            if name == b"event":
                self._event = value.decode().strip()
            elif name == b"data":
                self._data.append(value)
            elif not line.strip() and self._data:
                data, self._data = b"\n".join(self._data), []
                yield from self._dispatch(self._event, data)

    def lost(self, error: Unavailable) -> float:
        """Seconds to wait before connecting again. A subscription that never began is not retried."""
        if self._answer is None:
            raise error
        if not self._pause:
            log.warning("the subscription is reconnecting: %s", error)
        self._begin()
        self.request = replace(self.request, options={**self.request.options, "at": None})
        self._pause = min(2 * self._pause or FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
        return self._pause

    def _dispatch(self, event: str, data: bytes) -> Iterator[Change]:
        if event == "error":
            raise from_problem(json.loads(data))
        if event not in ("snapshot", "added", "removed"):
            return
        content = json.loads(data)
        self._held.append((event, from_json(content)))
        if content.get("complete", True):
            events, self._held, version = self._held, [], content.get("version")
            changes = [change for event in events for change in self._apply(*event)]
            for number, (kind, rows) in enumerate(changes, 1):
                yield Change(kind, with_version(rows, version), version, number == len(changes))

    def _apply(self, event: str, result: Result) -> list[tuple[str, Result]]:
        rows = dict.fromkeys(text_rows(result))
        if self._answer is None:
            self._answer = rows
            return [(event, result)]
        if event == "snapshot":
            self._pause = 0.0
            removed = [row for row in self._answer if row not in rows]
        else:
            removed = [row for row in rows if row in self._answer] if event == "removed" else []
        added = [] if event == "removed" else [row for row in rows if row not in self._answer]
        for row in removed:
            del self._answer[row]
        self._answer |= dict.fromkeys(added)
        changes = (("removed", removed), ("added", added))
        return [(kind, Result(result.variables, changed)) for kind, changed in changes if changed]
