"""The queries and updates in progress, which an operator can list and cancel through any node."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from atlas.errors import NotFound
from atlas.limits import Budget
from atlas.overlay.messages import Request
from atlas.overlay.peers import Contact

if TYPE_CHECKING:
    from atlas.shards.replication import Replication

_SHOWN_CHARACTERS = 2_000


@dataclass(frozen=True, slots=True)
class ListQueries(Request[list[dict[str, Any]]]):
    """What is running for the clients of one node."""


@dataclass(frozen=True, slots=True)
class CancelQuery(Request[bool]):
    """Stops a query or an update. The reply says whether it was running on that node."""

    id: str


@dataclass(slots=True)
class RunningQuery:
    kind: str
    text: str
    client: str | None
    budget: Callable[[], Budget]
    cancel: Callable[[], None]
    began: float


class RunningQueries:
    """The list of this node's running requests, and the calls by which other nodes see it."""

    def __init__(self, shards: Replication, address: str) -> None:
        self._shards = shards
        self._address = address
        self._running: dict[int, RunningQuery] = {}
        # Ids differ between nodes, and between runs of one node.
        self._last_id = secrets.randbits(47) | 1 << 47
        shards.members.serve(ListQueries, self._on_list)
        shards.members.serve(CancelQuery, self._on_cancel)

    def add(self, query: RunningQuery) -> int:
        self._last_id += 1
        self._running[self._last_id] = query
        return self._last_id

    def remove(self, number: int) -> None:
        del self._running[number]

    async def everywhere(self) -> list[dict[str, Any]]:
        """What is running on every node that answers, the oldest first."""
        replies = await self._shards.ask_live_nodes(ListQueries())
        return sorted((each for own in replies.values() for each in own), key=lambda each: -each["seconds"])

    async def cancel(self, given: str) -> None:
        request = CancelQuery(given)
        if not self._cancel(request) and not any((await self._shards.ask_live_nodes(request)).values()):
            raise NotFound(f"nothing is running with the id {given[:40]!r}: `atlas queries` lists what is")

    async def _on_list(self, _: Contact, __: ListQueries) -> list[dict[str, Any]]:
        now = time.monotonic()
        return [
            {
                "id": f"{number:x}",
                "kind": query.kind,
                "node": self._address,
                "client": query.client,
                "seconds": round(now - query.began, 3),
                "memory": query.budget().reserved,
                "text": query.text[:_SHOWN_CHARACTERS].encode(errors="replace").decode(),
            }
            for number, query in self._running.items()
        ]

    async def _on_cancel(self, _: Contact, request: CancelQuery) -> bool:
        return self._cancel(request)

    def _cancel(self, request: CancelQuery) -> bool:
        found = [query for number, query in self._running.items() if f"{number:x}" == request.id]
        for query in found:
            query.cancel()
        return bool(found)
