import gc
import os
from pathlib import Path

import pytest

from tests.support.served import served


@pytest.fixture(scope="session")
def public_data():
    """The folder of public suites and benchmark data."""
    folder = Path(os.environ.get("ATLAS_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no public test data: set ATLAS_TEST_DATA to its folder")
    return folder


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with served(tmp_path_factory.mktemp("three"), 3, replicas=1) as running:
        yield running


@pytest.fixture
def network(three):
    """Three empty nodes that share no shard, so that every join crosses them."""
    return three.emptied()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked as slow")


def pytest_collection_finish():
    """Spare the garbage collector from going through all the modules and tests again and again."""
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("`make soak` runs it, and so does --slow")
