"""What the code that serves requests may use of the node that it runs in."""

from __future__ import annotations

from pathlib import Path
from typing import Protocol

from atlas.engine.engine import Engine
from atlas.overlay.overlay import Overlay
from atlas.server.settings import NodeSettings
from atlas.shards.replication import Replication
from atlas.shards.settings import NetworkSettings


class NodeParts(Protocol):
    """`Node` implements this. Its parts exist from the moment that the HTTP routes are installed."""

    settings: NodeSettings
    scratch: Path  # for temporary files; emptied at each start
    network: NetworkSettings
    network_key: str | None
    overlay: Overlay
    shards: Replication
    engine: Engine

    @property
    def ready(self) -> bool:
        """Whether the node can serve requests now."""

    async def leave(self) -> None:
        """Hand every shard over to other nodes, and then have this one stopped."""
