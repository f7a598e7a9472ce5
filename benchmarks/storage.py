"""Loading in each format beside Oxigraph, and what a store's size and age cost in time, memory and disk."""

import argparse
import asyncio
import itertools
import random
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import geometric_mean

import pyoxigraph

import atlas
from atlas.limits import MB
from benchmarks import datasets
from benchmarks.crowd import crowd
from benchmarks.report import table
from benchmarks.speed import typical
from benchmarks.stores import Atlas, Oxigraph, Server

_LUBM_50 = 6_654_562
_HISTORY_SECONDS = 5
_UPDATES = 100_000
_UB = "http://swat.cse.lehigh.edu/onto/univ-bench.owl#"


def formats(scratch: Path) -> None:
    bsbm, watdiv = (
        datasets.unpacked(datasets.PUBLIC_DATA / "workloads" / name / f"{name}.nt.xz", scratch)
        for name in ("bsbm", "watdiv")
    )
    documents = {"BSBM, N-Triples": bsbm, "WatDiv, N-Triples with tabs": watdiv}
    base = "http://www4.wiwiss.fu-berlin.de/bizer/bsbm/v01/"
    prefixes = {
        "bsbm": base + "vocabulary/",
        "inst": base + "instances/",
        "xsd": "http://www.w3.org/2001/XMLSchema#",
    }
    for name, suffix in (("Turtle", ".ttl"), ("RDF/XML", ".rdf")):
        documents[f"BSBM, {name}"] = path = bsbm.with_suffix(suffix)
        pyoxigraph.serialize(pyoxigraph.parse(path=bsbm), path, prefixes=prefixes)
    rows = []
    for name, document in documents.items():
        times = []
        for kind in (Atlas, Oxigraph):
            with kind(scratch / kind.name) as server:
                times.append(server.load(document))
        rows.append([name, *(f"{seconds:.1f}" for seconds in times), f"{times[1] / times[0]:.2f}"])
    table("Loading", ["Seconds", "Atlas", "Oxigraph", "Atlas's speed"], rows)


def renamed_lubm(number: int, scratch: Path) -> Path:
    """LUBM(50) with other names for its resources and mailboxes. Number 0 is LUBM(50) itself."""
    source, copy = datasets.lubm(50, scratch), scratch / "renamed.nt"
    if not number:
        return source
    with source.open("rb") as lines, copy.open("wb") as out:
        while block := lines.read(16 * MB) + lines.readline():
            out.write(
                block.replace(b"Department", b"Department%dx" % number).replace(
                    b"#Department%dx" % number, b"#Department"
                )
            )
    return copy


def query_times(servers: Sequence[Server], wanted: Callable[[str], bool]) -> list[float]:
    """For each server, the geometric mean over the LUBM queries whose names are wanted."""
    texts = [text for name, text in datasets.lubm_queries().items() if wanted(name)]
    times = [typical(servers, lambda server, _, text=text: server.query(text)) for text in texts]
    return [geometric_mean(own) for own in zip(*times, strict=True)]


def unseen_lookup_times(servers: Sequence[Server]) -> list[float]:
    """The look-ups with another department each time, so that they need blocks that no cache has."""
    places = [f"Department{d}.University{u}" for u in range(10) for d in range(15)][1:]
    times = [
        typical(
            servers,
            lambda to, at, text=text: to.query(text.replace("Department0.University0", places[at])),
            len(places),
        )
        for name, text in datasets.lubm_queries().items()
        if name.startswith("lookup")
    ]
    return [geometric_mean(own) for own in zip(*times, strict=True)]


def growth(scratch: Path, copies: int, then_join: bool = False) -> None:
    with Atlas(scratch / "large") as large:
        rows = []
        for number in range(copies):
            seconds = large.load(renamed_lubm(number, scratch))
            rows.append(
                [
                    number + 1,
                    f"{(number + 1) * _LUBM_50 / 1e6:.0f}",
                    f"{seconds:.1f}",
                    f"{large.peak_heap / MB:,.0f}",
                ]
            )
            print(f"Copy {number + 1} took {seconds:.1f} seconds.", flush=True)
        table(
            "Renamed copies of LUBM(50) on one node",
            ["Copy", "Million statements", "Seconds", "Peak heap, MB"],
            rows,
        )
        print(f"\nOn disk at once: {large.disk() / (copies * _LUBM_50):.1f} bytes a statement.", flush=True)
        with large.watching_heap():
            waited = large.await_idle()
        print(
            f"When compaction had ended, {waited:.0f} seconds later: "
            f"{large.disk() / (copies * _LUBM_50):.1f}, "
            f"and the peak heap was {large.peak_heap / MB:,.0f} MB."
        )
        with Atlas(scratch / "small") as small:
            small.load(datasets.lubm(10, scratch))
            small.await_idle()
            unseen = unseen_lookup_times([large, small])
            repeated = query_times([large, small], lambda name: name.startswith("lookup"))
        print(
            f"Look-ups take {repeated[0] / repeated[1]:.2f} times as long as on LUBM(10), "
            f"and {unseen[0] / unseen[1]:.2f} times for resources never asked about before.",
            flush=True,
        )
        if then_join:
            join(large, copies * _LUBM_50)


def join(network: Atlas, statements: int) -> None:
    """A second node copies every shard, while clients look things up and write."""
    lookups = [text for name, text in datasets.lubm_queries().items() if name.startswith("lookup")]
    joined, tallies = threading.Event(), []

    def keep_loading() -> None:
        while not joined.is_set():
            tallies.append(asyncio.run(crowd(network.url, lookups, lookups[0], 2)))

    clients, started = threading.Thread(target=keep_loading), time.monotonic()
    clients.start()
    try:
        newcomer = network.grow()
    finally:
        joined.set()
        clients.join()
    seconds, every = time.monotonic() - started, [tally for each in tallies for tally in each]
    with atlas.connect(network.url) as first, atlas.connect(newcomer) as second:
        counts = {
            next(iter(store.query("SELECT (COUNT(*) AS ?n) { ?s ?p ?o }")))[0] for store in (first, second)
        }
    if len(counts) != 1:
        raise SystemExit(f"the two nodes disagree: {counts}")
    print(
        f"A node joined {statements / 1e6:.0f} million statements in {seconds:.0f} seconds, beside "
        f"{sum(len(tally.seconds) for tally in every):,} requests, "
        f"of which {sum(tally.errors for tally in every)} failed. "
        f"The slowest took {max(max(tally.seconds) for tally in every):.1f} seconds."
    )


def replacements(scratch: Path) -> None:
    flags = "--keep-history", str(_HISTORY_SECONDS)
    document = datasets.catalogue(100_000, scratch).read_text()
    with Atlas(scratch / "replaced", flags=flags) as server:
        sizes = []
        for number in range(41):
            server.put("urn:replaced", document.replace("/item/", f"/item/{number}-").encode())
            sizes.append(server.disk())
        time.sleep(2 * _HISTORY_SECONDS)
        server.await_idle()
        print(
            f"\nA graph of 100,000 statements takes {sizes[0] / MB:.1f} MB. Forty replacements bring that to "
            f"{max(sizes) / MB:.1f} MB, "
            f"and once they are older than the history to {server.disk() / MB:.1f} MB."
        )


def ageing(scratch: Path) -> None:
    """Each update replaces a telephone number, so that both stores give answers of the same size."""
    with Atlas(scratch / "aged") as aged, Atlas(scratch / "fresh") as fresh:
        for server in (aged, fresh):
            server.load(datasets.lubm(10, scratch))
        aged.reconnect()
        people = sorted(dict(row)["s"] for row in aged.rows(f"SELECT ?s {{ ?s <{_UB}telephone> ?t }}"))
        random.Random(0).shuffle(people)
        for number, person in zip(range(_UPDATES), itertools.cycle(people), strict=False):
            phone = f"<{person}> <{_UB}telephone>"
            aged.update(f'DELETE {{ {phone} ?t }} INSERT {{ {phone} "{number}" }} WHERE {{ {phone} ?t }}')
        times = query_times([aged, fresh], lambda _: True)
    print(
        f"\nStraight after {_UPDATES:,} small updates, "
        f"the 14 queries take {times[0] / times[1]:.2f} times as long."
    )


def main() -> None:
    parts: dict[str, Callable[[Path], None]] = {
        "formats": formats,
        "replacements": replacements,
        "growth": lambda scratch: growth(scratch, 3, then_join=True),
        "ageing": ageing,
        "100-million": lambda scratch: growth(scratch, 16),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, the first two")
    chosen = parser.parse_args().parts or list(parts)[:2]
    for name in chosen:
        if name not in parts:
            parser.error(f"there is no part {name}")
        if name != "replacements" and not datasets.PUBLIC_DATA.exists():
            print(f"Skipped {name}: {datasets.PUBLIC_DATA} is missing (see Data in docs/development.md).")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))


if __name__ == "__main__":
    main()
