"""Path search through nodes: on LUBM, between the professors of the BRAHMS paper, and on sparse overlaps."""

import argparse
import random
import re
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import atlas
from atlas.limits import format_size
from atlas.paths.image.files import ImageFolder
from atlas.rdf.terms import iri, term_id
from benchmarks import path_libraries
from benchmarks.datasets import lubm
from benchmarks.report import table
from tests.support.processes import Cluster

_BYTES_A_STATEMENT = 24  # three ids, as a subgraph is sent
_PATIENT = ("--max-query-seconds", "3600", "--max-query-memory", "8GB")
_COMMUNITIES, _GRAPHS_A_COMMUNITY, _RESOURCES_A_GRAPH, _SHARED = 8, 8, 1_000, 3
_PAIRS = 20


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


def on_image(scratch: Path, universities: int, longest: int, patience: float) -> None:
    with Cluster(scratch / "one", 1, *_PATIENT) as cluster, atlas.connect(cluster.urls) as store:
        (node,) = cluster.nodes
        search = partial(store.paths, *ends(universities), algorithm="bibfs")
        store.publish(lubm(universities, scratch))
        building = timed(partial(search, max_length=1))[1]
        # The peak memory below is then that of searching, and not of loading.
        node.stop()
        node.start()
        opening = timed(partial(search, max_length=1))[1]
        counts = {k: timed(partial(search, max_length=k, count=True)) for k in range(5, longest + 1)}
        first = timed(partial(search, max_length=longest, limit=100), 5)[1]
        ours = {
            name: timed(partial(search, max_length=6, limit=10**9, algorithm=name), 5)
            for name in ("bibfs", "dfs")
        }
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{node.process.pid}/status").read_text())

    rows = [
        (k, f"{n.count:,}", f"{took:.3f}", f"{n.count / took / 1e6:.2f}") for k, (n, took) in counts.items()
    ]
    table(f"Counting on LUBM({universities})", ("Length up to", "Paths", "Seconds", "Million a second"), rows)
    folder = node.folder / "paths"
    rows = [
        ("First search, which builds and saves the image", f"{building:.2f} s"),
        ("First search after a restart", f"{opening * 1000:.0f} ms, {building / opening:,.0f} times as fast"),
        ("Size of the image", format_size(sum(path.stat().st_size for path in folder.iterdir()))),
        (
            f"First 100 paths at length {longest}",
            f"{first * 1000:.0f} ms, {first / counts[longest][1]:.2%} of the count",
        ),
        ("Peak memory of the node", format_size(int(peak[1]) * 1024)),
    ]
    table("The image", ("", "Result"), rows)

    rows = [(f"Atlas, {method}", f"{n.count:,}", f"{took:.3f}", "") for method, (n, took) in ours.items()]
    image, (start, end) = ImageFolder(folder).open(), (term_id(iri(name)) for name in ends(universities))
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


def sparse_graphs() -> dict[tuple[int, int], list[tuple[str, str]]]:
    """Each graph's random links, by its community and its place there.

    A graph shares a few resources with the next in its community's ring. The first also shares a few
    with the middle graph of the next community.
    """
    chance, graphs = random.Random(0), {}
    for community in range(_COMMUNITIES):
        for place in range(_GRAPHS_A_COMMUNITY):
            own = [f"urn:r:{community}:{place}:{number}" for number in range(_RESOURCES_A_GRAPH)]
            neighbours = [(community, (place + 1) % _GRAPHS_A_COMMUNITY)]
            neighbours += [((community + 1) % _COMMUNITIES, _GRAPHS_A_COMMUNITY // 2)] * (place == 0)
            for other in neighbours:
                own += [
                    f"urn:r:{other[0]}:{other[1]}:{n}"
                    for n in chance.sample(range(_RESOURCES_A_GRAPH), _SHARED)
                ]
            graphs[community, place] = [(resource, chance.choice(own)) for resource in own * 2]
    return graphs


def sparse_overlap(scratch: Path, nodes: int) -> None:
    graphs, chance, pairs, rows, counts = sparse_graphs(), random.Random(1), [], [], {}
    for community, place in chance.sample(sorted(graphs), _PAIRS):
        sides = (graphs[community, (place + step) % _GRAPHS_A_COMMUNITY] for step in (0, 1))
        pairs.append([chance.choice(links)[0] for links in sides])
    with (
        Cluster(scratch / "sparse", nodes, "--replicas", "1", *_PATIENT) as cluster,
        atlas.connect(cluster.urls[0]) as store,
    ):
        search = partial(store.paths, count=True, algorithm="borders", explain=True)
        for is_named in (False, True):
            for (community, place), links in graphs.items():
                text = "".join(f"<{s}> <urn:link> <{o}> .\n" for s, o in links)
                group = f"community-{community}" if is_named else None
                store.publish(
                    text.encode(), graph=f"urn:graph:{community}:{place}", format="ntriples", group=group
                )
            search(*pairs[0], max_length=1)  # the peers gather their graphs, and the borders are found
            for length in (8, 12, 14, 16):
                found = [search(*pair, max_length=length) for pair in pairs]
                paths = sum(each.count for each in found)
                assert counts.setdefault(length, paths) == paths, "groups may change only the cost"
                skipped = statistics.mean(len(graphs) - len(each.explain["knowledgebases"]) for each in found)
                moved = statistics.mean(each.explain["bytes"] for each in found)
                messages = statistics.mean(each.explain["messages"] for each in found)
                groups = "named" if is_named else "hashed"
                rows.append(
                    (length, groups, f"{paths:,}", f"{skipped:.1f}", format_size(moved), f"{messages:.0f}")
                )
    data = format_size(sum(map(len, graphs.values())) * _BYTES_A_STATEMENT)
    title = f"`borders` on {len(graphs)} graphs that overlap sparsely: {nodes} nodes, {data} of ids"
    header = ("Length up to", "Groups", "Paths of all pairs", "Graphs skipped", "Bytes moved", "Messages")
    table(title, header, sorted(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--universities", type=int, default=50, help="for the image; 0 leaves it out")
    parser.add_argument("--max-length", type=int, default=10)
    parser.add_argument("--patience", type=float, default=40, help="seconds for each other library")
    parser.add_argument("--borders-universities", type=int, default=10, help="0 leaves `borders` out")
    parser.add_argument("--no-sparse", action="store_true", help="leave the sparse overlaps out")
    parser.add_argument("--nodes", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.universities:
            on_image(Path(scratch), options.universities, options.max_length, options.patience)
        if options.borders_universities:
            across_nodes(Path(scratch), options.borders_universities, options.nodes)
        if not options.no_sparse:
            sparse_overlap(Path(scratch), options.nodes)


if __name__ == "__main__":
    main()
