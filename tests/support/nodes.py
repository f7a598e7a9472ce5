"""Real nodes on real sockets, in the test's own event loop."""

import asyncio
from contextlib import asynccontextmanager

from atlas.server.node import Node
from atlas.server.settings import NodeSettings
from tests.support.waiting import until


async def start_node(folder, join=None, **settings):
    """A started node on a free port, which joins `join`, a node or a tuple of addresses. Stop it yourself."""
    seeds = (join.overlay.me.address,) if isinstance(join, Node) else join or ()
    node = Node(NodeSettings(folder, **{"bind": "127.0.0.1:0", "join": seeds, **settings}))
    await node.start()
    return node


async def settle(nodes, seconds=60):
    """Wait until every node is ready, and no shard is moving or short of holders."""

    async def settled():
        # Each status is a census of the whole network, so a few are enough for a large one.
        for node in nodes[-5:]:
            if not (await node.shards.status())["settled"]:
                return False
        return all(node.ready for node in nodes)

    await until(settled, seconds)


@asynccontextmanager
async def network(folder, nodes=3, **settings):
    """A list of settled nodes, the founder first. Nodes that the test appends are stopped too."""
    started = []
    try:
        for number in range(nodes):
            seed = started[0] if started else None
            started.append(await start_node(folder / f"node-{number}", seed, **settings))
        await settle(started, 60 + 5 * nodes)
        yield started
    finally:
        await asyncio.gather(*(node.stop() for node in started))
