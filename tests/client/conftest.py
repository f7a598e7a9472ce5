from tests.support.clients import connect, graph, url  # noqa: F401
