import pytest

from tests.support.served import served


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    with served(tmp_path_factory.mktemp("shacl"), 3, replicas=1) as running:
        yield running


@pytest.fixture
def network(three):
    return three.emptied()
