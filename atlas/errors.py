"""Every error that Atlas reports, sorted by who can mend it.

An error crosses HTTP and the peer channel as a problem document (RFC 9457), and is raised again
as the same class on the other side.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

_TYPE_PREFIX = "urn:atlas:error:"
_CLASSES: dict[str, type[AtlasError]] = {}


class AtlasError(Exception):
    """The base of all Atlas errors. `line` and `column` count from 1, where there is text."""

    status: ClassVar[int] = 500

    def __init__(
        self,
        detail: str,
        *,
        line: int | None = None,
        column: int | None = None,
        excerpt: str | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.line = line
        self.column = column
        self.excerpt = excerpt

    def __init_subclass__(cls) -> None:
        _CLASSES[cls.__name__] = cls

    def __str__(self) -> str:
        if self.line is None:
            return self.detail
        column = "" if self.column is None else f", column {self.column}"
        return f"line {self.line}{column}: {self.detail}"

    def to_problem(self) -> dict[str, Any]:
        name = type(self).__name__
        place = {"line": self.line, "column": self.column, "excerpt": self.excerpt}
        return {
            "type": _TYPE_PREFIX + name,
            "title": name,
            "status": self.status,
            "detail": self.detail,
            **{key: value for key, value in place.items() if value is not None},
        }


def from_problem(problem: Mapping[str, Any]) -> AtlasError:
    """The error that a problem document stands for."""
    kind = _CLASSES.get(str(problem.get("type", "")).removeprefix(_TYPE_PREFIX), AtlasError)
    error = kind(
        str(problem.get("detail", "the node gave no reason")),
        line=problem.get("line"),
        column=problem.get("column"),
        excerpt=problem.get("excerpt"),
    )
    if isinstance(error, ShapeViolation):
        error.report = str(problem.get("report", ""))
    return error


class BadInput(AtlasError):
    """Correct the request; repeating it cannot help."""

    status = 400


class BadQuery(BadInput):
    """Correct the text of the query or update."""


class BadDocument(BadInput):
    """Correct the document, or publish it leniently. Nothing was stored."""


class TermCollision(BadInput):
    """Two different terms have one 64-bit id, so the later one cannot be stored."""


class Unauthorized(AtlasError):
    """This node wants a secret that is on its list."""

    status = 401


class Forbidden(AtlasError):
    """The operation is not allowed to this caller, and changed nothing."""

    status = 403


class NotFound(AtlasError):
    """There is no such route, graph, resource or saved query."""

    status = 404


class TransactionEnded(NotFound):
    """The transaction is no longer open: it was idle too long, was rolled back, or a write in it failed."""


class NoSuchTransaction(TransactionEnded):
    """This node does not hold the transaction, perhaps because it has restarted."""


class WrongMethod(AtlasError):
    """The route exists, but does not take this HTTP method."""

    status = 405


class NotAcceptable(AtlasError):
    """Name in Accept one of the formats that the message lists."""

    status = 406


class Conflict(AtlasError):
    """Another commit changed what this transaction had read. Nothing was changed; run it again."""

    status = 409


class Cancelled(AtlasError):
    """An operator stopped the request. Ask them before repeating it."""

    status = 409


class VersionGone(AtlasError):
    """That version is older than the history that is kept. Read a later one."""

    status = 410


class PreconditionFailed(AtlasError):
    """The graph is not as If-Match or If-None-Match requires, so nothing was changed."""

    status = 412


class LimitExceeded(AtlasError):
    """Ask for less, or raise the limit that the message names."""

    status = 413


class ShapeViolation(AtlasError):
    """The write would break the installed shapes, and changed nothing. `report` is SHACL's, in N-Triples."""

    status = 422

    def __init__(self, detail: str, *, report: str = "", **place: Any) -> None:
        super().__init__(detail, **place)
        self.report = report

    def to_problem(self) -> dict[str, Any]:
        return {**super().to_problem(), "report": self.report}


class UnsupportedMedia(AtlasError):
    """Send the body in a format and coding that Atlas reads."""

    status = 415


class Unavailable(AtlasError):
    """The network cannot do this now. Try again, here or at another node."""

    status = 503


class ShardUnavailable(Unavailable):
    """No holder of a needed shard can vouch for it, so any answer could be partial."""


class Damaged(ShardUnavailable):
    """A stored file is cut, missing or fails its checksum. Another holder or a backup must replace it."""


class WriteInDoubt(Unavailable):
    """The commit was not confirmed, and is made wholly or not at all. Repeat it with its Idempotency-Key."""


class TransactionLost(Unavailable):
    """A failure has ended the transaction, with nothing changed. Run it again from its start."""


class DiskFull(Unavailable):
    """A holder has no room for the write. Reads go on."""


class Overloaded(Unavailable):
    """The node has too much work. Wait, then try again."""


class MemoryBusy(Overloaded):
    """Other requests hold the memory that this one needs. Repeat it when they have ended."""


class Unreachable(Unavailable):
    """The node did not answer, or the connection to it broke."""


class DeadlineExceeded(AtlasError):
    """The work took longer than its timeout, and was stopped."""

    status = 504


class CannotStart(AtlasError):
    """The node cannot run with these settings, this address or this folder."""
