"""Atlas: an RDF database with no master.

`connect` reaches a network, `open` runs a database in this process, and `aio` has both for asyncio.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from atlas.client.calls import Published, Updated
from atlas.client.paths import Paths
from atlas.client.results import Result, Row
from atlas.client.store import Store
from atlas.client.subscription import Change
from atlas.client.validation import Validation
from atlas.errors import (
    AtlasError,
    BadDocument,
    BadInput,
    BadQuery,
    Cancelled,
    CannotStart,
    Conflict,
    Damaged,
    DeadlineExceeded,
    DiskFull,
    Forbidden,
    LimitExceeded,
    NotFound,
    Overloaded,
    PreconditionFailed,
    ShapeViolation,
    ShardUnavailable,
    TermCollision,
    TransactionEnded,
    TransactionLost,
    Unauthorized,
    Unavailable,
    Unreachable,
    UnsupportedMedia,
    VersionGone,
    WriteInDoubt,
)
from atlas.sdk import connect, open

if TYPE_CHECKING:
    from atlas.client.rdf12 import DirectedLiteral, TripleTerm

__all__ = [
    "AtlasError",
    "BadDocument",
    "BadInput",
    "BadQuery",
    "Cancelled",
    "CannotStart",
    "Change",
    "Conflict",
    "Damaged",
    "DeadlineExceeded",
    "DirectedLiteral",
    "DiskFull",
    "Forbidden",
    "LimitExceeded",
    "NotFound",
    "Overloaded",
    "Paths",
    "PreconditionFailed",
    "Published",
    "Result",
    "Row",
    "ShapeViolation",
    "ShardUnavailable",
    "Store",
    "TermCollision",
    "TransactionEnded",
    "TransactionLost",
    "TripleTerm",
    "Unauthorized",
    "Unavailable",
    "Unreachable",
    "UnsupportedMedia",
    "Updated",
    "Validation",
    "VersionGone",
    "WriteInDoubt",
    "connect",
    "open",
]


def __getattr__(name: str) -> Any:
    if name == "aio":  # on first use, since aiohttp is slow to import
        return import_module("atlas.aio")
    if name in ("DirectedLiteral", "TripleTerm"):  # and so is rdflib
        return getattr(import_module("atlas.client.rdf12"), name)
    raise AttributeError(f"module 'atlas' has no attribute {name!r}")
