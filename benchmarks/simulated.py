"""Replication in large simulated networks: messages to grow, to idle, to read and to write, and balance.

The nodes run the real engine, replication code and store in virtual time. A look-up is counted, not routed:
`benchmarks.network` measures its hops.
"""

import argparse
import asyncio
from collections.abc import Awaitable, Collection

from atlas.overlay.identifiers import Region, vacancy
from benchmarks.report import table
from tests.simulation.clients import select, update
from tests.simulation.loop import run
from tests.simulation.network import Network, simulated

SAMPLES = 50
IDLE_SECONDS = 3
# Calls that a node makes even when idle. Each commit also makes every node call Follow again.
PERIODIC = ("Heartbeat", "ReportNeeds", "Follow")


async def calls(network: Network, work: Awaitable[object], left_out: Collection[str] = PERIODIC) -> int:
    network.wires.calls.clear()
    await work
    return sum(count for method, count in network.wires.calls.items() if method not in left_out)


async def grow(network: Network, nodes: int) -> None:
    """In waves of a quarter more, each node taking an id in the emptiest region, as real ones do."""
    ids = [int.from_bytes(machine.contact.id) for machine in network.machines]
    while len(ids) < nodes:
        for _ in range(min(nodes - len(ids), len(ids) // 4 + 1)):
            ids.append(vacancy(Region(0, 0), ids).random_key())
            await network.add(ids[-1].to_bytes(20))
        await asyncio.sleep(1)


async def measure(nodes: int, shard_bits: int) -> list[object]:
    async with simulated(nodes=1, shard_bits=shard_bits) as network:
        growing = await calls(network, grow(network, nodes))
        held = [member["shards"] for member in (await network.settle())["members"]]
        writes = reads = 0
        for number in range(SAMPLES):
            writer, reader = network.random.sample(network.machines, 2)
            subject = f"<urn:s{number}>"
            insertion = f"INSERT DATA {{ {subject} <urn:p{number % 6}> <urn:o{number}> }}"
            writes += await calls(network, update(writer, insertion))
            reads += await calls(network, select(reader, f"SELECT * {{ {subject} ?p ?o }}"))
        await asyncio.sleep(2)
        idle = await calls(network, asyncio.sleep(IDLE_SECONDS), left_out=())
    figures = growing / nodes, idle / nodes / IDLE_SECONDS, reads / SAMPLES, writes / SAMPLES
    return [nodes, 1 << shard_bits, *(f"{x:.1f}" for x in figures), f"{max(held) * nodes / sum(held):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[4, 16, 64, 250, 1000])
    sizes = parser.parse_args().nodes
    header = ["Nodes", "Shards", "Calls a join", "Idle calls a node a second", "Calls to read a key"]
    header += ["Calls to write a statement", "Most shards over the mean"]
    rows = (run(measure(nodes, max(8, min(12, nodes.bit_length())))) for nodes in sizes)
    table("Simulated replication, three replicas", header, rows)


if __name__ == "__main__":
    main()
