"""Path search on LUBM, between the two professors of the BRAHMS paper."""

import argparse
import multiprocessing
import re
import resource
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import atlas
from atlas.limits import Budget, format_size
from atlas.paths.arrays import as_rows
from atlas.paths.files import ImageFolder
from atlas.paths.image import Image, Reading, by_kind
from atlas.paths.question import Question
from atlas.paths.search import Search
from atlas.rdf.reading import ReadOptions, stage
from atlas.rdf.terms import iri, term_id
from benchmarks import path_libraries
from benchmarks.datasets import lubm
from benchmarks.report import table
from tests.support.processes import Cluster

_SHARDS = 256
_BYTES_A_STATEMENT = 24  # three ids, as a subgraph is sent


def ends(universities: int) -> list[str]:
    """With one university, the second professor is in another department."""
    last = "Department1.University0" if universities == 1 else f"Department0.University{universities - 1}"
    return [f"http://www.{place}.edu/FullProfessor0" for place in ("Department0.University0", last)]


def timed(work: Callable[[], object], runs: int = 1) -> tuple[object, float]:
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


def build(document: Path, folder: Path) -> float:
    """Seconds from columns of ids to a saved image. Reading the document is left out."""
    parts = []
    with stage(document, ReadOptions()) as staged:
        for quads in staged.batches():
            is_literal = quads.terms.lookup(quads.o).str.starts_with('"').to_numpy()
            parts.append(by_kind(np.stack([quads.s, quads.p, quads.o, quads.g]), is_literal))
    kinds = [np.concatenate(kind, axis=1) for kind in zip(*parts, strict=True)]
    kinds = [edges[:, as_rows(edges).groups()[0]] for edges in kinds]
    reading = Reading(range(_SHARDS), (0,) * _SHARDS, *kinds)
    return timed(lambda: ImageFolder(folder).save(Image().updated(reading, Budget(3600))))[1]


def on_image(scratch: Path, universities: int, longest: int, patience: float) -> None:
    folder = scratch / "image"
    # In another process, so that the peak memory below is that of searching.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        building = pool.submit(build, lubm(universities, scratch), folder).result()
    image, opening = timed(ImageFolder(folder).open, 5)
    start, end = (term_id(iri(name)) for name in ends(universities))

    def search(length: int, method: str = "bibfs") -> Search:
        return Search(image.links, Question(start, end, length), method, Budget(3600))

    def listing(length: int, method: str, limit: float = float("inf")) -> int:
        found = 0
        for block in search(length, method).paths():
            found += len(image.links.edges(block.ravel())[0]) // block.shape[1]
            if found >= limit:
                break
        return found

    counts = {length: timed(lambda k=length: search(k).count()) for length in range(5, longest + 1)}
    rows = [(k, f"{n:,}", f"{took:.3f}", f"{n / took / 1e6:.2f}") for k, (n, took) in counts.items()]
    table(f"Counting on LUBM({universities})", ("Length up to", "Paths", "Seconds", "Million a second"), rows)

    first = timed(lambda: listing(longest, "bibfs", 100), 5)[1]
    rows = [
        ("Building and saving the image", f"{building:.2f} s"),
        ("Opening the saved image", f"{opening * 1000:.2f} ms, {building / opening:,.0f} times as fast"),
        ("Size of the image", format_size(sum(path.stat().st_size for path in folder.iterdir()))),
        (
            f"First 100 paths at length {longest}",
            f"{first * 1000:.0f} ms, {first / counts[longest][1]:.2%} of the count",
        ),
        ("Peak memory", format_size(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)),
    ]
    table("The image", ("", "Result"), rows)

    ours = {method: timed(lambda m=method: listing(6, m), 5) for method in ("bibfs", "dfs")}
    rows = [(f"Atlas, {method}", f"{n:,}", f"{took:.3f}", "") for method, (n, took) in ours.items()]
    pairs = np.stack([image.links.base.s, image.links.base.o], axis=1)
    question = image.links.vertex(start), image.links.vertex(end), 6
    for name in path_libraries.LIBRARIES if patience else ():
        result = path_libraries.measure(name, pairs, question, patience)
        found, took, over = (f"{result[0]:,}", result[1], "") if result else ("stopped", patience, "over ")
        rows.append((name, found, f"{over}{took:.3f}", f"{over}{took / ours['bibfs'][1]:,.0f}"))
    table("Listing the paths up to length 6", ("", "Paths", "Seconds", "Times Atlas's bibfs"), rows)


def by_university(document: Path) -> dict[str, list[str]]:
    """A statement about a university that has no departments goes with the statement before it."""
    graphs, current = defaultdict(list), "0"
    with document.open() as lines:
        for line in lines:
            if found := re.match(r"<http://www\.Department\d+\.University(\d+)", line):
                current = found[1]
            graphs[f"http://www.University{current}.edu/graph"].append(line)
    return graphs


def across_nodes(scratch: Path, universities: int, nodes: int) -> None:
    with (
        Cluster(scratch / "nodes", nodes, "--replicas", "1") as cluster,
        atlas.connect(cluster.urls[0]) as store,
    ):
        for graph, lines in by_university(lubm(universities, scratch)).items():
            store.publish("".join(lines).encode(), graph=graph, format="ntriples")
        (row,) = store.query("SELECT (COUNT(*) AS ?n) { GRAPH ?g { ?s ?p ?o } }")
        data = row.n.toPython() * _BYTES_A_STATEMENT
        rows = []
        for name, length in [("First search, length 4", 4), *((f"Length {k}", k) for k in range(4, 9))]:
            found = store.paths(
                *ends(universities), max_length=length, count=True, algorithm="borders", explain=True
            )
            plan = found.explain
            asked = f"{len(plan['knowledgebases'])} of {universities}"
            moved = format_size(plan["bytes"]), f"{plan['bytes'] / data:.2%}"
            rows.append((name, f"{found.count:,}", asked, *moved, f"{plan['milliseconds']:.0f}"))
    title = (
        f"`borders` on LUBM({universities}): a graph a university, {nodes} nodes, {format_size(data)} of ids"
    )
    table(title, ("", "Paths", "Graphs asked", "Bytes moved", "Share of the data", "Milliseconds"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--universities", type=int, default=50, help="for the image; 0 leaves it out")
    parser.add_argument("--max-length", type=int, default=10)
    parser.add_argument("--patience", type=float, default=40, help="seconds for each other library")
    parser.add_argument("--borders-universities", type=int, default=10, help="0 leaves `borders` out")
    parser.add_argument("--nodes", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.universities:
            on_image(Path(scratch), options.universities, options.max_length, options.patience)
        if options.borders_universities:
            across_nodes(Path(scratch), options.borders_universities, options.nodes)


if __name__ == "__main__":
    main()
