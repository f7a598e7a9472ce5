"""A node's query and update processor: it serves other nodes' chains, and starts its own."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import datetime
from weakref import WeakKeyDictionary

from atlas.engine.chains.plan_cache import PlanCache
from atlas.engine.chains.runner import ChainRunner
from atlas.engine.chains.statistics import Statistics
from atlas.engine.holders.client import ReadPoint, ShardClient
from atlas.engine.holders.probing import serve_probes
from atlas.engine.holders.shard_scans import serve_scans
from atlas.engine.holders.texts import Texts
from atlas.engine.network_source import NetworkSource
from atlas.engine.search.index import TextIndex
from atlas.engine.search.searching import serve_searches
from atlas.engine.source import Caller, Sink, Source
from atlas.engine.trace import Trace
from atlas.engine.updates.claim_sink import ClaimSink
from atlas.limits import Budget, Limits, MemoryPool
from atlas.overlay.peers import Traffic
from atlas.shards.access import ShardAccess
from atlas.shards.transactions import Committed, Transaction
from atlas.shards.view import View

ALGORITHMS = ("auto", "qc", "sbv")


async def _accept(budget: Budget, transaction: Transaction) -> None:
    pass


class Engine:
    """Makes the `Source` and the `Sink` of each request, and serves the calls of other nodes' requests.

    A budget stands for one request: all the sources and sinks that share it share a version. That is the
    latest when the first of them reads, unless `read_at`, `enter` or `transact` says otherwise.
    """

    def __init__(
        self,
        shards: ShardAccess,
        max_term_size: int = Limits().max_term_size,
        memory: MemoryPool | None = None,
    ) -> None:
        self.memory = memory
        self.shards = shards
        # It is awaited inside each transaction when all its changes are made, and raises to refuse them.
        self.before_commit: Callable[[Budget, Transaction], Awaitable[None]] = _accept
        self._max_term_size = max_term_size
        self._runner = ChainRunner(shards, Texts(shards), memory)
        self._plans = PlanCache(Statistics(shards))
        self._points: WeakKeyDictionary[Budget, ReadPoint] = WeakKeyDictionary()
        serve_scans(shards)
        serve_probes(shards)
        self.text_index = TextIndex(shards.scheme.shard_bits)
        serve_searches(shards, self.text_index)

    def source(self, budget: Budget, algorithm: str = "auto", trace: Trace | None = None) -> Source:
        if trace:
            trace.algorithm = algorithm
        client = self.client(budget, trace.traffic if trace else None)
        return NetworkSource(client, self._runner, self._plans, algorithm, trace)

    def sink(self, caller: Caller, budget: Budget) -> Sink:
        """The way to write for a request that is inside a transaction."""
        client = self.client(budget)
        if client.point.transaction is None:
            raise RuntimeError("a write needs a transaction")
        return ClaimSink(client, client.point.transaction, caller, self.source(budget), self._max_term_size)

    def client(self, budget: Budget, traffic: Traffic | None = None) -> ShardClient:
        if (point := self._points.get(budget)) is None:
            point = self._points[budget] = ReadPoint()
        return ShardClient(self.shards, budget, point, traffic)

    def read_at(self, budget: Budget, at: int | datetime) -> None:
        """Have a request read an earlier version, which must be within the history."""
        self._points[budget] = ReadPoint(at)

    def read_known(self, budget: Budget, version: int) -> None:
        """Have a request read a version that is known to be committed, without asking the log for it."""
        point = self._points[budget] = ReadPoint()
        point.view = View(version)
        self.shards.keep(version, budget)

    def version_read(self, budget: Budget) -> int | None:
        """The version that a request reads, or None if it has read nothing yet."""
        point = self._points.get(budget)
        return point.view.version if point and point.view else None

    def enter(self, budget: Budget, transaction: Transaction) -> None:
        """Have a request read and write inside a transaction that outlives it."""
        self._points[budget] = ReadPoint(transaction=transaction)

    async def transact(
        self, budget: Budget, work: Callable[[], Awaitable[bytes]], request: bytes = b""
    ) -> Committed:
        """Run `work` as one transaction, and again after a conflict. It must make its sources each time.

        Of all the calls with one `request`, one commits, and the others get its outcome.
        """

        async def attempt(transaction: Transaction) -> bytes:
            self.enter(budget, transaction)
            outcome = await work()
            await self.before_commit(budget, transaction)
            return outcome

        try:
            return await self.shards.transactions.run(attempt, request)
        finally:
            self._points.pop(budget, None)
