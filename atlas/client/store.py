"""The blocking store, which `atlas.connect` and `atlas.open` return."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Generator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from atlas.client import calls, paths, sources, validation
from atlas.client.blocking import Transport
from atlas.client.exports import Export, warn_of_merging
from atlas.client.files import replacing
from atlas.client.paths import PathLink, PathReader, as_steps, streamed
from atlas.client.request import Count, HttpRequest, with_version
from atlas.client.subscription import Change, EventReader
from atlas.client.transactions import BlockingTransaction
from atlas.errors import Unavailable, Unreachable

P = ParamSpec("P")
T = TypeVar("T")


def _method(build: Callable[P, HttpRequest[T]]) -> Callable[Concatenate[Store, P], T]:
    def method(store: Store, /, *arguments: P.args, **options: P.kwargs) -> T:
        return store._transport.send(build(*arguments, **options))

    return calls.named_after(build, method)


class Store:
    """An Atlas network, from `atlas.connect` or `atlas.open`. Threads may share one.

    Example:
        with atlas.connect("http://127.0.0.1:7400") as store:
            store.publish("books.ttl")
            for row in store.query("SELECT ?title { ?book <urn:title> ?title }"):
                print(row.title)
    """

    def __init__(self, transport: Transport, on_close: Callable[[], None] | None = None) -> None:
        self._transport = transport
        self._on_close = on_close

    publish = _method(calls.publish)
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
    validate = _method(validation.validate)
    shapes = _method(validation.shapes)
    install_shapes = _method(validation.install_shapes)
    remove_shapes = _method(validation.remove_shapes)
    graphs = _method(calls.graphs)
    status = _method(calls.status)
    queries = _method(calls.queries)
    cancel = _method(calls.cancel)
    compact = _method(calls.compact)
    verify = _method(calls.verify)
    restore = _method(calls.restore)

    def transaction(self) -> BlockingTransaction:
        """Begin a transaction, for `with`. Leaving the block commits it, and an exception rolls it back."""
        return BlockingTransaction(self._transport)

    def dump(self, file: str | os.PathLike[str], *, at: calls.At = None) -> Count:
        """Save every claim of one version, with its graph and owner, and count the bytes."""
        with replacing(file) as saved, self._transport.stream(calls.dump(file, at)) as reply:
            return with_version(Count(sum(map(saved.write, reply))), reply.version)

    def export(
        self,
        file: str | os.PathLike[str],
        *,
        graph: str | None = None,
        at: calls.At = None,
        format: str | None = None,
    ) -> Count:
        """Save one version as RDF, and count its bytes before compression.

        The file's name gives the format and the compression, as in `books.trig.gz`. All graphs are saved,
        unless `graph` is an IRI or "default".
        """
        export = Export(file, graph, at, format)
        merges = self._transport.send(export.merging) if export.merging else None
        with export.saving() as saved, self._transport.stream(export.request) as reply:
            size = with_version(Count(sum(map(saved.write, reply))), reply.version)
        if merges:
            warn_of_merging()
        return size

    def iter_paths(self, start: str, end: str, **options: Any) -> Generator[list[PathLink], None, None]:
        """The paths as they are found, with no limit unless one is given. Closing it stops the search."""
        reader = PathReader()
        with self._transport.stream(streamed(start, end, **options)) as reply:
            for chunk in reply:
                yield from map(as_steps, reader.feed(chunk))

    def subscribe(self, text: calls.Query, **options: Any) -> Generator[Change, None, None]:
        """A query's answer and then its changes, until this or the store is closed.

        It takes the options of `query`. When its node fails it goes on at another, and reports what
        changed meanwhile.
        """
        follower = EventReader(calls.subscribe(text, **options))
        while not self._transport.closed:
            try:
                with self._transport.stream(follower.request) as reply:
                    for chunk in reply:
                        yield from follower.feed(chunk)
                raise Unreachable(f"{reply.endpoint.url} ended the stream")
            except Unavailable as error:
                if not self._transport.closed:
                    time.sleep(follower.lost(error))

    def close(self) -> None:
        self._transport.close()
        if self._on_close:
            self._on_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
