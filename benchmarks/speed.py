"""Atlas beside Oxigraph and Virtuoso: in one run, over HTTP on loopback, with the answers compared."""

import argparse
import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median

from atlas.limits import MB
from benchmarks import datasets
from benchmarks.chart import draw
from benchmarks.crowd import CLIENTS, crowd
from benchmarks.report import table
from benchmarks.stores import Atlas, Oxigraph, Server, Virtuoso

# Oxigraph's look-ups speed up over a few hundred requests, so shorter turns would flatter Atlas.
_TURN_SECONDS = 0.34


@dataclass
class Run:
    loads: dict[str, float]
    disks: dict[str, int]
    heap: int
    times: dict[str, dict[str, float]]  # seconds, by store and query

    def mean(self, store: str, *, lookups: bool) -> float:
        times = self.times[store].items()
        return geometric_mean(seconds for name, seconds in times if name.startswith("lookup") == lookups)

    def speed(self, peer: str, *, lookups: bool) -> float:
        return self.mean(peer, lookups=lookups) / self.mean("Atlas", lookups=lookups)


def typical(
    servers: Sequence[Server], send: Callable[[Server, int], object], at_most: int = 5_000
) -> list[float]:
    """Each server's median time for `send`, which is given the number of the request.

    Each gets a second's worth of requests, and five unless those take over three seconds. They take
    turns, so that a slow spell of the machine falls on all alike.
    """
    times: dict[Server, list[float]] = {server: [] for server in servers}

    def wants_more(taken: list[float]) -> bool:
        return sum(taken) < (3 if len(taken) < 5 else 1) and len(taken) < at_most

    while any(map(wants_more, times.values())):
        for server, taken in times.items():
            server.reconnect()
            turn_ends = time.perf_counter() + _TURN_SECONDS
            while wants_more(taken) and time.perf_counter() < turn_ends:
                started = time.perf_counter()
                send(server, len(taken))
                taken.append(time.perf_counter() - started)
    return [median(taken) for taken in times.values()]


def compare(title: str, document: Path, servers: Sequence[Server], queries: dict[str, str]) -> Run:
    loads = {server.name: server.load(document) for server in servers}
    for server in servers:
        if isinstance(server, Atlas):
            server.await_idle()
    disks = {server.name: server.disk() for server in servers}
    times: dict[str, dict[str, float]] = {server.name: {} for server in servers}
    rows = []
    for name, text in queries.items():
        answers = []
        for server in servers:
            server.reconnect()
            answers.append(server.rows(text))
            if answers[-1] != answers[0]:
                raise SystemExit(f"{server.name} and {servers[0].name} disagree on {name}")
        medians = typical(servers, lambda server, _, text=text: server.query(text))
        for own, seconds in zip(times.values(), medians, strict=True):
            own[name] = seconds
        rows.append(
            [name, f"{answers[0].total():,}", *(f"{own[name] * 1000:,.2f}" for own in times.values())]
        )
    rows.append(["load, seconds", "", *(f"{seconds:.1f}" for seconds in loads.values())])
    rows.append(["disk, MB", "", *(f"{size / MB:,.0f}" for size in disks.values())])
    table(title, ["Milliseconds", "Rows", *times], rows)
    return Run(loads, disks, max(getattr(server, "peak_heap", 0) for server in servers), times)


class Benchmark:
    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.queries = datasets.lubm_queries()
        self.targets: list[tuple[str, str, str, str]] = []
        self.runs: dict[int, Run] = {}

    def at_least(self, what: str, measured: float, target: float, unit: str = "×") -> None:
        self._judge(what, measured, f"≥ {target:,g}{unit}", unit, measured >= target)

    def at_most(self, what: str, measured: float, target: float, unit: str = "×") -> None:
        self._judge(what, measured, f"≤ {target:,g}{unit}", unit, measured <= target)

    def _judge(self, what: str, measured: float, target: str, unit: str, met: bool) -> None:
        shown = f"{measured:.2f}" if unit == "×" else f"{measured:,.0f}"
        self.targets.append((what, target, shown + unit, "met" if met else "**missed**"))

    def lubm(self, size: int) -> None:
        kinds = [Atlas, Oxigraph, *([Virtuoso] if Virtuoso.is_installed() else [])]
        with ExitStack() as stack:
            servers = [stack.enter_context(kind(self.scratch / kind.name)) for kind in kinds]
            self.runs[size] = compare(
                f"LUBM({size})", datasets.lubm(size, self.scratch), servers, self.queries
            )
            if size == 10:
                self._one_node(self.runs[size])
                self._unseen_lookups(servers)
                self._crowd(servers[0])
                self._imports(servers[0])

    def _one_node(self, run: Run) -> None:
        with datasets.lubm(10, self.scratch).open("rb") as lines:
            rate = sum(1 for _ in lines) / run.loads["Atlas"]
        self.at_least("Publishing, statements a second", rate, 100_000, "")
        self.at_most("Heap while publishing", run.heap / MB, 1536, " MB")
        self.at_least(
            "Publishing, speed against `oxigraph load`", run.loads["Oxigraph"] / run.loads["Atlas"], 1
        )
        for peer, target in (("Oxigraph", 12), ("Virtuoso", 2)):
            if peer in run.times:
                self.at_least(f"Ten queries, speed against {peer}", run.speed(peer, lookups=False), target)
        self.at_least("Four look-ups, speed against Oxigraph", run.speed("Oxigraph", lookups=True), 0.7)
        self.at_most("Disk against Oxigraph", run.disks["Atlas"] / run.disks["Oxigraph"], 2.5)

    def _unseen_lookups(self, servers: Sequence[Server]) -> None:
        """The look-ups with another department each time, so that no store has seen the text before."""
        places = [f"Department{d}.University{u}" for u in range(10) for d in range(15)][1:]
        rows, speeds = [], []
        for name, text in self.queries.items():
            if name.startswith("lookup"):
                texts = [text.replace("Department0.University0", place) for place in places]
                medians = typical(
                    servers, lambda server, at, texts=texts: server.query(texts[at]), len(texts)
                )
                rows.append([name, *(f"{seconds * 1000:.2f}" for seconds in medians)])
                speeds.append(medians[1] / medians[0])
        table("LUBM(10), look-ups never seen before", ["Milliseconds", *(s.name for s in servers)], rows)
        self.at_least("Look-ups never seen before, speed against Oxigraph", geometric_mean(speeds), 1)

    def _crowd(self, atlas: Atlas) -> None:
        lookups = [text for name, text in self.queries.items() if name.startswith("lookup")]
        alone, _, _ = asyncio.run(crowd(atlas.url, lookups, None, 5))
        beside = asyncio.run(crowd(atlas.url, lookups, self.queries["join-advisor-triangle"], 5))
        names = [
            "Look-ups alone",
            "Look-ups beside the next two",
            "join-advisor-triangle",
            "One-statement inserts",
        ]
        rows = zip(names, (alone, *beside), strict=True)
        table(
            f"{CLIENTS} clients for five seconds",
            ["", "Requests", "Errors", "99th percentile, ms"],
            ([name, f"{len(seen.seconds):,}", seen.errors, f"{seen.p99 * 1000:.1f}"] for name, seen in rows),
        )
        self.at_most(f"{CLIENTS} clients, errors", sum(seen.errors for seen in (alone, *beside)), 0, "")
        self.at_most(f"{CLIENTS} clients, 99th percentile beside other work", beside[0].p99 / alone.p99, 3)

    def _imports(self, atlas: Atlas) -> None:
        heavy = 0
        for arguments in (["--help"], ["query", "--url", atlas.url, "ASK {}"]):
            command = [sys.executable, "-X", "importtime", "-m", "atlas", *arguments]
            imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
            heavy += sum(name in imports for name in (" atlas.engine", " numpy", " polars"))
        self.at_most("Engine imports in `--help` and a remote query", heavy, 0, "")

    def five_nodes(self) -> None:
        with Atlas(self.scratch / "five", nodes=5) as atlas:
            run = compare("LUBM(10), five nodes", datasets.lubm(10, self.scratch), [atlas], self.queries)
        slowdown = run.mean("Atlas", lookups=False) / self.runs[10].mean("Atlas", lookups=False)
        self.at_most("Five nodes, time of the ten queries against one", slowdown, 3)
        slowdown = run.mean("Atlas", lookups=True) / self.runs[10].mean("Atlas", lookups=True)
        self.at_most("Five nodes, time of the four look-ups against one", slowdown, 3)

    def growth(self) -> None:
        small, large = self.runs[10], self.runs[50]
        self.at_most("LUBM(50) against (10), load time", large.loads["Atlas"] / small.loads["Atlas"], 7)
        self.at_most("LUBM(50), heap while publishing", large.heap / MB, 2048, " MB")
        slowdown = large.mean("Atlas", lookups=True) / small.mean("Atlas", lookups=True)
        self.at_most("LUBM(50) against (10), time of look-ups", slowdown, 1.5)

    def catalogue(self) -> None:
        document = datasets.catalogue(1_000_000, self.scratch)
        with Atlas(self.scratch / "atlas") as atlas, Oxigraph(self.scratch / "oxigraph") as oxigraph:
            run = compare("Catalogue", document, [atlas, oxigraph], datasets.CATALOGUE_QUERIES)
        ranges = [name for name in datasets.CATALOGUE_QUERIES if name.startswith("range")]
        speed = geometric_mean(run.times["Oxigraph"][name] / run.times["Atlas"][name] for name in ranges)
        self.at_least("Ranges of 0.1%, speed against Oxigraph", speed, 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[1, 10, 50], choices=[1, 10, 50])
    parser.add_argument("--skip", nargs="+", default=[], choices=["five-nodes", "catalogue"])
    parser.add_argument("--chart", type=Path, help="draw LUBM(10)'s times in this file")
    options = parser.parse_args()
    if not Virtuoso.is_installed():
        print("Virtuoso is left out: install Debian's virtuoso-opensource-7-bin to measure it.")
    for size in [size for size in options.sizes if not datasets.lubm_file(size).exists()]:
        print(
            f"Skipped LUBM({size}): {datasets.lubm_file(size)} is missing (see Data in docs/development.md)."
        )
        options.sizes.remove(size)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(Path(scratch))
        for size in options.sizes:
            benchmark.lubm(size)
        if 10 in options.sizes and "five-nodes" not in options.skip:
            benchmark.five_nodes()
        if {10, 50} <= set(options.sizes):
            benchmark.growth()
        if "catalogue" not in options.skip:
            benchmark.catalogue()
    table("Targets", ["On LUBM(10) and one node, unless stated", "Target", "Measured", ""], benchmark.targets)
    if options.chart and 10 in benchmark.runs:
        draw(benchmark.runs[10].times, options.chart)


if __name__ == "__main__":
    main()
