"""One request as a handler sees it: its options, caller and budget, and the ways to answer."""

from __future__ import annotations

import asyncio
import hashlib
import json
import time
from collections.abc import Awaitable, Callable
from functools import cached_property
from types import TracebackType
from typing import Any, TypeVar, cast

from aiohttp import web

from atlas.engine.source import Caller
from atlas.errors import BadInput, Forbidden, Unauthorized
from atlas.limits import Holding
from atlas.rdf.answers import Answer
from atlas.rdf.terms import Term
from atlas.server.api import answers
from atlas.server.api.access import Access, secret_in
from atlas.server.api.options import Options, as_iri
from atlas.server.api.state import ApiState
from atlas.server.requests.admission import AdmittedBudget, Lane
from atlas.server.requests.deadlines import Deadlines
from atlas.server.requests.held_transactions import HeldTransaction
from atlas.server.requests.running import RunningQuery

T = TypeVar("T")

JSON = "application/json"


def encode_json(value: Any) -> bytes:
    return json.dumps(value).encode() + b"\n"


class _Working:
    """The context manager that `HttpCall.working` returns."""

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

    def interrupt(self) -> None:
        self._deadlines.expire(self._timeout)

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


class HttpCall:
    """One HTTP request, from the start of its handler until its answer has been sent."""

    def __init__(self, request: web.Request, state: ApiState) -> None:
        self.request = request
        self.state = state
        self.node = state.node
        self.database = state.database
        self.reply_headers: dict[str, str] = {}
        self.held: HeldTransaction | None = None  # set before the budget is first used
        self._budget: AdmittedBudget | None = None
        self._version: int | None = None
        self._occupied: list[Lane] = []
        self._body: Holding | None = None
        self._working: _Working | None = None
        self._listed_as: int | None = None

    @cached_property
    def options(self) -> Options:
        return Options(self.request.rel_url.raw_query_string)

    @property
    def budget(self) -> AdmittedBudget:
        """The request's time and memory. The clock starts at its first use, and runs for the `timeout`."""
        return self._budget or self._begin(self.database.budget(self.options.seconds("timeout")))

    @property
    def version(self) -> int | None:
        """The version that the request has made, or else the one that it has read."""
        if self._version is None and self._budget:
            return self.node.engine.version_read(self._budget)
        return self._version

    @version.setter
    def version(self, version: int | None) -> None:
        self._version = version

    def take_time(self) -> AdmittedBudget:
        """Go on with a budget that has no deadline, for work that grows with a document or a graph."""
        self._end_budget()
        return self._begin(self.database.unhurried_budget())

    def working(self) -> _Working:
        """Count as work in progress, and be cancelled at the deadline, wherever the work is waiting."""
        self._working = _Working(self.budget, self.database.lanes.requests, self.state.deadlines)
        return self._working

    def announce(self, kind: str, text: str) -> None:
        """Be listed among the running queries, and open to cancelling, until `finish`."""
        if self._listed_as is None:
            query = RunningQuery(
                kind, text, self.request.remote, lambda: self.budget, self._cancel, time.monotonic()
            )
            self._listed_as = self.state.running.add(query)

    def _cancel(self) -> None:
        self.budget.cancel()
        if self._working:
            self._working.interrupt()

    async def occupy(self, lane: Lane) -> None:
        """Take a place in the lane until `finish`."""
        if lane not in self._occupied:
            await lane.__aenter__()
            self._occupied.append(lane)

    async def hold(self, size: int) -> None:
        """Count `size` more bytes of the body against the node's memory, until `finish`."""
        self._body = self._body or Holding(self.node.engine.memory, "the request's body")
        await self._body.grow(size)

    def require(self, access: Access) -> None:
        if not self.state.gate.is_open(access):
            self.state.gate.admit(access, self._secret(), self.request.remote or "")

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

    async def caller(self) -> Caller:
        """The publisher that the request's secret stands for."""
        secret = self._secret()
        if secret is None:
            return Caller()
        return await self.database.caller(secret, holds_network_key=self.state.gate.is_network_key(secret))

    async def write(self, work: Callable[[], Awaitable[T]], content: str | bytes = b"") -> T:
        """Run `work` as one transaction under the budget, or as part of the one that the client holds.

        It may be run more than once, and must return something that JSON can carry. If the request repeats
        an earlier one, with the same Idempotency-Key and `content`, that one's result is returned.
        """
        if "at" in self.options:
            raise BadInput("a write always changes the latest version: leave out the parameter at")
        budget = self.budget
        if self.held:
            return await self.held.once(await self.request_key(content), work)

        async def encoded() -> bytes:
            try:
                return json.dumps(await work()).encode()
            finally:
                # A commit may wait for a transaction that is itself waiting for a place among the heavy ones.
                budget.release()

        key = await self.request_key(content)
        committed = await budget.patiently(lambda: self.node.engine.transact(budget, encoded, key))
        self._version = committed.version
        return cast(T, json.loads(committed.outcome))

    async def request_key(self, content: str | bytes = b"") -> bytes:
        """What stands for this request in the commit log; empty if it has no Idempotency-Key."""
        request = self.request
        if not (key := request.headers.get("Idempotency-Key")):
            return b""
        # With the owner in it, nobody can make another publisher's write look like a repeat.
        named = (
            (await self.caller()).owner,
            key,
            request.method,
            request.path,
            self.options.items_but("timeout"),
        )
        digest = hashlib.blake2b(ascii(named).encode(), digest_size=16)
        digest.update(content.encode(errors="surrogatepass") if isinstance(content, str) else content)
        return digest.digest()

    def json(self, value: Any, status: int = 200) -> web.Response:
        response = answers.whole(self.request, encode_json(value), JSON)
        response.set_status(status)
        return response

    async def answer(self, answer: Answer, query: str = "") -> web.StreamResponse:
        """Send an answer in the format that the client prefers."""
        return await answers.send(
            self.request, answer, self._budget, spreadsheet=self.options.flag("spreadsheet"), query=query
        )

    async def stream(self, media_type: str, headers: dict[str, str] | None = None) -> web.StreamResponse:
        """A response whose head is sent. An error raised from here on aborts the connection."""
        response = web.StreamResponse(headers={"Content-Type": media_type, **(headers or {})})
        await response.prepare(self.request)
        return response

    def finish(self) -> None:
        """Stop whatever still works under the budget. Its next use starts a new one."""
        while self._occupied:
            self._occupied.pop().leave()
        if self._body:
            self._body.resize(0)
        if self._listed_as is not None:
            self.state.running.remove(self._listed_as)
            self._listed_as = None
        self._end_budget()

    def _begin(self, budget: AdmittedBudget) -> AdmittedBudget:
        if self.held:
            if "at" in self.options:
                raise BadInput("a transaction reads the version that it began at: leave out the parameter at")
            self.node.engine.enter(budget, self.held.transaction)
        elif (at := self.options.moment("at")) is not None:
            self.node.engine.read_at(budget, at)
        self._budget = budget
        return budget

    def _end_budget(self) -> None:
        if self._budget:
            self._version = self.version
            self._budget.abandon()
            self._budget.release()
            self._budget = None

    def _secret(self) -> str | None:
        return secret_in(self.request.headers.get("Authorization"))
