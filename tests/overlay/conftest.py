import logging

import pytest

from tests.support.overlays import Overlays, SimulatedWire


@pytest.fixture
async def overlays():
    made = Overlays()
    yield made
    await made.close()


@pytest.fixture
async def wire():
    made = SimulatedWire()
    yield made
    await made.close()


@pytest.fixture
def no_errors_logged(caplog):
    yield
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.ERROR] == []
