"""Atlas beside Oxigraph and Virtuoso on many kinds of query, most of them written by other projects."""

import argparse
import json
import re
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from http.client import HTTPException
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.agreement import DIFFERENT, judge, rows_of
from benchmarks.report import table
from benchmarks.stores import Atlas, Oxigraph, Server, Virtuoso
from benchmarks.suites import WORKLOADS, Suite

_TURNS = 3
_ONCE_FROM_SECONDS = 10  # a query that takes longer is not repeated
_TEXTS_JUDGED = 5
_SLOWEST_TARGET = 0.33


@dataclass
class Timing:
    """One query's seconds, by store. A store that failed has none."""

    name: str
    rows: int = 0
    verdict: str = "not judged"
    first: dict[str, float] = field(default_factory=dict)
    later: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def speed(self, peer: str, run: str = "later") -> float | None:
        seconds = getattr(self, run)
        return seconds[peer] / seconds["Atlas"] if peer in seconds and "Atlas" in seconds else None


def measure(
    name: str, texts: Sequence[str], servers: Sequence[Server], seconds: float, patience: float, judged: bool
) -> Timing:
    """The first run, and the median of later ones, for which the stores take turns. Oxigraph comes second."""
    timing, answers = Timing(name), {}
    for server in servers:
        server.reconnect(patience)
        started = time.perf_counter()
        try:
            answers[server] = server.query(texts[0])
            timing.first[server.name] = time.perf_counter() - started
        except TimeoutError:
            timing.failures[server.name] = f"{server.name} was silent for {patience:g} seconds"
            server.abandon()
        except (OSError, HTTPException) as error:
            timing.failures[server.name] = f"{server.name} dropped the connection: {error}"
            server.abandon()
        except RuntimeError as error:
            timing.failures[server.name] = str(error)
    taken: dict[Server, list[float]] = {server: [] for server in answers}
    for server in answers:
        if timing.first[server.name] > _ONCE_FROM_SECONDS:
            taken[server].append(timing.first[server.name])
    for turn in range(1, _TURNS + 1):
        most = (len(texts) - 1) * turn // _TURNS if len(texts) > 1 else 5_000
        for server, times in taken.items():
            server.reconnect()
            while len(times) < most and sum(times) < seconds * turn / _TURNS:
                started = time.perf_counter()
                server.query(texts[(1 + len(times)) % len(texts)])
                times.append(time.perf_counter() - started)
    timing.later = {server.name: median(times) for server, times in taken.items()}
    atlas, oxigraph = servers[:2]
    if atlas in answers:
        timing.rows = len(rows_of(answers[atlas]))
    if judged and atlas in answers and oxigraph in answers:
        oxigraph.reconnect()
        atlas.reconnect()
        verdicts = {judge(texts[0], answers[atlas], answers[oxigraph], oxigraph)}
        verdicts |= {judge(t, atlas.query(t), oxigraph.query(t), oxigraph) for t in texts[1:_TEXTS_JUDGED]}
        timing.verdict = DIFFERENT if DIFFERENT in verdicts else min(verdicts)
    return timing


def _mean(timings: Sequence[Timing], peer: str, run: str = "later") -> float | None:
    speeds = [speed for timing in timings if (speed := timing.speed(peer, run))]
    return geometric_mean(speeds) if speeds else None


def _shown(number: float | None, scale: float = 1) -> str:
    return "–" if number is None else f"{number * scale:,.2f}"


def _list(title: str, timings: Sequence[Timing], stores: Sequence[str]) -> None:
    header = [f"{store}, {run}" for store in stores for run in ("first", "later")]
    rows = (
        [
            timing.name,
            f"{timing.rows:,}",
            timing.verdict,
            *(_shown(run.get(store), 1000) for store in stores for run in (timing.first, timing.later)),
            _shown(timing.speed("Oxigraph")),
        ]
        for timing in timings
    )
    table(title, ["Milliseconds", "Rows", "Answer", *header, "Times Oxigraph's speed"], rows)


def _summarise(results: Sequence[tuple[Suite, list[Timing]]], stores: Sequence[str]) -> None:
    rows, losers = [], []
    for suite, timings in results:
        losing = [timing for timing in timings if (timing.speed("Oxigraph") or 1) < 1]
        losers += losing
        speed = _mean(timings, "Oxigraph")
        met = "" if speed and speed >= (suite.target or 0) else ", **missed**"
        rows.append(
            [
                suite.title,
                len(timings),
                sum(timing.verdict == DIFFERENT or "Atlas" in timing.failures for timing in timings),
                len(losing),
                *(_shown(_mean(timings, peer, run)) for peer in stores[1:] for run in ("first", "later")),
                f"{suite.target:g}{met}" if suite.target else "",
            ]
        )
    losers.sort(key=lambda timing: timing.speed("Oxigraph") or 0)
    _list(
        f"Every query on which Oxigraph is faster (the target for the slowest is {_SLOWEST_TARGET})",
        losers,
        stores,
    )
    peers = [f"{peer}, {run}" for peer in stores[1:] for run in ("first", "later")]
    header = ["", "Queries", "Different or failed", "Slower", *peers, "Target against Oxigraph"]
    table("Times each peer's speed, geometric mean", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
    parser.add_argument("--only", default="", help="a regular expression for 'suite/query'")
    parser.add_argument("--seconds", type=float, default=0.3, help="for each store's later runs of a query")
    parser.add_argument("--patience", type=float, default=12, help="seconds to wait for a first run")
    parser.add_argument("--no-virtuoso", action="store_true")
    parser.add_argument("--json", type=Path, help="also save every timing in this file")
    options = parser.parse_args()
    if unknown := set(options.workloads) - WORKLOADS.keys():
        parser.error(f"there is no workload {min(unknown)}")
    kinds = [Atlas, Oxigraph, *([Virtuoso] if Virtuoso.is_installed() and not options.no_virtuoso else [])]
    stores, results, skipped = [kind.name for kind in kinds], [], []
    for name in options.workloads or WORKLOADS:
        workload = WORKLOADS[name]
        if missing := [path for path in workload.needs if not path.exists()]:
            skipped.append(f"Skipped {name}: {missing[0]} is missing (see Data in docs/development.md).")
            continue
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
            document = workload.document(Path(scratch))
            servers = [stack.enter_context(kind(Path(scratch) / kind.name)) for kind in kinds]
            for server in servers:
                server.load(document)
                if isinstance(server, Atlas):
                    server.await_idle()
            for suite in workload.suites(document):
                timings = [
                    measure(
                        query,
                        texts,
                        servers,
                        options.seconds,
                        options.patience,
                        not query.startswith(suite.unjudged),
                    )
                    for query, texts in suite.queries.items()
                    if re.search(options.only, f"{suite.title}/{query}")
                ]
                if timings:
                    _list(suite.title, timings, stores)
                    results.append((suite, timings))
    _summarise(results, stores)
    every = [timing for _, timings in results for timing in timings]
    failures = [f"{timing.name}: {reason}" for timing in every for reason in timing.failures.values()]
    print("", *failures, *skipped, sep="\n")
    if options.json:
        options.json.write_text(json.dumps({suite.title: [*map(asdict, own)] for suite, own in results}))
    if any(timing.verdict == DIFFERENT or "Atlas" in timing.failures for timing in every):
        raise SystemExit("Atlas failed a query, or Oxigraph answered one differently")


if __name__ == "__main__":
    main()
