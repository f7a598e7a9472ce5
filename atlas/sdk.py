"""The two ways to get a store."""

from __future__ import annotations

import os
from collections.abc import Iterable

from atlas.client.blocking import Transport
from atlas.client.failover import Nodes, endpoints
from atlas.client.store import Store


def connect(
    *urls: str | Iterable[str], secret: str | None = None, tls_ca: str | os.PathLike[str] | None = None
) -> Store:
    """A network, through one or more of its nodes. With no URL, those in ATLAS_URL or the local one."""
    return Store(Transport(Nodes(endpoints(urls), secret, tls_ca)))


def open(
    folder: str | os.PathLike[str], *, secret: str | None = None, keep_history: float | None = None
) -> Store:
    """A database in a folder, with no server and no port. `keep_history` is in seconds."""
    from atlas.embedded import EmbeddedNode

    node = EmbeddedNode(folder, keep_history)
    return Store(Transport(Nodes([node.endpoint], secret)), node.stop)
