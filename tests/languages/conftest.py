import pytest_asyncio

from tests.languages.stores import GRID, Store
from tests.support.nodes import network


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def store(tmp_path_factory):
    """Three nodes that share no data, so that every join crosses the network."""
    async with network(tmp_path_factory.mktemp("network"), 3, replicas=1) as nodes:
        store = Store(nodes)
        await store.add(GRID)
        yield store
        store.close()


@pytest_asyncio.fixture(loop_scope="module")
async def scratch(store):
    """The same store, for a test that changes it."""
    yield store
    await store.reset(GRID)
