"""How long reads and writes pause when one of the nodes is killed or frozen: python -m benchmarks.failover"""

import argparse
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count, product
from pathlib import Path

from atlas.shards.log.leader import LEASE_SECONDS
from benchmarks.report import table
from tests.support.processes import Cluster, NodeProcess
from tests.support.workload import Refused, matching, post

FAULTS = {
    "SIGKILL": (NodeProcess.kill, NodeProcess.start),
    "SIGSTOP": (NodeProcess.freeze, NodeProcess.thaw),
    "SIGTERM": (NodeProcess.stop, NodeProcess.start),
}
WATCH_SECONDS = 7

_numbers = count()


def write(address: str) -> None:
    number = next(_numbers)
    post(address, "/update?lang=sparql", f"INSERT DATA {{ <urn:s{number}> <urn:p{number}> {number} }}")


def read(address: str) -> None:
    matching(address, 0, f"<urn:s{random.randrange(1000)}>")


def longest_pause(act, address: str) -> tuple[float, int]:
    """The longest time between two successes of one client, and how many of its requests failed."""
    began = last = time.monotonic()
    longest, failures = 0.0, 0
    while last < began + WATCH_SECONDS:
        try:
            act(address)
        except Refused:
            failures += 1
            if time.monotonic() > last + 60:
                raise
        else:
            longest, last = max(longest, time.monotonic() - last), time.monotonic()
        time.sleep(0.01)
    return longest, failures


def trial(cluster: Cluster, fault: str, leader: bool) -> list[list[tuple[float, int]]]:
    strike, mend = FAULTS[fault]
    victim = (
        cluster.leader if leader else random.choice([n for n in cluster.nodes if n is not cluster.leader])
    )
    others = [node.address for node in cluster.nodes if node is not victim]
    time.sleep(LEASE_SECONDS)  # a node that has just started waits out the leases that it may have granted
    with ThreadPoolExecutor(2 * len(others)) as pool:
        watching = [[pool.submit(longest_pause, act, address) for address in others] for act in (read, write)]
        time.sleep(1)
        strike(victim)
    mend(victim)
    cluster.settle()
    return [[client.result() for client in clients] for clients in watching]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=5)
    parser.add_argument("--trials", type=int, default=3)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch), options.nodes) as cluster:
        for fault, leader in product(FAULTS, (True, False)):
            trials = [trial(cluster, fault, leader) for _ in range(options.trials)]
            reads, writes = (
                [client for clients in kind for client in clients] for kind in zip(*trials, strict=True)
            )
            failed = sum(failures for _, failures in reads + writes)
            role = "the log's leader" if leader else "another"
            rows.append([fault, role, f"{max(reads)[0]:.2f}", f"{max(writes)[0]:.2f}", failed])
    title = f"Longest pause in seconds when one of {options.nodes} nodes goes, over {options.trials} trials"
    table(title, ("Fault", "Node", "Reads", "Writes", "Failed requests"), rows)


if __name__ == "__main__":
    main()
