"""The calls by which the commit log's leader reads the nodes' old stores."""

from __future__ import annotations

from dataclasses import dataclass

from atlas.overlay.messages import Request, wire
from atlas.rdf.columns import Ids, Terms
from atlas.shards.membership.holders import Holders, Vote
from atlas.storage.entries import Entries


@wire
@dataclass(frozen=True, slots=True)
class OldLedger:
    """What a node knew of holder lists, and how it had voted on them, when it last ran the old release."""

    incarnation: int
    lists: dict[int, Holders]
    votes: dict[int, Vote]
    incoming: list[int]


@dataclass(frozen=True, slots=True)
class ReadOldLedger(Request[OldLedger | None]):
    """The reply is None from a node that has no old store."""


@wire
@dataclass(frozen=True, slots=True)
class OldPage:
    entries: Entries  # sorted by subject, predicate and object
    resume: bytes | None  # the key of the last statement; None at the end of the table


@dataclass(frozen=True, slots=True)
class ReadOldEntries(Request[OldPage]):
    """Read on in the table of live subject entries, or in that of their tombstones."""

    tombstones: bool
    after: bytes
    at_least: int


@dataclass(frozen=True, slots=True)
class ReadOldTerms(Request[Terms | None]):
    """The reply has the texts that the node has, or is None if they come to more than `max_bytes`."""

    ids: Ids
    max_bytes: int | None
