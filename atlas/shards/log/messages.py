"""The calls between nodes that concern the commit log."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from atlas.errors import Unavailable
from atlas.overlay.messages import Request, wire
from atlas.shards.membership.holders import Holders, Vote
from atlas.shards.membership.messages import Profile


class NotLeader(Unavailable):
    """This node does not lead the commit log now. Find the one that does."""


class Unconfirmed(NotLeader):
    """The leader appended a record and could not confirm it. Its successor may still commit it."""


@wire
@dataclass(frozen=True, slots=True)
class LogPage:
    """The packed records that follow version `agreed`, or follow the `checkpoint` if there is one."""

    checkpoint: bytes | None
    agreed: int
    records: list[bytes]


@wire
@dataclass(frozen=True, slots=True)
class LogNews:
    page: LogPage
    committed: int
    base: int  # the records up to here have left the history
    sent_at: float  # by the leader's steady clock


@dataclass(frozen=True, slots=True)
class Follow(Request[LogNews]):
    """Wait briefly for the leader's news. From a holder it is also an acknowledgement and a lease.

    `durable` is None from a node that is no holder, or is sealed. `granted_at` repeats the `sent_at` of
    the last news: the holder will help no other leader until a lease after it received that.
    """

    profile: Profile
    epoch: int
    outline: tuple[tuple[int, int], ...]
    committed: int
    durable: int | None
    granted_at: float | None
    full: bool


@dataclass(frozen=True, slots=True)
class ReportNeeds(Request[None]):
    """Tell the leader, about once a second, what this node still needs of the history."""

    oldest_needed: int | None
    history_seconds: float
    settled: dict[int, list[int]]  # by version, the shards that have it on a majority of their disks
    turns: list[bytes]  # the transactions here that have or await a turn


@wire
@dataclass(frozen=True, slots=True)
class LogCopy:
    last: tuple[int, int]  # the epoch and version of the last durable record
    page: LogPage


@dataclass(frozen=True, slots=True)
class CopyLog(Request[LogCopy]):
    """The next durable records that the copy with this `outline` lacks."""

    outline: tuple[tuple[int, int], ...]


@wire
@dataclass(frozen=True, slots=True)
class LogStanding:
    profile: Profile
    holders: Holders | None
    vote: Vote | None
    doubt: str
    hears_leader: bool


@dataclass(frozen=True, slots=True)
class DescribeLog(Request[LogStanding]):
    """Ask a holder how the log stands there."""

    profile: Profile


@dataclass(frozen=True, slots=True)
class ReadVersion(Request[int]):
    """The latest version; or the given one, or the one of a given time, if it is within the history."""

    version: int | None = None
    microseconds: int | None = None
    history_seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class TakeTurn(Request[int]):
    """Hold back the commits that would conflict with a transaction, and return the version for it to read."""

    transaction: bytes
    reads: bytes
    writes: bytes


@dataclass(frozen=True, slots=True)
class EndTurn(Request[None]):
    transaction: bytes


class Ruling(IntEnum):
    COMMITTED = 0
    REPEATED = 1  # an earlier transaction committed for the same request
    CONFLICT = 2
    ABORTED = 3
    TOO_OLD = 4  # it began before the history, so that its fate may have been forgotten


@wire
@dataclass(frozen=True, slots=True)
class Verdict:
    ruling: int
    version: int = 0
    outcome: bytes = b""


@dataclass(frozen=True, slots=True)
class Commit(Request[Verdict]):
    """Append a packed record, unless something in `reads` was written after the version that it `began` at.

    Sending it again is safe: a transaction is in the log once at most.
    """

    record: bytes
    began: int
    reads: bytes = b""


@dataclass(frozen=True, slots=True)
class FindRequest(Request[Verdict | None]):
    """The commit, if any, that was made for a client's request."""

    request: bytes


@dataclass(frozen=True, slots=True)
class Resolve(Request[int | None]):
    """The version that a transaction made, or None. If it has not committed, it never will."""

    transaction: bytes
