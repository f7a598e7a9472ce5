"""What continuous queries cost on three nodes: the delay of an event, and the price of idle subscriptions."""

import argparse
import asyncio
import resource
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp

from benchmarks.datasets import lubm
from benchmarks.report import table
from tests.support.processes import Cluster

_PREFIXES = "PREFIX : <http://example.org/> PREFIX ub: <http://swat.cse.lehigh.edu/onto/univ-bench.owl#>\n"
# None has an answer. Half have a pattern that much of LUBM matches.
_IDLE = (
    "SELECT * {{ ?s :unused{0} ?o }}",
    "SELECT * {{ ?s ub:takesCourse :course{0} }}",
    'SELECT * {{ ?s a ub:GraduateStudent ; ub:name "Nobody {0}" }}',
    "SELECT * {{ ?s ub:advisor ?a . ?a :salary ?n FILTER(?n > {0}) }}",
)


async def subscribe(session: aiohttp.ClientSession, url: str, query: str) -> aiohttp.ClientResponse:
    options = {"query": _PREFIXES + query, "union-default-graph": "true"}
    response = await session.get(url + "/subscribe", params=options)
    await next_event(response, b"snapshot")
    return response


async def next_event(response: aiohttp.ClientResponse, kind: bytes) -> float:
    while await response.content.readline() != b"event: " + kind + b"\n":
        assert not response.content.at_eof(), "the subscription ended"
    await response.content.readline()
    return time.perf_counter()


async def post(session: aiohttp.ClientSession, url: str, body: bytes | str, **options: str) -> float:
    """The seconds that it took."""
    began = time.perf_counter()
    async with session.post(url, data=body, params=options) as response:
        await response.read()
    return time.perf_counter() - began


async def delay(session: aiohttp.ClientSession, urls: list[str], writes: int) -> None:
    await post(session, urls[0] + "/update", _PREFIXES + "INSERT DATA { :m :cores 32 }")
    events = await subscribe(session, urls[1], "SELECT ?s { ?s :runsOn ?m . ?m :cores ?n FILTER(?n >= 16) }")
    took, delays = [], []
    for number in range(writes):
        event = asyncio.create_task(next_event(events, b"added"))
        took.append(
            await post(session, urls[0] + "/update", _PREFIXES + f"INSERT DATA {{ :s{number} :runsOn :m }}")
        )
        acknowledged = time.perf_counter()
        delays.append(await event - acknowledged)
    events.close()
    write, late = statistics.median(took), statistics.median(delays)
    rows = [(writes, f"{write * 1000:.2f}", f"{late * 1000:.2f}", f"{late / write:.2f}")]
    header = "Writes", "Median write, ms", "Median acknowledgement to event, ms", "Ratio"
    table("Written at one node, subscribed at another", header, rows)


async def publishing(folder: Path, document: bytes, subscriptions: int) -> tuple[float, float]:
    """On a new network: the seconds for the document, and then for each of some one-statement documents."""
    with Cluster(folder, 3) as cluster:
        async with connect() as session:
            urls = cluster.urls
            idle = [
                await subscribe(session, urls[at % 3], _IDLE[at % 4].format(at))
                for at in range(subscriptions)
            ]
            bulk = await post(session, urls[0] + "/publish", document)
            small = [
                await post(session, urls[0] + "/publish", _PREFIXES + f":s{at} a ub:GraduateStudent .")
                for at in range(100)
            ]
            for response in idle:
                response.close()
            return bulk, statistics.median(small)


def connect() -> aiohttp.ClientSession:
    connector, patience = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout()
    return aiohttp.ClientSession(connector=connector, timeout=patience, raise_for_status=True)


async def run(options: argparse.Namespace, scratch: Path) -> None:
    with Cluster(scratch / "delay", 3) as cluster:
        async with connect() as session:
            await delay(session, cluster.urls, options.writes)
    document = lubm(options.universities, scratch).read_bytes()
    runs: dict[int, list[tuple[float, float]]] = {0: [], options.subscriptions: []}
    for number in range(options.runs):
        for count, results in runs.items():
            results.append(await publishing(scratch / f"run-{number}-{count}", document, count))
    rows = []
    for at, name in enumerate((f"LUBM({options.universities})", "One statement")):
        without, beside = (statistics.median(result[at] for result in results) for results in runs.values())
        rows.append((name, f"{without * 1000:,.1f}", f"{beside * 1000:,.1f}", f"{without / beside:.0%}"))
    header = "Document", "With none, ms", f"With {options.subscriptions:,}, ms", "Speed kept"
    table("Publishing beside subscriptions that do not match", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--writes", type=int, default=300)
    parser.add_argument("--subscriptions", type=int, default=1000)
    parser.add_argument("--universities", type=int, default=1)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, options.subscriptions + 1024), hard))
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(run(options, Path(scratch)))


if __name__ == "__main__":
    main()
