"""A node's query and update processor: it serves other nodes' chains, and starts its own."""

from __future__ import annotations

from atlas.engine.chains.runner import Runner
from atlas.engine.chains.statistics import Statistics
from atlas.engine.chains.trace import Trace
from atlas.engine.reader import Reader
from atlas.engine.shard_client import ShardClient
from atlas.engine.shard_scans import serve_scans
from atlas.engine.source import Caller, Sink, Source
from atlas.engine.texts import Texts
from atlas.engine.writer import Writer
from atlas.limits import Budget
from atlas.shards.access import ShardAccess

ALGORITHMS = ("auto", "qc", "sbv")


class Engine:
    def __init__(self, shards: ShardAccess) -> None:
        self.shards = shards
        self._runner = Runner(shards, Texts(shards))
        self._statistics = Statistics(shards)
        serve_scans(shards)

    def source(self, budget: Budget, algorithm: str = "auto", trace: Trace | None = None) -> Source:
        if trace:
            trace.algorithm = algorithm
        client = ShardClient(self.shards, budget, trace.traffic if trace else None)
        return Reader(client, self._runner, self._statistics, algorithm, trace)

    def sink(self, caller: Caller, budget: Budget) -> Sink:
        return Writer(ShardClient(self.shards, budget), caller)
