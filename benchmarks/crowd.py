"""Many clients of look-ups at once, alone or beside a heavy query and a writer."""

import asyncio
import itertools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import aiohttp

from benchmarks.stores import QUERY_HEADERS

CLIENTS = 32


@dataclass
class Tally:
    seconds: list[float] = field(default_factory=list)
    errors: int = 0

    @property
    def p99(self) -> float:
        return sorted(self.seconds)[int(len(self.seconds) * 0.99)]


async def crowd(url: str, lookups: Sequence[str], heavy: str | None, seconds: float) -> Sequence[Tally]:
    """What the look-ups, the heavy query and the writer saw. Each client sends as fast as it is answered."""
    end = time.monotonic() + seconds
    tallies = Tally(), Tally(), Tally()

    async def client(session: aiohttp.ClientSession, kind: str, texts: Iterable[str], tally: Tally) -> None:
        for text in itertools.takewhile(lambda _: time.monotonic() < end, texts):
            started = time.perf_counter()
            async with session.post(f"{url}/sparql", data={kind: text}, headers=QUERY_HEADERS) as response:
                await response.read()
            tally.errors += response.status >= 300
            tally.seconds.append(time.perf_counter() - started)

    async with aiohttp.ClientSession(skip_auto_headers=["Accept-Encoding"]) as session:
        clients = [client(session, "query", itertools.cycle(lookups), tallies[0]) for _ in range(CLIENTS)]
        if heavy:
            writes = (f"INSERT DATA {{ <urn:crowd:{n}> <urn:crowd:count> {n} }}" for n in itertools.count())
            clients += [
                client(session, "query", itertools.repeat(heavy), tallies[1]),
                client(session, "update", writes, tallies[2]),
            ]
        await asyncio.gather(*clients)
    return tallies
