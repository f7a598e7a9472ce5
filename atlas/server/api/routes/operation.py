"""Routes for watching a node and changing the network's membership."""

from __future__ import annotations

import asyncio
from dataclasses import asdict
from typing import Any

from aiohttp import web

from atlas.errors import BadInput, Unavailable
from atlas.server.api import answers, metrics
from atlas.server.api.call import HttpCall
from atlas.server.api.routes import subscribe
from atlas.server.api.routes.graphs import GRAPH_SIZES
from atlas.server.api.routes.rdf4j.transactions import HELD
from atlas.server.api.routing import Access, Parameter, Route
from atlas.server.parts import NodeParts


class _Settling:
    """Whether the network has been seen settled since this node started.

    It stays true, or one node's failure would take all the others out of their load balancer.
    """

    def __init__(self, node: NodeParts) -> None:
        self._node = node
        self._over = False
        self._asking = asyncio.Lock()  # anyone may probe, and a status calls every node

    async def is_over(self) -> bool:
        async with self._asking:
            self._over = self._over or (await self._node.shards.status())["settled"]
        return self._over


_LOG_DOWN = ("unavailable", "closed")
_SETTLING = web.AppKey("settling", _Settling)


def install(app: web.Application, node: NodeParts) -> None:
    app[_SETTLING] = _Settling(node)


async def _health(call: HttpCall) -> web.StreamResponse:
    return call.json({"healthy": True})


async def _ready(call: HttpCall) -> web.StreamResponse:
    if not call.node.ready:
        refusal = call.node.overlay.refusal or call.node.shards.log.refusal
        raise Unavailable(refusal or "this node is joining or leaving its network")
    if call.options.flag("settled") and not await call.request.app[_SETTLING].is_over():
        raise Unavailable("the network has not settled since this node started: `atlas status` shows why")
    return call.json({"ready": True})


async def _state(call: HttpCall) -> dict[str, Any]:
    node = call.node
    settings = {name: value for name, value in asdict(node.network).items() if name != "salt"}
    subscriptions = call.request.app[subscribe.SUBSCRIPTIONS]
    status = await node.shards.status()
    is_readable = (
        node.ready and not status["repair"]["unavailable"] and status["log"]["state"] not in _LOG_DOWN
    )
    return {
        **status,
        "statements": await call.request.app[GRAPH_SIZES].total() if is_readable else None,
        "address": node.overlay.me.address,
        "ready": node.ready,
        **({"refusal": node.overlay.refusal} if node.overlay.refusal else {}),
        "reserved_memory": node.engine.memory.taken if node.engine.memory else 0,
        "text_index_bytes": node.engine.text_index.size,
        "subscriptions": len(subscriptions),
        "watches": subscriptions.watch_count,
        "transactions": len(call.request.app[HELD]),
        "settings": settings,
    }


async def _status(call: HttpCall) -> web.StreamResponse:
    return call.json(await _state(call))


async def _metrics(call: HttpCall) -> web.StreamResponse:
    text = call.state.metrics.render(await _state(call), call.node.overlay.traffic)
    return answers.whole(call.request, text, metrics.MEDIA_TYPE)


async def _leave(call: HttpCall) -> web.StreamResponse:
    # Shielded: an operator who stops waiting must not leave the node half gone.
    await asyncio.shield(call.node.leave())
    return call.json({"left": call.node.overlay.me.id.hex()})


async def _evict(call: HttpCall) -> web.StreamResponse:
    given = call.options.required("id").strip().lower()
    members = (await call.node.shards.status())["members"]
    matching = [member["id"] for member in members if given and member["id"].startswith(given)]
    if len(matching) != 1:
        how_many = "several members have" if matching else "no member has"
        raise BadInput(f"{how_many} an id that starts with {given[:40]!r}: `atlas status` lists them")
    await asyncio.shield(call.node.shards.evict(bytes.fromhex(matching[0])))
    return call.json({"evicted": matching[0]})


async def _recover(call: HttpCall) -> web.StreamResponse:
    return call.json(await asyncio.shield(call.node.shards.recover()))


async def _queries(call: HttpCall) -> web.StreamResponse:
    return call.json({"queries": await call.state.running.everywhere()})


async def _cancel(call: HttpCall) -> web.StreamResponse:
    given = call.request.match_info["id"].strip().lower()
    await call.state.running.cancel(given)
    return call.json({"cancelled": given})


async def _compact(call: HttpCall) -> web.StreamResponse:
    return call.json(await call.node.shards.compact())


async def _verify(call: HttpCall) -> web.StreamResponse:
    return call.json(await call.node.shards.verify())


ROUTES = [
    Route("GET", "/health", _health, Access.PUBLIC, "200 while the process is up"),
    Route(
        "GET",
        "/ready",
        _ready,
        Access.PUBLIC,
        "200 once the node has joined and can serve",
        parameters=(Parameter("settled", "Also wait until the network has settled once", "boolean"),),
    ),
    Route("GET", "/status", _status, Access.READ, "Members, entries and repair"),
    Route("GET", "/metrics", _metrics, Access.READ, "Prometheus metrics", answers=("text/plain",)),
    Route(
        "POST",
        "/compact",
        _compact,
        Access.OPERATE,
        "Merge now, and take what is older than the history off the disks",
    ),
    Route("POST", "/verify", _verify, Access.OPERATE, "Check every checksum, and repair from other holders"),
    Route("GET", "/queries", _queries, Access.OPERATE, "The queries and updates running in the network"),
    Route(
        "DELETE",
        "/queries/{id}",
        _cancel,
        Access.OPERATE,
        "Stop a query or an update",
        parameters=(Parameter("id", "Its id, as /queries lists it"),),
    ),
    Route("POST", "/leave", _leave, Access.OPERATE, "Hand this node's shards over, then stop it"),
    Route(
        "POST",
        "/evict",
        _evict,
        Access.OPERATE,
        "Give up on a dead node, and replace it now",
        parameters=(Parameter("id", "The node's id, or enough of its start", required=True),),
    ),
    Route(
        "POST", "/recover", _recover, Access.OPERATE, "Go on with what is left of shards that lost a majority"
    ),
]
