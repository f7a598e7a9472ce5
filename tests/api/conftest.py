import pytest

from tests.support.served import key_file, served

ALLOWED_ORIGIN = "https://app.example"


@pytest.fixture(scope="session")
def api_network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    with served(folder, 3, replicas=1, key_file=key_file(folder), cors=(ALLOWED_ORIGIN,)) as running:
        yield running


@pytest.fixture
def atlas(api_network):
    """A client of an empty network of three nodes, each with a third of the shards."""
    return api_network.emptied()
