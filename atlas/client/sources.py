"""The requests for MashQL's sources on the web. A source is a dict of `url`, `refreshed` and `statements`."""

from __future__ import annotations

from atlas.client.calls import At
from atlas.client.request import HttpRequest, Items, Report, new_key, read_json


def sources(*, at: At = None) -> HttpRequest[Items]:
    """The sources that the network has loaded from the web."""
    return HttpRequest(
        "GET", "/sources", lambda kind, body: Items(read_json(kind, body)["items"]), {"at": at}
    )


def load_source(url: str) -> HttpRequest[Report]:
    """Have a node fetch a document into the graph that its URL names, in place of any earlier copy."""
    return HttpRequest("POST", "/sources", read_json, {"url": url}, new_key())


def remove_source(url: str) -> HttpRequest[Report]:
    """Remove a source and its statements."""
    return HttpRequest("DELETE", "/sources", lambda _type, _body: Report(), {"url": url}, new_key())
