"""Look-up hops, messages per query and balance as a network grows: python -m benchmarks.network

The real nodes share one process and talk over loopback. The simulated ones run the same routing code
and choose their ids the same way, but pass datagrams in memory and store nothing.
"""

import argparse
import asyncio
import io
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path
from statistics import mean

import aiohttp
import uvloop

from atlas.overlay.membership import Membership
from atlas.overlay.routing import distance
from atlas.server.node import Node
from atlas.server.process import allow_many_files
from atlas.shards.settings import NetworkSettings
from benchmarks.datasets import lubm, lubm_queries
from benchmarks.report import table
from tests.support.nodes import network, settle
from tests.support.overlays import SimulatedWire

REPLICAS = NetworkSettings().replicas
QUERIES = ("lookup-course", "lookup-star", "join-advisor-triangle")
ALGORITHMS = ("auto", "qc", "sbv")
ROUTING_COLUMNS = ("Contacts", "Mean hops", "Most hops", "Requests", "Exact")
SIMULATED_SHARD_BITS = 12
ATTEMPTS = 10


def nearest(ids: list[bytes], key: bytes) -> list[bytes]:
    return sorted(ids, key=lambda identifier: distance(identifier, key))[:REPLICAS]


async def routing(members: list[Membership], look_ups: int) -> list[object]:
    chance, ids = random.Random(0), [member.router.me.id for member in members]
    keys = [chance.randbytes(20) for _ in range(look_ups)]
    found = [await chance.choice(members).look_up(key, REPLICAS) for key in keys]
    exact = [[c.id for c in one.nearest] == nearest(ids, key) for one, key in zip(found, keys, strict=True)]
    return [
        f"{mean(len(member.router.contacts()) for member in members):.0f}",
        f"{mean(one.hops for one in found):.2f}",
        max(one.hops for one in found),
        f"{mean(one.requests for one in found):.1f}",
        f"{mean(exact):.1%}",
    ]


async def post(session: aiohttp.ClientSession, url: str, body: str | bytes, **options: str) -> dict:
    """A 503 is printed and tried again, as a client would, so that one refusal does not end the run."""
    for _ in range(ATTEMPTS):
        data = io.BytesIO(body) if isinstance(body, bytes) else body
        async with session.post(url, data=data, params=options) as response:
            if response.status == 200:
                return await response.json(content_type=None)
            print(f"{url} answered {response.status}: {await response.text()}", file=sys.stderr)
            if response.status != 503:
                break
        await asyncio.sleep(3)
    raise SystemExit(1)


async def messages(session: aiohttp.ClientSession, nodes: list[Node], query: str, algorithm: str) -> str:
    """The mean over a few asking nodes, each of which has been asked the same once before."""
    counts = []
    for node in random.Random(0).sample(nodes, min(4, len(nodes))):
        for _ in range(2):
            report = await post(session, node.url + "/query", query, algorithm=algorithm, explain="true")
        counts.append(report["messages"])
    return f"{mean(counts):.0f}"


async def real(size: int, document: Path, look_ups: int) -> tuple[list[object], list[object]]:
    queries = lubm_queries()
    async with network(document.parent / str(size), size) as nodes, aiohttp.ClientSession() as session:
        await post(session, nodes[0].url + "/publish", document.read_bytes())
        await settle(nodes, 600)
        entries = [member["entries"] for member in (await nodes[0].shards.status())["members"]]
        hops = await routing([node.overlay.membership for node in nodes], look_ups)
        counts = [
            " / ".join([await messages(session, nodes, queries[name], algorithm) for algorithm in ALGORITHMS])
            for name in QUERIES
        ]
    return [size, *hops, f"{mean(entries):,.0f}", f"{max(entries) / mean(entries):.2f}"], [size, *counts]


def busiest(ids: list[bytes]) -> str:
    """The most shards on one node, over the mean."""
    keys = ((shard << 160 - SIMULATED_SHARD_BITS).to_bytes(20) for shard in range(1 << SIMULATED_SHARD_BITS))
    held = Counter(holder for key in keys for holder in nearest(ids, key))
    return f"{max(held.values()) * len(ids) / held.total():.2f}"


async def simulated(sizes: list[int], look_ups: int) -> list[list[object]]:
    wire, chance, members, rows = SimulatedWire(), random.Random(0), [], []
    for size in sorted(sizes):
        while len(members) < size:
            members.append(await wire.join())
        hops = await routing(members, look_ups)
        chosen, drawn = [member.router.me.id for member in members], [chance.randbytes(20) for _ in members]
        rows.append([f"{size:,}", *hops, busiest(chosen), busiest(drawn)])
    await wire.close()
    return rows


async def measure(options: argparse.Namespace) -> None:
    if options.nodes:
        with tempfile.TemporaryDirectory() as scratch:
            document = await asyncio.to_thread(lubm, 1, Path(scratch))
            results = [await real(size, document, options.look_ups) for size in options.nodes]
        header = ("Nodes", *ROUTING_COLUMNS, "Mean entries", "Busiest / mean")
        table("Real nodes: look-ups, and the balance of LUBM(1)", header, (row for row, _ in results))
        title = f"Real nodes: messages per query ({' / '.join(ALGORITHMS)})"
        table(title, ("Nodes", *QUERIES), (row for _, row in results))
    if options.simulated:
        title = f"Simulated nodes: look-ups, and the balance of {1 << SIMULATED_SHARD_BITS:,} shards"
        header = ("Nodes", *ROUTING_COLUMNS, "Busiest / mean", "With random ids")
        table(title, header, await simulated(options.simulated, options.look_ups))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="*", default=[4, 8, 16, 32, 64])
    parser.add_argument("--simulated", type=int, nargs="*", default=[16, 64, 125, 250, 500, 1000])
    parser.add_argument("--look-ups", type=int, default=500)
    logging.basicConfig(level=logging.ERROR)
    allow_many_files()
    uvloop.run(measure(parser.parse_args()))


if __name__ == "__main__":
    main()
