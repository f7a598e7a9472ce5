"""One request as a handler sees it: its options, caller and budget, and the ways to answer."""

from __future__ import annotations

import asyncio
import json
from functools import cached_property
from types import TracebackType
from typing import TYPE_CHECKING, Any

from aiohttp import web

from atlas.engine.source import Caller
from atlas.errors import Forbidden, Unauthorized
from atlas.rdf.answers import Answer
from atlas.rdf.terms import Term
from atlas.server.admission import AdmittedBudget, Lane
from atlas.server.api import answers
from atlas.server.api.access import Access, secret_in
from atlas.server.api.options import Options, as_iri
from atlas.server.api.routing import JSON
from atlas.server.deadlines import Deadlines

if TYPE_CHECKING:
    from atlas.server.api.service import Service

SERVICE: web.AppKey[Service] = web.AppKey("service")


def encode_json(value: Any) -> bytes:
    return json.dumps(value).encode() + b"\n"


class _Working:
    __slots__ = ("_budget", "_deadlines", "_lane", "_timeout")

    def __init__(self, budget: AdmittedBudget, lane: Lane, deadlines: Deadlines) -> None:
        self._budget = budget
        self._lane = lane
        self._deadlines = deadlines
        self._timeout = asyncio.Timeout(None)

    async def __aenter__(self) -> AdmittedBudget:
        await self._lane.__aenter__()
        self._deadlines.watch(await self._timeout.__aenter__(), self._budget.seconds_left)
        return self._budget

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._deadlines.forget(self._timeout)
        self._lane.leave()
        self._budget.release()
        try:
            await self._timeout.__aexit__(kind, error, trace)
        except TimeoutError as expiry:
            error = expiry
        if isinstance(error, TimeoutError):
            raise self._budget.expired() from None


class Call:
    def __init__(self, request: web.Request, service: Service) -> None:
        self.request = request
        self.service = service
        self.node = service.node
        self.database = service.database
        self._budget: AdmittedBudget | None = None
        self._occupied: list[Lane] = []

    @cached_property
    def options(self) -> Options:
        return Options(self.request.rel_url.raw_query_string)

    @property
    def budget(self) -> AdmittedBudget:
        """Starts at its first use, with the request's `timeout`. It is abandoned when the handler ends."""
        if self._budget is None:
            self._budget = self.database.budget(self.options.seconds("timeout"))
        return self._budget

    def working(self) -> _Working:
        """Count as work in progress, and be cancelled at the deadline, wherever the work is waiting."""
        return _Working(self.budget, self.database.lanes.requests, self.service.deadlines)

    async def occupy(self, lane: Lane) -> None:
        """Take a place in the lane until `finish`."""
        if lane not in self._occupied:
            await lane.__aenter__()
            self._occupied.append(lane)

    def require(self, access: Access) -> None:
        if not self.service.gate.is_open(access):
            self.service.gate.admit(access, self._secret(), self.request.remote or "")

    def may(self, access: Access) -> bool:
        try:
            self.require(access)
        except (Unauthorized, Forbidden):
            return False
        return True

    def own_iri(self) -> Term:
        """The URL that the client asked for, without its parameters."""
        request = self.request
        return as_iri("Host", f"{request.scheme}://{request.host}{request.rel_url.raw_path}")

    async def caller(self, *, removing: bool = True) -> Caller:
        """Who writes. Only a removal needs the aliases, which cost a look-up."""
        secret = self._secret()
        if secret is None:
            return Caller()
        is_key = self.service.gate.is_network_key(secret)
        return await self.database.caller(secret, holds_network_key=is_key, aliases=removing)

    def json(self, value: Any, status: int = 200) -> web.Response:
        response = answers.whole(self.request, encode_json(value), JSON)
        response.set_status(status)
        return response

    async def answer(self, answer: Answer) -> web.StreamResponse:
        """In the format that the client prefers."""
        return await answers.send(self.request, answer, spreadsheet=self.options.flag("spreadsheet"))

    async def stream(self, media_type: str, headers: dict[str, str] | None = None) -> web.StreamResponse:
        """A response whose head is sent. An error raised from here on aborts the connection."""
        response = web.StreamResponse(headers={"Content-Type": media_type, **(headers or {})})
        await response.prepare(self.request)
        return response

    def finish(self) -> None:
        """Stop whatever still works under the budget. Its next use starts a new one."""
        while self._occupied:
            self._occupied.pop().leave()
        if self._budget:
            self._budget.abandon()
            self._budget.release()
            self._budget = None

    def _secret(self) -> str | None:
        return secret_in(self.request.headers.get("Authorization"))
