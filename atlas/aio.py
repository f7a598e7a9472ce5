"""The SDK for asyncio: `async with atlas.aio.connect(url) as store`."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator, Iterable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from atlas.client import calls, paths, sources, validation
from atlas.client.async_transactions import AsyncTransaction
from atlas.client.asynchronous import AsyncTransport
from atlas.client.exports import Export, warn_of_merging
from atlas.client.failover import Nodes, endpoints
from atlas.client.files import replacing
from atlas.client.paths import PathLink, PathReader, as_steps, streamed
from atlas.client.request import Count, HttpRequest, with_version
from atlas.client.subscription import Change, EventReader
from atlas.errors import Unavailable, Unreachable

__all__ = ["Store", "connect", "open"]

P = ParamSpec("P")
T = TypeVar("T")


def _method(
    build: Callable[P, HttpRequest[T]], *, reads_files: bool = False
) -> Callable[Concatenate[Store, P], Coroutine[Any, Any, T]]:
    async def method(store: Store, /, *arguments: P.args, **options: P.kwargs) -> T:
        transport = await store._ready()
        if reads_files:
            return await transport.send(await asyncio.to_thread(build, *arguments, **options))
        return await transport.send(build(*arguments, **options))

    return calls.named_after(build, method)


class Store:
    """`atlas.Store`, with methods that are awaited. Await it, or enter it, to start an embedded node.

    Example:
        async with atlas.aio.connect("http://127.0.0.1:7400") as store:
            result = await store.query("SELECT ?title { ?book <urn:title> ?title }")
    """

    def __init__(self, start: Callable[[], tuple[Nodes, Callable[[], None] | None]]) -> None:
        self._start = start
        self._starting: asyncio.Task[AsyncTransport] | None = None
        self._on_close: Callable[[], None] | None = None

    publish = _method(calls.publish, reads_files=True)
    query = _method(calls.query)
    explain = _method(calls.explain)
    update = _method(calls.update)
    subgraph = _method(paths.subgraph)
    neighbours = _method(paths.neighbours)
    paths = _method(paths.paths)
    load_source = _method(sources.load_source)
    remove_source = _method(sources.remove_source)
    sources = _method(sources.sources)
    search = _method(calls.search)
    consistency = _method(calls.consistency)
    why = _method(calls.why)
    validate = _method(validation.validate, reads_files=True)
    shapes = _method(validation.shapes)
    install_shapes = _method(validation.install_shapes, reads_files=True)
    remove_shapes = _method(validation.remove_shapes)
    graphs = _method(calls.graphs)
    status = _method(calls.status)
    queries = _method(calls.queries)
    cancel = _method(calls.cancel)
    compact = _method(calls.compact)
    verify = _method(calls.verify)
    restore = _method(calls.restore, reads_files=True)

    def transaction(self) -> AsyncTransaction:
        """As `atlas.Store.transaction`, for `async with`, which begins it."""
        return AsyncTransaction(self._ready)

    async def dump(self, file: str | os.PathLike[str], *, at: calls.At = None) -> Count:
        """As `atlas.Store.dump`."""
        with replacing(file) as saved:
            async with (await self._ready()).stream(calls.dump(file, at)) as reply:
                sizes = [await asyncio.to_thread(saved.write, chunk) async for chunk in reply]
        return with_version(Count(sum(sizes)), reply.version)

    async def export(
        self,
        file: str | os.PathLike[str],
        *,
        graph: str | None = None,
        at: calls.At = None,
        format: str | None = None,
    ) -> Count:
        """As `atlas.Store.export`."""
        export, transport = Export(file, graph, at, format), await self._ready()
        merges = await transport.send(export.merging) if export.merging else None
        with export.saving() as saved:
            async with transport.stream(export.request) as reply:
                sizes = [await asyncio.to_thread(saved.write, chunk) async for chunk in reply]
        size = with_version(Count(sum(sizes)), reply.version)
        if merges:
            warn_of_merging()
        return size

    async def iter_paths(self, start: str, end: str, **options: Any) -> AsyncGenerator[list[PathLink], None]:
        """As `atlas.Store.iter_paths`, for `async for`."""
        reader = PathReader()
        async with (await self._ready()).stream(streamed(start, end, **options)) as reply:
            async for chunk in reply:
                for path in reader.feed(chunk):
                    yield as_steps(path)

    async def subscribe(self, text: calls.Query, **options: Any) -> AsyncGenerator[Change, None]:
        """As `atlas.Store.subscribe`, for `async for`."""
        transport, follower = await self._ready(), EventReader(calls.subscribe(text, **options))
        while not transport.closed:
            try:
                async with transport.stream(follower.request) as reply:
                    async for chunk in reply:
                        for change in follower.feed(chunk):
                            yield change
                raise Unreachable(f"{reply.endpoint.url} ended the stream")
            except Unavailable as error:
                if not transport.closed:
                    await asyncio.sleep(follower.lost(error))

    async def close(self) -> None:
        await (await self._ready()).close()
        if self._on_close:
            await asyncio.to_thread(self._on_close)

    def _ready(self) -> Awaitable[AsyncTransport]:
        async def start() -> AsyncTransport:
            nodes, self._on_close = await asyncio.to_thread(self._start)
            return AsyncTransport(nodes)

        self._starting = self._starting or asyncio.create_task(start())
        return asyncio.shield(self._starting)

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        await self._ready()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def connect(
    *urls: str | Iterable[str], secret: str | None = None, tls_ca: str | os.PathLike[str] | None = None
) -> Store:
    """Reach a network, as `atlas.connect` does."""
    nodes = Nodes(endpoints(urls), secret, tls_ca)
    return Store(lambda: (nodes, None))


def open(
    folder: str | os.PathLike[str], *, secret: str | None = None, keep_history: float | None = None
) -> Store:
    """Open a database in a folder, as `atlas.open` does.

    Its node has a thread and an event loop of its own.
    """

    def start() -> tuple[Nodes, Callable[[], None]]:
        from atlas.embedded import EmbeddedNode

        node = EmbeddedNode(folder, keep_history)
        return Nodes([node.endpoint], secret), node.stop

    return Store(start)
