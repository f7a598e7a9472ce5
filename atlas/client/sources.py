"""The requests for MashQL's sources on the web. A source is a dict of `url`, `refreshed` and `statements`."""

from __future__ import annotations

from typing import Any

from atlas.client.request import Request, read_json


def sources() -> Request[list[dict[str, Any]]]:
    """The sources that the network has loaded from the web."""
    return Request("GET", "/sources", lambda content_type, body: read_json(content_type, body)["items"])


def load_source(url: str) -> Request[dict[str, Any]]:
    """Have a node fetch a document into the graph that its URL names, in place of any earlier copy."""
    return Request("POST", "/sources", read_json, {"url": url})


def remove_source(url: str) -> Request[None]:
    """Remove a source and its statements."""
    return Request("DELETE", "/sources", lambda _type, _body: None, {"url": url})
