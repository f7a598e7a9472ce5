import asyncio

import pytest

from atlas.overlay import joining
from tests.support.nodes import start_node


@pytest.fixture
async def start(tmp_path):
    """Starts nodes in named folders, and stops them after the test."""
    started = []

    async def start(name, join=None, **settings):
        started.append(await start_node(tmp_path / name, join, **settings))
        return started[-1]

    yield start
    await asyncio.gather(*(node.stop() for node in started))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(joining, "SEED_RETRY_SECONDS", 0.2)
