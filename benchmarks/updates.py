"""Small updates beside Oxigraph: one at a time, BSBM's, and from sixteen clients at once."""

import asyncio
import itertools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from benchmarks import datasets
from benchmarks.report import table
from benchmarks.speed import typical
from benchmarks.stores import Atlas, Oxigraph, Server

CLIENTS = 16
_STATEMENTS = 1_000_000
_TURNS, _TURN_SECONDS = 3, 2.0


def sync_seconds(folder: Path) -> float:
    """What one small write and its sync take here. Oxigraph does not sync, so this is added to its times."""
    times = []
    with (folder / "synced").open("wb", buffering=0) as file:
        for _ in range(200):
            started = time.perf_counter()
            file.write(bytes(256))
            os.fdatasync(file.fileno())
            times.append(time.perf_counter() - started)
    return median(times)


async def updates_a_second(server: Server, ports: Sequence[int], numbers: Iterator[int]) -> float:
    """The clients speak HTTP by hand, so that they take little of the processors from the servers."""
    end, done = time.monotonic() + _TURN_SECONDS, 0

    async def client(port: int) -> None:
        nonlocal done
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while time.monotonic() < end:
            body = urlencode({"update": datasets.catalogue_update(next(numbers))})
            head = f"POST {server.update_path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
            writer.write(f"{head}Content-Type: application/x-www-form-urlencoded\r\n\r\n{body}".encode())
            reply = (await reader.readuntil(b"\r\n\r\n")).lower()
            if not reply.startswith(b"http/1.1 20"):
                raise RuntimeError(f"{server.name} answered {reply!r}")
            await reader.readexactly(int((reply.partition(b"content-length:")[2].split() or [0])[0]))
            done += 1
        writer.close()

    started = time.monotonic()
    await asyncio.gather(*map(client, itertools.islice(itertools.cycle(ports), CLIENTS)))
    return done / (time.monotonic() - started)


def catalogue(scratch: Path, sync: float) -> list[list[str]]:
    document = datasets.catalogue(_STATEMENTS, scratch)
    with ExitStack() as stack:
        oxigraph = stack.enter_context(Oxigraph(scratch / "oxigraph"))
        one, three = (stack.enter_context(Atlas(scratch / f"atlas-{n}", nodes=n)) for n in (1, 3))
        for server in (oxigraph, one, three):
            server.load(document)
        one.await_idle(), three.await_idle()
        theirs, *ours = typical(
            [oxigraph, one, three], lambda to, at: to.update(datasets.catalogue_update(at))
        )
        rates: dict[Server, list[float]] = {oxigraph: [], one: [], three: []}
        numbers = {server: itertools.count(10_000) for server in rates}
        for server in list(rates) * _TURNS:
            ports = server.ports if isinstance(server, Atlas) else [server.port]
            rates[server].append(asyncio.run(updates_a_second(server, ports, numbers[server])))
    their_rate, *our_rates = map(median, rates.values())
    sizes = "one node", "three nodes"
    return [
        *(_timed_row(f"One value, {size}", own, theirs, sync) for size, own in zip(sizes, ours, strict=True)),
        *(
            [
                f"{CLIENTS} clients, {size}",
                f"{own:,.0f} a second",
                f"{their_rate:,.0f} a second",
                f"{own / their_rate:.2f}",
            ]
            for size, own in zip(sizes, our_rates, strict=True)
        ),
    ]


def bsbm(scratch: Path, sync: float) -> list[list[str]]:
    folder = datasets.PUBLIC_DATA / "workloads" / "bsbm"
    if not folder.exists():
        print(f"Skipped BSBM's updates: {folder} is missing (see Data in docs/development.md).")
        return []
    document = datasets.unpacked(folder / "bsbm.nt.xz", scratch)
    with Atlas(scratch / "atlas") as atlas, Oxigraph(scratch / "oxigraph") as oxigraph:
        times: dict[tuple[str, Server], list[float]] = {}
        for server in (oxigraph, atlas):
            server.load(document)
        atlas.await_idle()
        for path in sorted((folder / "update").glob("*.ru")):
            for server in (atlas, oxigraph):
                server.reconnect()
                text, started = path.read_text(), time.perf_counter()
                server.update(text)
                times.setdefault((path.stem.partition("-")[2], server), []).append(
                    time.perf_counter() - started
                )
        count = (folder / "update" / "99-count.rq").read_text()
        if atlas.rows(count) != oxigraph.rows(count):
            raise SystemExit("Atlas and Oxigraph disagree after BSBM's updates")
    return [
        _timed_row(f"BSBM's {kind}s", median(times[kind, atlas]), median(times[kind, oxigraph]), sync)
        for kind in ("insert", "delete")
    ]


def _timed_row(name: str, ours: float, theirs: float, sync: float) -> list[str]:
    return [name, f"{ours * 1000:.2f} ms", f"{theirs * 1000:.2f} ms", f"{(theirs + sync) / ours:.2f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        sync = sync_seconds(scratch)
        rows = catalogue(scratch, sync) + bsbm(scratch, sync)
    table(
        f"Updates, where a sync takes {sync * 1000:.2f} ms", ["", "Atlas", "Oxigraph", "Atlas's speed"], rows
    )


if __name__ == "__main__":
    main()
