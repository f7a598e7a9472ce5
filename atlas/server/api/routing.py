"""What a route module declares. The router and the OpenAPI description are both made from it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from aiohttp import web

from atlas.server.api.access import Access
from atlas.server.api.call import JSON, HttpCall

__all__ = ["AT", "FORM", "IDEMPOTENCY_KEY", "JSON", "Access", "Parameter", "Route"]

FORM = "application/x-www-form-urlencoded"


@dataclass(frozen=True, slots=True)
class Parameter:
    """A query parameter, or a part of the path if the path has `{name}`."""

    name: str
    description: str
    type: Literal["string", "integer", "number", "boolean"] = "string"
    choices: tuple[str, ...] = ()
    required: bool = False
    repeatable: bool = False
    header: bool = False


AT = Parameter("at", "Read an earlier version: its number, or a time in ISO 8601")
IDEMPOTENCY_KEY = Parameter(
    "Idempotency-Key", "A request that is repeated with the same key is applied once", header=True
)


@dataclass(frozen=True, slots=True)
class Route:
    """A method and a path, with its handler.

    `body` and `answers` are the media types that it takes and gives.
    """

    method: str
    path: str
    handler: Callable[[HttpCall], Awaitable[web.StreamResponse]]
    access: Access
    summary: str
    parameters: tuple[Parameter, ...] = ()
    body: tuple[str, ...] = ()
    answers: tuple[str, ...] = (JSON,)
