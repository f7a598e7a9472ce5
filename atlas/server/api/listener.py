"""A node's HTTP server. Clients and other nodes share its port; when it stops, clients are let go first."""

from __future__ import annotations

import asyncio
import logging
import socket
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from atlas.errors import Unavailable
from atlas.limits import KB, Limits
from atlas.overlay.credentials import Tls
from atlas.overlay.handshake import PATH

_GRACE_SECONDS = 5
_IDLE_SECONDS = 60

log = logging.getLogger(__name__)
# A sender that speaks no HTTP, or has hung up, is not worth a traceback.
_SENDERS_FAULTS = (HttpProcessingError, ConnectionError)
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _SENDERS_FAULTS)))


class _AppRunner(web.AppRunner):
    async def shutdown(self) -> None:
        """Do nothing, because `Listener.drain` has already told the application."""


class Listener:
    """Serves the application on a socket, and keeps track of running requests so that it can drain them."""

    def __init__(self, app: web.Application, serve_peer: Handler, limits: Limits) -> None:
        self._app = app
        self._requests: dict[asyncio.Task[Any], asyncio.Future[None]] = {}
        self._draining = False

        @web.middleware
        async def divide(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.path == PATH:
                return await serve_peer(request)
            if self._draining:
                return _refusal()
            task = asyncio.current_task()
            assert task
            self._requests[task] = task.get_loop().create_future()
            try:
                return await handler(request)
            finally:
                self._requests.pop(task).set_result(None)

        app.middlewares.insert(0, divide)
        self._runner = _AppRunner(
            app,
            access_log=None,  # a request line may hold a whole query
            logger=log,
            handler_cancellation=True,
            auto_decompress=False,  # the routes unpack bodies themselves, within the limits
            max_line_size=3 * limits.max_query_size + 64 * KB,  # a GET's query, percent-encoded
            max_field_size=64 * KB,
            keepalive_timeout=_IDLE_SECONDS,  # also for the head of the first request
            shutdown_timeout=1,
        )

    async def start(self, stream: socket.socket, tls: Tls | None) -> None:
        await self._runner.setup()
        await web.SockSite(
            self._runner, stream, ssl_context=tls.server if tls else None, backlog=1024
        ).start()

    async def drain(self) -> None:
        """Refuse new requests, give running ones a moment, and cancel the rest. Peers are still served."""
        self._draining = True
        await self._app.shutdown()
        if self._requests:
            await asyncio.wait(self._requests.values(), timeout=_GRACE_SECONDS)
        for task in self._requests:
            task.cancel()
        if self._requests:
            await asyncio.wait(self._requests.values())

    async def stop(self) -> None:
        await self._runner.cleanup()


def _refusal() -> web.Response:
    refusal = web.json_response(
        Unavailable("this node is stopping: ask another").to_problem(),
        status=Unavailable.status,
        content_type="application/problem+json",
        headers={"Retry-After": "1"},
    )
    refusal.force_close()
    return refusal
