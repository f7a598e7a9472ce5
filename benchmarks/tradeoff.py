"""QC, SBV and auto, with three keys and seven, on real nodes in one process."""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import geometric_mean, mean, median
from typing import NamedTuple

from atlas.algebra.query import Query
from atlas.engine.answer import answer
from atlas.engine.trace import Trace
from atlas.languages import parse_query
from atlas.limits import MB, Budget
from atlas.rdf.reading import Batches, ReadOptions
from atlas.server.node import Node
from benchmarks import datasets
from benchmarks.report import table
from tests.support.nodes import network
from tests.support.stores import CommittingSink

ALGORITHMS = ("qc", "sbv", "auto")
_TRIES = 5


class Cost(NamedTuple):
    seconds: float
    messages: float
    size: float
    busiest: float  # one node's share of the rows that all steps produced


async def cost(node: Node, query: Query, algorithm: str) -> Cost:
    trace, started = Trace(), time.perf_counter()
    await answer(query, node.engine.source(Budget(), algorithm, trace))
    seconds, report, work = time.perf_counter() - started, trace.report(), Counter[str]()
    for step in report["steps"]:
        work.update({worker: done["rows"] for worker, done in step["work"].items()})
    return Cost(seconds, report["messages"], report["bytes"], max(work.values()) / work.total())


async def best_costs(node: Node, query: Query) -> list[Cost]:
    """The algorithms take turns. By its best try, the node already has its counts and holder lists."""
    rounds = [[await cost(node, query, way) for way in ALGORITHMS] for _ in range(_TRIES)]
    return [min(tries) for tries in zip(*rounds, strict=True)]


async def measure(scratch: Path, count: int, size: int) -> None:
    queries, summary, times = datasets.lubm_queries(), [], {}
    for keys in (3, 7):
        costs: dict[str, dict[str, Cost]] = {way: {} for way in ALGORITHMS}
        async with network(scratch / f"keys-{keys}", nodes=count, keys=keys) as nodes:
            with Batches(datasets.lubm(size, scratch), ReadOptions()) as batches:
                for batch in batches:
                    await CommittingSink(nodes[0].engine).change(insert=batch)
            entries = sum([(await node.shards.status())["entries"] for node in nodes])
            for name, text in queries.items():
                by_asker = [await best_costs(node, parse_query(text, "sparql")) for node in nodes[::3]]
                for way, found in zip(ALGORITHMS, zip(*by_asker, strict=True), strict=True):
                    costs[way][name] = Cost(*map(median, zip(*found, strict=True)))
        for way, by_query in costs.items():
            seconds, messages, sizes, shares = zip(*by_query.values(), strict=True)
            figures = (
                f"{geometric_mean(seconds) * 1000:.1f}",
                f"{sum(messages):,.0f}",
                f"{sum(sizes) / MB:.1f}",
            )
            summary.append([f"{way}, {keys} keys", *figures, f"{mean(shares):.0%}", f"{entries:,}"])
        for name in queries:
            qc, sbv, auto = (costs[way][name].seconds * 1000 for way in ALGORITHMS)
            row = f"{qc:.1f}", f"{sbv:.1f}", f"{auto:.1f}", f"{auto / min(qc, sbv):.2f}×"
            times.setdefault(name, []).extend(row)
    header = ["", "ms, geometric mean", "Messages", "MB sent", "Busiest node's share", "Entries stored"]
    table(f"{count} nodes, LUBM({size}), the 14 queries", header, summary)
    columns = [f"{name}, {keys}" for keys in (3, 7) for name in (*ALGORITHMS, "auto ÷ best")]
    table("Milliseconds by algorithm and keys", ["", *columns], ([name, *row] for name, row in times.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--size", type=int, default=1, choices=[1, 10])
    options = parser.parse_args()
    if (packed := datasets.lubm_file(options.size)).exists():
        with tempfile.TemporaryDirectory() as folder:
            asyncio.run(measure(Path(folder), options.nodes, options.size))
    else:
        print(f"Skipped QC beside SBV: {packed} is missing (see Data in docs/development.md).")
