"""Which node gets a request, and whether another may get it after a failure. There is no I/O here."""

from __future__ import annotations

import base64
import os
import re
import ssl
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

from atlas.client.request import HttpRequest, read_json
from atlas.errors import (
    BadInput,
    DiskFull,
    Overloaded,
    ShardUnavailable,
    TransactionLost,
    Unavailable,
    Unreachable,
    WriteInDoubt,
)

DEFAULT_URL = "http://127.0.0.1:7400"

# Work may take any time, so a silent node is asked whether it is alive, and given up only if it is not.
SILENCE_SECONDS = 2.0
HASTY_SECONDS = 3.0  # to connect or to answer that question, when there are other nodes to try
PATIENT_SECONDS = 30.0

IN_DOUBT = "; the change may or may not have been made, as a whole"

# A live node says with these that it did nothing, and why.
REFUSALS = (Overloaded, DiskFull, ShardUnavailable)

HEALTH = HttpRequest("GET", "/health", read_json)
READY = HttpRequest("GET", "/ready", read_json)

# The routes that other tools are given, and that people then paste as a node's URL.
_ROUTE = re.compile(
    r"/(?:sparql|query|update|store|publish|status|health|ready|repositories/atlas(?:/statements)?)$"
)


@dataclass(frozen=True, slots=True)
class Endpoint:
    url: str
    host: str
    port: int
    prefix: str = ""
    tls: bool = False
    socket_path: str | None = None
    ends_in_route: bool = False  # or so it seems: a proxy may serve a whole node under such a path

    @classmethod
    def parse(cls, url: str) -> Endpoint:
        if "@" in url:
            raise BadInput("a node's URL cannot hold a secret: give the secret by itself")
        url = (url if "://" in url else "http://" + url).rstrip("/")
        try:
            parts = urlsplit(url)
            tls = parts.scheme == "https"
            plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#")
            if plain and parts.hostname and (tls or parts.scheme == "http"):
                parts.hostname.encode("idna")
                port, route = parts.port or (443 if tls else 80), _ROUTE.search(parts.path)
                return cls(url, parts.hostname, port, parts.path, tls, ends_in_route=bool(route))
        except ValueError:
            pass
        raise BadInput(f"{url!r} is not a node's URL, such as {DEFAULT_URL}")


def endpoints(urls: Iterable[str | Iterable[str]]) -> list[Endpoint]:
    given = [each for url in urls for each in ([url] if isinstance(url, str) else url)]
    given = given or os.environ.get("ATLAS_URL", "").replace(",", " ").split() or [DEFAULT_URL]
    return [Endpoint.parse(url) for url in given]


class Nodes:
    """A store's nodes. Requests stay with one until it fails them."""

    def __init__(
        self, endpoints: list[Endpoint], secret: str | None, tls_ca: str | os.PathLike[str] | None = None
    ) -> None:
        self.endpoints = endpoints
        self.patience = HASTY_SECONDS if len(endpoints) > 1 else PATIENT_SECONDS
        self.headers = {"Accept-Encoding": "identity"}
        if secret:
            self.headers["Authorization"] = _authorization(secret)
        self._tls_ca = tls_ca

    @cached_property
    def tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self._tls_ca)
        except OSError as error:
            raise BadInput(f"{self._tls_ca} cannot be read as a certificate: {error.strerror}") from None

    def confirm(self, endpoint: Endpoint, *, is_root: bool) -> Endpoint:
        """The endpoint to use from now on. `is_root` says whether /health answered under the whole URL."""
        known = replace(endpoint, ends_in_route=False)
        if not is_root:
            known = replace(known, url=_ROUTE.sub("", known.url), prefix=_ROUTE.sub("", known.prefix))
        self.endpoints = [known if each == endpoint else each for each in self.endpoints]
        return known

    def demote(self, endpoint: Endpoint) -> None:
        self.endpoints = sorted(self.endpoints, key=lambda each: each == endpoint)


class NotSent(Unreachable):
    """No connection was made, so the node knows nothing of the request."""


class Broken(Unreachable):
    """The connection ended before the reply did."""


class ReplyLost(Unreachable):
    """A node may have made the write, and none could be asked about it."""


class Attempts:
    """One request's way through the nodes, or through those in `via`, which ends at a refusal.

    Each is tried once. A node that has left a write in doubt, and may still be alive, is then asked again.
    """

    def __init__(self, nodes: Nodes, request: HttpRequest[Any], via: Sequence[Endpoint] = ()) -> None:
        self.endpoints = list(via or nodes.endpoints)  # it may grow while it is iterated
        # What can be sent only once is sent to a node that has just said that it is ready.
        self.ask_first = not request.repeatable and len(self.endpoints) > 1
        self._nodes = nodes
        self._request = request
        self._errors: list[Unavailable] = []
        self._in_doubt = False
        self._is_pinned = bool(via)

    def failed(self, endpoint: Endpoint, error: Unavailable, *, sent: bool) -> None:
        """Note that a node failed the request. It raises if the request must not go on to the next node."""
        if isinstance(error, TransactionLost):
            raise error
        self._nodes.demote(endpoint)
        if self._is_pinned and isinstance(error, REFUSALS) and not self._in_doubt:
            raise error
        self._errors.append(error)
        if not sent or isinstance(error, NotSent | Overloaded):
            return
        if not self._request.repeatable:
            kind = Unreachable if isinstance(error, Broken) else type(error)
            raise kind(f"{error.detail}; the change may or may not have been made, and was not sent again")
        if self._request.is_write and isinstance(error, Unreachable | WriteInDoubt):
            self._in_doubt = True
            if isinstance(error, Broken | WriteInDoubt) and self.endpoints.count(endpoint) == 1:
                self.endpoints.append(endpoint)

    def exhausted(self) -> Unavailable:
        """The error to raise when no node is left.

        A node's own account says more than a refused connection.
        """
        answered = (error for error in self._errors if not isinstance(error, Unreachable))
        details = dict.fromkeys(error.detail for error in self._errors)
        error = next(answered, Unreachable("; ".join(details)))
        if self._in_doubt and not isinstance(error, WriteInDoubt):
            kind = ReplyLost if isinstance(error, Unreachable) else WriteInDoubt
            return kind(error.detail + IN_DOUBT)
        return error


def not_connected(endpoint: Endpoint, error: BaseException) -> NotSent:
    if isinstance(error, ssl.SSLCertVerificationError):
        return NotSent(
            f"the certificate of {endpoint.url} is not trusted ({error.verify_message}): give its "
            "authority with --tls-ca or tls_ca=, and make both as under Certificates in docs/operations.md"
        )
    return NotSent(f"no node answers at {endpoint.url} ({_cause(error)})")


def broken(endpoint: Endpoint, error: BaseException) -> Broken:
    return Broken(f"the connection to {endpoint.url} broke ({_cause(error)})")


def frozen(endpoint: Endpoint) -> Unreachable:
    return Unreachable(f"the node at {endpoint.url} has stopped responding")


def _cause(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return getattr(error, "strerror", None) or "the reply was cut short, or is not HTTP"


def _authorization(secret: str) -> str:
    if secret.isascii() and secret.isprintable():
        return f"Bearer {secret}"
    return "Basic " + base64.b64encode(f":{secret}".encode(errors="surrogateescape")).decode()
