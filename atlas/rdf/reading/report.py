"""What a reading found: how many statements, which faults it skipped, and what the user should know."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from atlas.errors import BadDocument

MAX_REPORTED = 1_000
MAX_REASON_LENGTH = 400


class Skipped(TypedDict):
    line: int | None
    reason: str
    file: NotRequired[str]  # within an archive


@dataclass(slots=True)
class ReadReport:
    """Counts a document's statements and faults, and lists the first faults and warnings."""

    statements: int = 0
    skipped: list[Skipped] = field(default_factory=list)  # the first of the faults that were passed over
    skipped_count: int = 0
    warnings: list[str] = field(default_factory=list)
    share_read: float = 0.0  # of the source, so far

    @classmethod
    def total(cls, reports: Iterable[ReadReport]) -> ReadReport:
        total = cls()
        for report in reports:
            total.statements += report.statements
            total.skipped += report.skipped
            total.skipped_count += report.skipped_count
            total.warnings += report.warnings
        return total

    @property
    def listing(self) -> bool:
        """Whether the next fault will be listed, and not only counted."""
        return len(self.skipped) < MAX_REPORTED

    def warn(self, warning: str) -> None:
        if len(self.warnings) < MAX_REPORTED:
            self.warnings.append(_shortened(warning))

    def to_json(self) -> dict[str, Any]:
        """The reply to a publish."""
        reply: dict[str, Any] = {"statements": self.statements, "skipped": self.skipped}
        if unlisted := self.skipped_count - len(self.skipped):
            reply["skipped_unlisted"] = unlisted
        if self.warnings:
            reply["warnings"] = self.warnings
        return reply


def fault(reason: str, line: int | None, column: int | None = None) -> BadDocument:
    return BadDocument(_shortened(reason), line=line, column=column)


def _shortened(text: str) -> str:
    """Cut a message short, since parsers quote the text that they stumble on, however long it is."""
    if len(text) <= MAX_REASON_LENGTH:
        return text
    return f"{text[: MAX_REASON_LENGTH // 2]} … {text[-MAX_REASON_LENGTH // 2 :]}"
