"""Keeps other sites' pages away from a node, and lets in those named by --cors.

A browser says which page is asking in Origin. A page can also point its own DNS name at the node,
and so seem to be the same origin; that shows in Host.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping
from functools import lru_cache
from urllib.parse import urlsplit

from atlas.errors import Forbidden
from atlas.server.settings import NodeSettings

# Nobody outside can register a name under these.
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".svc", ".home.arpa")

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, PUT, DELETE",
    "Access-Control-Max-Age": "600",
}
_USUAL_HEADERS = "authorization, content-type, content-encoding, idempotency-key"


def _hostname(authority: str) -> str:
    try:
        return (urlsplit("//" + authority).hostname or "").rstrip(".")
    except ValueError:
        return authority


class Origins:
    """Checks a request's Host and Origin headers, and makes the CORS headers of its answer."""

    def __init__(self, settings: NodeSettings) -> None:
        self._allowed = {origin.lower().rstrip("/") for origin in settings.cors}
        named = (settings.bind, settings.advertise or "", *(o.partition("//")[2] for o in self._allowed))
        self._names = {_hostname(authority) for authority in named}
        # A borrowed name fails the certificate check, and a page has no secret from the readers list.
        self._any_name = bool(settings.tls_cert or settings.readers or "*" in self._allowed)
        self._is_known_host = lru_cache(256)(self._knows)

    def check(self, headers: Mapping[str, str]) -> None:
        host = headers.get("Host", "")
        if not self._is_known_host(host):
            raise Forbidden(
                f"this node does not answer to the name {_hostname(host)!r}: use its address, "
                f"or start it with --cors http://{host}"
            )
        origin = headers.get("Origin")
        if origin is None:
            # An image or script tag sends no Origin, and could still time a query.
            embedded = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
            if embedded and headers.get("Sec-Fetch-Dest") != "document":
                raise Forbidden("pages of other sites may not embed this node's answers")
        elif origin.partition("://")[2].lower() != host.lower() and not self.allows(origin):
            raise Forbidden(f"pages from {origin!r} may not use this node unless --cors names that origin")

    def allows(self, origin: str) -> bool:
        return "*" in self._allowed or origin.lower() in self._allowed

    def cors_headers(self, method: str, headers: Mapping[str, str]) -> dict[str, str]:
        origin = headers.get("Origin")
        if origin is None or not self.allows(origin):
            return {}
        granted = {
            "Access-Control-Allow-Origin": "*" if "*" in self._allowed else origin,
            "Access-Control-Expose-Headers": "*",
        }
        if method == "OPTIONS":
            asked = headers.get("Access-Control-Request-Headers")
            permitted = f"{_USUAL_HEADERS}, {asked}" if asked and asked.isascii() else _USUAL_HEADERS
            granted |= {**_PREFLIGHT, "Access-Control-Allow-Headers": permitted}
        return granted

    def _knows(self, host: str) -> bool:
        name = _hostname(host)
        if self._any_name or "." not in name or name in self._names or name.endswith(_PRIVATE_SUFFIXES):
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return True
