"""Requests over aiohttp. Cancelling one closes its connection, which stops the work on the nodes."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from atlas.client import failover
from atlas.client.documents import size_of
from atlas.client.failover import Attempts, Endpoint, Nodes
from atlas.client.request import VERSION, HttpRequest, refusal
from atlas.errors import AtlasError, Unavailable

T = TypeVar("T")


class AsyncReply:
    def __init__(
        self, transport: AsyncTransport, endpoint: Endpoint, response: aiohttp.ClientResponse
    ) -> None:
        self.endpoint = endpoint
        self.response = response
        self.version = response.headers.get(VERSION)
        self._transport = transport

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while chunk := await self._transport.watch(self.endpoint, self.response.content.readany()):
            yield chunk


class _Stream:
    """A reply's body as an async iterator.

    A generator could be finalised by a closing event loop too early.
    """

    def __init__(self, transport: AsyncTransport, request: HttpRequest[Any]) -> None:
        self._transport = transport
        self._request = request

    async def __aenter__(self) -> AsyncReply:
        self._reply = await self._transport._each_node(self._request, self._transport._begin)
        self._transport._streaming.add(self._reply.response)
        return self._reply

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._transport._streaming.discard(self._reply.response)
        self._reply.response.close()
        if isinstance(error, Unavailable):
            self._transport.nodes.demote(self._reply.endpoint)


class AsyncTransport:
    """Sends requests to a store's nodes, with failover, from an event loop."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.closed = False
        self._session: aiohttp.ClientSession | None = None
        self._streaming: set[aiohttp.ClientResponse] = set()

    async def send(self, request: HttpRequest[T], via: Sequence[Endpoint] = ()) -> T:
        """Send a request to the store's nodes in turn, or to those in `via`, until one answers."""
        with closing(request):
            return await self._each_node(request, self._exchange, via)

    async def place(self, request: HttpRequest[T]) -> tuple[Endpoint, T]:
        """Like `send`, but it also returns the node that answered."""

        async def attempt(endpoint: Endpoint, request: HttpRequest[T]) -> tuple[Endpoint, T]:
            return endpoint, await self._exchange(endpoint, request)

        return await self._each_node(request, attempt)

    def stream(self, request: HttpRequest[Any]) -> _Stream:
        """Send a request, and give its reply to an `async with`.

        Another node is tried only until a reply begins.
        """
        return _Stream(self, request)

    async def close(self) -> None:
        self.closed = True
        for response in self._streaming:
            response.close()  # wakes the task that reads it
        if self._session:
            await self._session.close()

    async def watch(self, endpoint: Endpoint, work: Awaitable[T]) -> T:
        """Wait for `work` as long as the node shows that it is alive."""
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=failover.SILENCE_SECONDS))[0]:
                if not await self._alive(endpoint, task) and not task.done():
                    raise failover.frozen(endpoint)
            return task.result()
        except aiohttp.ClientConnectorCertificateError as error:
            raise failover.not_connected(endpoint, error.certificate_error) from None
        except aiohttp.ClientConnectorError as error:
            raise failover.not_connected(endpoint, error.os_error) from None
        except aiohttp.ConnectionTimeoutError as error:
            raise failover.not_connected(endpoint, error) from None
        except aiohttp.ClientError as error:
            raise failover.broken(endpoint, error) from None
        finally:
            task.cancel()

    async def _alive(self, endpoint: Endpoint, task: asyncio.Future[Any]) -> bool:
        try:
            async with asyncio.timeout(self.nodes.patience):
                await (await self._request(endpoint, failover.HEALTH)).read()
        except TimeoutError:
            return False
        except aiohttp.ClientError:  # a node that is stopping still replies
            return bool((await asyncio.wait([task], timeout=self.nodes.patience))[0])
        return True

    async def _each_node(
        self,
        request: HttpRequest[Any],
        attempt: Callable[[Endpoint, HttpRequest[Any]], Awaitable[T]],
        via: Sequence[Endpoint] = (),
    ) -> T:
        attempts = Attempts(self.nodes, request, via)
        for endpoint in attempts.endpoints:
            sent = False
            try:
                if endpoint.ends_in_route:
                    endpoint = self.nodes.confirm(endpoint, is_root=await self._is_root(endpoint))
                if attempts.ask_first:
                    await self._exchange(endpoint, failover.READY)
                sent = True
                return await attempt(endpoint, request)
            except Unavailable as error:
                attempts.failed(endpoint, error, sent=sent)
        raise attempts.exhausted()

    async def _is_root(self, endpoint: Endpoint) -> bool:
        try:
            return "healthy" in await self._exchange(endpoint, failover.HEALTH)
        except Unavailable:
            raise
        except AtlasError:
            return False

    async def _exchange(self, endpoint: Endpoint, request: HttpRequest[T]) -> T:
        reply = await self._begin(endpoint, request)
        with closing(response := reply.response):
            body = await self.watch(endpoint, response.read())
        return request.answer(endpoint.url, response.content_type, body, reply.version)

    async def _begin(self, endpoint: Endpoint, request: HttpRequest[Any]) -> AsyncReply:
        response = await self.watch(endpoint, self._request(endpoint, request))
        if response.status >= 300:
            with closing(response):
                body = await self.watch(endpoint, response.read())
            raise refusal(endpoint.url, response.status, response.content_type, body)
        return AsyncReply(self, endpoint, response)

    async def _request(self, endpoint: Endpoint, request: HttpRequest[Any]) -> aiohttp.ClientResponse:
        if self.closed:
            raise AtlasError("the store is closed")
        if self._session is None:
            path = endpoint.socket_path
            self._session = aiohttp.ClientSession(
                # Unlimited, or subscriptions could take every connection and starve the other requests.
                connector=aiohttp.UnixConnector(path, limit=0) if path else aiohttp.TCPConnector(limit=0),
                timeout=aiohttp.ClientTimeout(total=None, sock_connect=self.nodes.patience),
                headers=self.nodes.headers,
            )
        size = size_of(request.body)
        return await self._session.request(
            request.method,
            URL(
                ("http://localhost" if endpoint.socket_path else endpoint.url) + request.target, encoded=True
            ),
            headers={**request.headers, "Content-Length": str(size)},
            data=(request.body or None)
            if isinstance(request.body, bytes)
            else _off_loop(request.blocks(size)),
            allow_redirects=False,
            ssl=self.nodes.tls if endpoint.tls else True,
        )


async def _off_loop(blocks: Iterator[bytes]) -> AsyncIterator[bytes]:
    while block := await asyncio.to_thread(next, blocks, b""):
        yield block
