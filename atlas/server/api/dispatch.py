"""What happens around every handler: the guards before it, and errors, headers and metrics after.

They are one function and not middlewares, because a look-up pays for every layer that it crosses.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence

from aiohttp import web
from aiohttp.typedefs import Handler

from atlas.errors import AtlasError, LimitExceeded, NotFound, Unauthorized, Unavailable, WrongMethod
from atlas.server.api.call import HttpCall, encode_json
from atlas.server.api.origins import Origins
from atlas.server.api.routing import Access, Route
from atlas.server.api.state import ApiState

log = logging.getLogger(__name__)

_CALL = web.RequestKey("call", HttpCall)
_ANYTHING_ELSE = "/{unknown:.*}"
_ALWAYS_SERVED = ("/status", "/metrics", "/dump")  # even by a node that has founded a network by mistake
_CLIENT_LEFT = 499  # counted in the metrics, and never sent
# A browser runs scripts that it finds in XML, and a publisher chooses the element names of RDF/XML.
_INERT = "default-src 'none'; frame-ancestors 'none'"


class Dispatcher:
    """Registers the routes with aiohttp, each wrapped in the checks and the error handling that all share."""

    def __init__(self, state: ApiState) -> None:
        self._state = state
        self._origins = Origins(state.node.settings)

    def attach(self, app: web.Application, routes: Sequence[Route]) -> None:
        for route in (*routes, Route("*", _ANYTHING_ELSE, _unrouted, Access.PUBLIC, "")):
            app.router.add_route(route.method, route.path, self._guarded(route))
        app.on_response_prepare.append(self._add_headers)

    def _guarded(self, route: Route) -> Handler:
        serves_data = route.access is not Access.PUBLIC and route.path not in _ALWAYS_SERVED

        async def handle(request: web.Request) -> web.StreamResponse:
            began, status = time.perf_counter(), _CLIENT_LEFT
            call = request[_CALL] = HttpCall(request, self._state)
            try:
                self._origins.check(request.headers)
                call.require(route.access)
                if serves_data and (refusal := call.node.overlay.refusal):
                    raise Unavailable(refusal)
                response = await route.handler(call)
                status = response.status
            except Exception as error:
                response = _failure(call, error)
                status = response.status
            finally:
                call.finish()
                self._state.metrics.observe(route.path, status, time.perf_counter() - began)
            return response

        return handle

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        headers = response.headers
        headers["Server"] = "Atlas"
        if call := request.get(_CALL):
            headers.update(call.reply_headers)
            if (version := call.version) is not None:
                headers["Atlas-Version"] = str(version)
        headers["Vary"] = "Accept, Accept-Encoding, Origin"
        headers["X-Content-Type-Options"] = "nosniff"
        headers.setdefault("Content-Security-Policy", _INERT)
        if "Origin" in request.headers:
            headers.update(self._origins.cors_headers(request.method, request.headers))


async def _unrouted(call: HttpCall) -> web.StreamResponse:
    request = call.request
    methods: set[str] = set()
    for resource in request.app.router.resources():
        if resource is not request.match_info.route.resource:
            methods |= (await resource.resolve(request))[1]
    if not methods:
        raise NotFound(f"there is no route {request.path[:200]!r}: /openapi.json lists them")
    allowed = ", ".join(sorted(methods))
    if request.method == "OPTIONS":
        return web.Response(status=204, headers={"Allow": allowed})
    response = _problem(WrongMethod(f"this route takes {allowed}, not {request.method}"))
    response.headers["Allow"] = allowed
    return response


def _failure(call: HttpCall, error: Exception) -> web.StreamResponse:
    request = call.request
    transport = request.transport
    if transport is None or transport.is_closing():
        return web.Response(status=_CLIENT_LEFT)
    if isinstance(error, AtlasError):
        reported = error
    elif isinstance(error, RecursionError):
        reported = LimitExceeded("the request is nested too deeply to run: lower its depth (--max-nesting)")
    elif isinstance(error, MemoryError):
        reported = LimitExceeded("the node ran out of memory before reaching --max-memory")
    else:
        log.error("%s %r failed", request.method, request.path, exc_info=error)
        reported = AtlasError("the node met a fault of its own, which is in its log")
    if request.writer.output_size:
        log.warning("%s %r was cut off: %r", request.method, request.path, reported.detail)
        transport.abort()  # a clean end would make the part that was sent look like the whole
    response = _problem(reported)
    if isinstance(reported, Unauthorized):
        if "X-Requested-With" not in request.headers:  # a page's script asks for the secret itself
            response.headers.add("WWW-Authenticate", 'Basic realm="Atlas", charset="UTF-8"')
        response.headers.add("WWW-Authenticate", 'Bearer realm="Atlas"')
    return response


def _problem(error: AtlasError) -> web.Response:
    response = web.Response(
        status=error.status, body=encode_json(error.to_problem()), content_type="application/problem+json"
    )
    if isinstance(error, Unavailable):
        response.headers["Retry-After"] = "1"
    return response
