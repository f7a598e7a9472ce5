"""What the handlers of all routes share."""

from __future__ import annotations

from aiohttp import web

from atlas.server.api.access import Gate
from atlas.server.api.metrics import Metrics
from atlas.server.parts import NodeParts
from atlas.server.requests.database import Database
from atlas.server.requests.deadlines import Deadlines
from atlas.server.requests.running import RunningQueries


class ApiState:
    """Lives as long as the node's HTTP server. A handler reaches it as `call.state`."""

    def __init__(self, node: NodeParts) -> None:
        self.node = node
        self.database = Database(node)
        self.deadlines = Deadlines()
        # For each upload that is being stored, how much of each of its documents has been read.
        self.upload_shares: dict[str, list[float]] = {}
        self.running = RunningQueries(node.shards, node.overlay.me.address)
        self.gate = Gate(node.settings, node.network_key)
        self.metrics = Metrics(self.database.lanes)

    async def close(self, _: web.Application) -> None:
        self.deadlines.close()
        self.database.close()


API_STATE = web.AppKey("state", ApiState)
