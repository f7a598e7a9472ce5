"""The calls between nodes that concern a holder's data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Contact
from atlas.rdf.columns import Terms
from atlas.shards.membership.messages import Profile, Welcome
from atlas.storage.entries import Batch

wire(Terms)
wire(Batch)


@wire
@dataclass(frozen=True, slots=True)
class Staged:
    """The reply to `StagePart`. A shard that is in neither list is sealed, or has another epoch."""

    taken: list[int]
    incomplete: list[int]  # the holder lacks an earlier part there


@dataclass(frozen=True, slots=True)
class StagePart(Request[Staged]):
    """Store the next part of a transaction durably, without making it visible."""

    transaction: bytes
    epochs: dict[int, int]
    earlier_parts: dict[int, int]  # how many the transaction already has in each shard
    batch: Batch


@dataclass(frozen=True, slots=True)
class DiscardParts(Request[None]):
    """The transaction will certainly not commit."""

    transaction: bytes


@dataclass(frozen=True, slots=True)
class AreOpen(Request[list[bool]]):
    """Ask the node that staged some transactions whether it is still at work on each."""

    transactions: list[bytes]


@wire
@dataclass(frozen=True, slots=True)
class Holdings:
    through: dict[int, int]  # the version that each shard has reached; damaged shards are left out
    oldest: int  # removals up to this version may have been forgotten
    staged: list[tuple[bytes, Contact, dict[int, int]]]  # each transaction, its sender, and its part counts


@dataclass(frozen=True, slots=True)
class DescribeShards(Request[Holdings]):
    shards: list[int]


@wire
@dataclass(frozen=True, slots=True)
class CopiedPiece:
    batch: Batch
    resume: Any  # None after the last piece
    oldest: int


@dataclass(frozen=True, slots=True)
class CopyCommitted(Request[CopiedPiece | None]):
    """A piece of the changes between two versions, or None if the node no longer has them all."""

    shards: list[int]
    since: int
    until: int
    resume: Any


@dataclass(frozen=True, slots=True)
class CopyStaged(Request[CopiedPiece | None]):
    """A piece of a staged transaction, or None if the node no longer has so many parts in each shard."""

    transaction: bytes
    part_counts: dict[int, int]
    resume: Any


@wire
@dataclass(frozen=True, slots=True)
class HeartbeatReply:
    welcome: Welcome
    disputed: dict[int, int]  # the replier's epoch of each shard on which the two disagree
    durable: dict[int, list[int]]  # by version, the shards that have reached it on the replier's disk


@dataclass(frozen=True, slots=True)
class Heartbeat(Request[HeartbeatReply]):
    profile: Profile
    epochs: dict[int, int]  # of the shards that the two nodes share


@wire
@dataclass(frozen=True, slots=True)
class Compacted:
    bytes_before: int
    bytes_after: int
    oldest: int


@dataclass(frozen=True, slots=True)
class CompactStore(Request[Compacted]):
    """Merge the store now, once the versions before this one have left the history."""

    version: int


@wire
@dataclass(frozen=True, slots=True)
class Verified:
    bytes_checked: int
    damaged: int  # shards, with the write-ahead log and the commit log as one each
    unrepaired: list[int]


@dataclass(frozen=True, slots=True)
class VerifyStore(Request[Verified]):
    """Check every checksum, and repair what other holders can replace."""
