from tests.support.clients import graph, url  # noqa: F401
