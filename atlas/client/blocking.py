"""Requests over kept-alive blocking sockets. The standard library's client starts and answers fastest."""

from __future__ import annotations

import http.client
import io
import os
import select
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakSet

from atlas.client import failover
from atlas.client.documents import BLOCK_SIZE, size_of
from atlas.client.failover import Attempts, Endpoint, Nodes
from atlas.client.request import VERSION, HttpRequest, refusal
from atlas.errors import AtlasError, Unavailable

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

T = TypeVar("T")

# A node closes a connection after a minute of silence, and a request must not cross with that.
_IDLE_SECONDS = 30


class _Wire(io.RawIOBase):
    """A socket that calls `on_silence` whenever it has waited a while, and then waits on."""

    def __init__(self, opened: socket.socket, on_silence: Callable[[], None]) -> None:
        self._socket = opened
        self._on_silence = on_silence

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        return self._patiently(self._socket.recv_into, buffer)

    def sendall(self, block: bytes) -> None:
        rest = memoryview(block)
        try:
            while rest:
                rest = rest[self._patiently(self._socket.send, rest) :]
        except OSError as error:  # told apart from a failure to read the file that is being sent
            raise ConnectionError from error

    def makefile(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(self)

    def _patiently(self, transfer: Callable[[Any], int], buffer: object) -> int:
        while True:
            try:
                return transfer(buffer)
            except TimeoutError as error:
                if error.errno:  # the system has given the connection up
                    raise
                self._on_silence()


class Reply:
    def __init__(self, endpoint: Endpoint, opened: socket.socket, response: http.client.HTTPResponse) -> None:
        self.endpoint = endpoint
        self.socket = opened
        self.response = response
        self.content_type = response.getheader("Content-Type", "")
        self.version = response.getheader(VERSION)

    def __iter__(self) -> Iterator[bytes]:
        """The body, as it arrives. A body that is cut short raises."""
        try:
            while chunk := self.response.read1(BLOCK_SIZE):
                yield chunk
            if self.response.length:
                raise http.client.IncompleteRead(b"")
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise failover.broken(self.endpoint, error) from None


class Transport:
    """Sends requests to a store's nodes, with failover.

    Threads may share one, since each request has its own socket.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.closed = False
        self._idle: dict[Endpoint, list[tuple[socket.socket, float]]] = defaultdict(list)  # and since when
        self._streaming: set[socket.socket] = set()
        _transports.add(self)

    def send(self, request: HttpRequest[T], via: Sequence[Endpoint] = ()) -> T:
        """Send a request to the store's nodes in turn, or to those in `via`, until one answers."""
        with closing(request):
            return self._each_node(request, lambda endpoint: self._exchange(endpoint, request), via)

    def place(self, request: HttpRequest[T]) -> tuple[Endpoint, T]:
        """Like `send`, but it also returns the node that answered."""
        return self._each_node(request, lambda endpoint: (endpoint, self._exchange(endpoint, request)))

    @contextmanager
    def stream(self, request: HttpRequest[Any]) -> Iterator[Reply]:
        """Send a request, and give its reply to a `with`. Another node is tried only until a reply begins."""
        reply = self._each_node(request, lambda endpoint: self._begin(endpoint, request))
        self._streaming.add(reply.socket)
        try:
            yield reply
        except Unavailable:
            self.nodes.demote(reply.endpoint)
            raise
        finally:
            self._streaming.discard(reply.socket)
            reply.socket.close()

    def close(self) -> None:
        self.closed = True
        self._close_idle()
        for opened in list(self._streaming):
            with suppress(OSError):
                opened.shutdown(socket.SHUT_RDWR)  # wakes the thread that reads it

    def _close_idle(self) -> None:
        for idle in list(self._idle.values()):
            while idle:
                idle.pop()[0].close()

    def _each_node(
        self, request: HttpRequest[Any], attempt: Callable[[Endpoint], T], via: Sequence[Endpoint] = ()
    ) -> T:
        if self.closed:
            raise AtlasError("the store is closed")
        attempts = Attempts(self.nodes, request, via)
        for endpoint in attempts.endpoints:
            sent = False
            try:
                if endpoint.ends_in_route:
                    endpoint = self.nodes.confirm(endpoint, is_root=self._is_root(endpoint))
                if attempts.ask_first:
                    self._exchange(endpoint, failover.READY)
                sent = True
                return attempt(endpoint)
            except Unavailable as error:
                attempts.failed(endpoint, error, sent=sent)
        raise attempts.exhausted()

    def _is_root(self, endpoint: Endpoint) -> bool:
        try:
            return "healthy" in self._exchange(endpoint, failover.HEALTH)
        except Unavailable:
            raise
        except AtlasError:
            return False

    def _exchange(self, endpoint: Endpoint, request: HttpRequest[T]) -> T:
        reply = self._begin(endpoint, request)
        try:
            body = b"".join(reply)
        except BaseException:
            reply.socket.close()
            raise
        if reply.response.will_close or self.closed:
            reply.socket.close()
        else:
            self._idle[endpoint].append((reply.socket, time.monotonic()))
        return request.answer(endpoint.url, reply.content_type, body, reply.version)

    def _begin(self, endpoint: Endpoint, request: HttpRequest[Any]) -> Reply:
        if idle := self._reuse(endpoint):
            try:
                return self._ask(idle, endpoint, request)
            except failover.Broken:
                # Something on the way may have dropped the idle connection. A lone node gets another chance.
                # A write gets that from `Attempts`, which must know that it is in doubt.
                if not request.repeatable or request.is_write or len(self.nodes.endpoints) > 1:
                    raise
        return self._ask(self._connect(endpoint), endpoint, request)

    def _ask(self, opened: socket.socket, endpoint: Endpoint, request: HttpRequest[Any]) -> Reply:
        probing = request is failover.HEALTH or request is failover.READY

        def on_silence() -> None:
            if probing:
                raise failover.frozen(endpoint)
            try:
                self._exchange(endpoint, failover.HEALTH)
            except failover.NotSent:
                if not _readable(opened, self.nodes.patience):  # a node that is stopping still replies
                    raise failover.frozen(endpoint) from None

        try:
            opened.settimeout(self.nodes.patience if probing else failover.SILENCE_SECONDS)
            wire = _Wire(opened, on_silence)
            # A node may refuse a body, and close, before all of it is sent. Its reply says why.
            with suppress(ConnectionError):
                self._write(wire, endpoint, request)
            reply = Reply(endpoint, opened, _response(endpoint, wire, request.method))
            if reply.response.status >= 300:
                raise refusal(endpoint.url, reply.response.status, reply.content_type, b"".join(reply))
        except BaseException:
            opened.close()
            raise
        return reply

    def _write(self, wire: _Wire, endpoint: Endpoint, request: HttpRequest[Any]) -> None:
        size = size_of(request.body)
        host = f"[{endpoint.host}]" if ":" in endpoint.host else endpoint.host
        headers = {"Host": f"{host}:{endpoint.port}", "Content-Length": size}
        lines = [
            f"{name}: {value}\r\n"
            for name, value in {**headers, **self.nodes.headers, **request.headers}.items()
        ]
        head = f"{request.method} {endpoint.prefix}{request.target} HTTP/1.1\r\n{''.join(lines)}\r\n".encode()
        blocks = request.blocks(size)
        wire.sendall(head + next(blocks, b""))  # one packet for a small request
        for block in blocks:
            wire.sendall(block)

    def _reuse(self, endpoint: Endpoint) -> socket.socket | None:
        with suppress(IndexError):
            while True:
                opened, since = self._idle[endpoint].pop()
                # An idle socket is readable when the node has closed it.
                if time.monotonic() - since < _IDLE_SECONDS and not _readable(opened, 0):
                    return opened
                opened.close()
        return None

    def _connect(self, endpoint: Endpoint) -> socket.socket:
        try:
            if endpoint.socket_path:
                opened = socket.socket(socket.AF_UNIX)
                opened.connect(endpoint.socket_path)
                return opened
            opened = socket.create_connection((endpoint.host, endpoint.port), self.nodes.patience)
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return (
                self.nodes.tls.wrap_socket(opened, server_hostname=endpoint.host) if endpoint.tls else opened
            )
        except OSError as error:
            raise failover.not_connected(endpoint, error) from None


_transports: WeakSet[Transport] = WeakSet()


def _drop_inherited_sockets() -> None:
    """Forget the parent's sockets after a fork, or this process would read the parent's replies."""
    for transport in _transports:
        transport._close_idle()
        while transport._streaming:
            transport._streaming.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_sockets)


class _Response(http.client.HTTPResponse):
    def flush(self) -> None:
        """Do nothing. The base class would raise if the garbage collector had finalised the reader first."""


def _response(endpoint: Endpoint, wire: Any, method: str) -> http.client.HTTPResponse:
    response = _Response(wire, method=method)
    try:
        response.begin()
    except (OSError, http.client.HTTPException) as error:
        raise failover.broken(endpoint, error) from None
    return response


def _readable(opened: socket.socket, seconds: float) -> bool:
    # Windows has no `poll`. Elsewhere `select` cannot take a descriptor above 1,023.
    if not hasattr(select, "poll"):
        return bool(select.select([opened], [], [], seconds)[0])
    poll = select.poll()
    poll.register(opened, select.POLLIN)
    return bool(poll.poll(seconds * 1000))
