"""One request and the reading of its reply, apart from any way of sending it."""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

from atlas.client.documents import Body, blocks_of
from atlas.errors import AtlasError, Unreachable, from_problem

T = TypeVar("T", covariant=True)
V = TypeVar("V")

IDEMPOTENCY_KEY = "Idempotency-Key"
VERSION = "Atlas-Version"


class Versioned:
    """A result or report. `version` is the one that its request read or made, if it involved any data."""

    version: int | None = None


class Report(dict[str, Any], Versioned):
    """A node's reply in JSON."""


class Items(list[dict[str, Any]], Versioned):
    """A list that a node gave."""


class Count(int, Versioned):
    """A number that a node gave."""


def with_version(result: V, version: int | str | None) -> V:
    if isinstance(result, Versioned) and version is not None:
        object.__setattr__(result, "version", int(version))  # it may be frozen
    return result


def new_key() -> dict[str, str]:
    """The header that has a write applied once, however often and wherever its request is sent."""
    return {IDEMPOTENCY_KEY: secrets.token_hex(16)}


@dataclass(frozen=True, slots=True)
class HttpRequest(Generic[T]):
    """A request that can be sent more than once, with the function that reads its reply."""

    method: str
    path: str
    read: Callable[[str, bytes], T]  # from the reply's content type and body
    options: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Body = b""
    repeatable: bool = True  # sending it twice does what sending it once does
    progress: Callable[[int], None] | None = None  # told how many bytes have been sent

    @property
    def is_write(self) -> bool:
        return IDEMPOTENCY_KEY in self.headers and self.method != "GET"

    @property
    def target(self) -> str:
        query = encoded(self.options)
        return f"{self.path}?{query}" if query else self.path

    def blocks(self, size: int) -> Iterator[bytes]:
        sent = 0
        for block in blocks_of(self.body, size):
            yield block
            sent += len(block)
            if self.progress:
                self.progress(sent)

    def answer(self, url: str, content_type: str, body: bytes, version: str | None) -> T:
        try:
            return with_version(self.read(content_type, body), version)
        except (ValueError, KeyError, TypeError) as error:
            raise AtlasError(f"the reply from {url} is not that of an Atlas node: {error}") from None

    def close(self) -> None:
        if not isinstance(self.body, bytes | Path):
            self.body.close()


def encoded(options: Mapping[str, object]) -> str:
    """Options as a query string. None and False are left out, and a collection repeats its name."""
    pairs = []
    for name, value in options.items():
        if value is not None and value is not False:
            values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            pairs += [(name, _as_text(each)) for each in values]
    return urlencode(pairs, errors="surrogateescape")


def _as_text(value: object) -> str:
    if isinstance(value, datetime):  # Python takes one with no zone for local time
        return value.astimezone().isoformat()
    return "true" if value is True else str(value)


def read_json(_content_type: str, body: bytes) -> Report:
    return Report(json.loads(body))


def refusal(url: str, status: int, content_type: str, body: bytes) -> AtlasError:
    if content_type.startswith("application/problem+json"):
        try:
            return from_problem(read_json(content_type, body))
        except (ValueError, TypeError):
            pass
    if status in (502, 503, 504):  # a proxy, whose node is gone and may have had the request
        return Unreachable(f"{url} answered with HTTP status {status}")
    return AtlasError(f"{url} answered with HTTP status {status}, and not as an Atlas node does")
