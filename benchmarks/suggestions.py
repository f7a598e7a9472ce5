"""Type and property lists along paths, beside the same questions in SPARQL; and the signature's cost.

Atlas is asked over HTTP, and gives labels and counts too. pyoxigraph is asked in this process, from
memory, and only for the bare list.
"""

import argparse
import asyncio
import json
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

import pyoxigraph

from atlas.explore.signatures import build
from atlas.limits import GB, Budget
from atlas.server.node import Node
from atlas.server.settings import NodeSettings
from benchmarks import datasets, report
from tests.support.processes import ATLAS, Cluster

UB = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#"
ONTOLOGY = datasets.PUBLIC_DATA / "lubm" / "univ-bench.owl"
START = "Publication"
PATH = ("publicationAuthor", "advisor", "worksFor", "subOrganizationOf")
# The data's longest forward path has four steps, so the fifth goes on into the ontology.
STEPS = [*(UB + name for name in PATH), "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"]


def timed(work, repeats):
    """The median milliseconds, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append((time.perf_counter() - started) * 1000)
    return statistics.median(times), result


def suggest(url, what, steps):
    parameters = {"what": what, "type": UB + START, "path": steps, "limit": 1000}
    with urlopen(f"{url}/suggest?{urlencode(parameters, doseq=True)}") as response:
        return json.load(response)


def in_sparql(store, what, steps):
    where = " ".join(f"?x{at} <{step}> ?x{at + 1} ." for at, step in enumerate(steps))
    last = "a ?item" if what == "types" else "?item ?o"
    text = f"SELECT DISTINCT ?item {{ ?x0 a <{UB}{START}> . {where} ?x{len(steps)} {last} }}"
    return {row["item"].value for row in store.query(text)}


def lists(url, store):
    for length in range(1, len(STEPS) + 1):
        for what in ("types", "properties"):
            steps = STEPS[:length]
            ours, reply = timed(partial(suggest, url, what, steps), 9)
            theirs, expected = timed(partial(in_sparql, store, what, steps), 3)
            assert reply["from"] == "signature"
            assert {item["term"]["value"] for item in reply["items"]} == expected
            yield f"{length}, {what}", len(expected), f"{ours:.1f}", f"{theirs:,.0f}", f"{theirs / ours:,.0f}"


async def signature_cost(folder):
    node = Node(NodeSettings(folder, bind="127.0.0.1:0"))
    await node.start()
    try:
        source = node.engine.source(Budget(600, 8 * GB))
        shard_count = len(await source.versions())
        started = time.perf_counter()
        signature = await build(source, None, shard_count)
        return signature, time.perf_counter() - started
    finally:
        await node.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--universities", type=int, nargs="+", default=[10, 50], choices=[1, 10, 50])
    costs = []
    for size in parser.parse_args().universities:
        with tempfile.TemporaryDirectory() as name:
            document, store = datasets.lubm(size, Path(name)), pyoxigraph.Store()
            ontology = pyoxigraph.parse(path=ONTOLOGY, format=pyoxigraph.RdfFormat.RDF_XML)
            with document.open("ab") as file:
                pyoxigraph.serialize(ontology, file, pyoxigraph.RdfFormat.N_TRIPLES)
            store.bulk_load(path=document)
            with Cluster(Path(name), 1) as cluster:
                (node,) = cluster.nodes
                subprocess.run(
                    [*ATLAS, "publish", "--url", node.url, document], check=True, capture_output=True
                )
                cold, _ = timed(partial(suggest, node.url, "properties", STEPS[:2]), 1)
                while suggest(node.url, "types", [])["from"] != "signature":
                    time.sleep(2)
                header = ["Steps, list", "Items", "Atlas ms", "pyoxigraph ms", "Times as fast"]
                report.table(f"Suggestions on LUBM({size})", header, lists(node.url, store))
                node.stop()
                signature, seconds = asyncio.run(signature_cost(node.folder))
            figures = (len(store), len(signature.sizes), len(signature.links))
            rate = f"{seconds / len(store) * 1e6:.2f}"
            costs.append(
                (f"LUBM({size})", *(f"{n:,}" for n in figures), f"{seconds:.2f}", rate, f"{cold:,.0f}")
            )
    header = [
        "Data",
        "Statements",
        "Categories",
        "Links",
        "Seconds",
        "µs a statement",
        "A list before it, ms",
    ]
    report.table("Building the graph signature", header, costs)


if __name__ == "__main__":
    main()
