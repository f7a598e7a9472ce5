"""How a document is to be read, and what is done about its faults."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from atlas.errors import BadDocument, LimitExceeded
from atlas.limits import MB, Limits, format_size
from atlas.rdf.formats import Format
from atlas.rdf.terms import DEFAULT_BASE

MAX_REPORTED = 1_000
MAX_REASON_LENGTH = 400


@dataclass(frozen=True, slots=True)
class ReadOptions:
    format: Format | None = None  # None: found from the content
    base: str = DEFAULT_BASE
    graph: str | None = None  # the IRI of the graph that takes statements which name none
    encoding: str | None = None
    lenient: bool = False
    # One document read twice with one scope has the same blank nodes, which makes a retry harmless.
    scope: str = field(default_factory=lambda: secrets.token_hex(16))
    keep_labels: bool = False  # blank nodes keep their labels, as rdflib's plugin needs
    limits: Limits = field(default_factory=Limits)
    fetch: Callable[[str], bytes] | None = None  # for remote JSON-LD contexts
    spool: Path | None = None  # the folder for batches that wait
    check: Callable[[], None] | None = None  # called between blocks; it raises to stop the reading
    batch_statements: int = 2_500_000
    batch_bytes: int = 192 * MB

    def term_too_long(self, line: int | None) -> LimitExceeded:
        limit = format_size(self.limits.max_term_size)
        return LimitExceeded(f"a term is longer than --max-term-size, which is {limit}", line=line)

    def too_large(self) -> LimitExceeded:
        limit = format_size(self.limits.max_upload_size)
        return LimitExceeded(f"the unpacked document is larger than --max-upload-size, which is {limit}")


class Skipped(TypedDict):
    line: int | None
    reason: str


class Faults:
    """Raises the first fault of a strict reading, and lists those of a lenient one."""

    def __init__(self, lenient: bool) -> None:
        self._lenient = lenient
        self.skipped: list[Skipped] = []
        self.count = 0

    @property
    def listing(self) -> bool:
        """Whether the next fault will be reported, and not only counted."""
        return len(self.skipped) < MAX_REPORTED

    def add(self, fault: BadDocument) -> None:
        if not self._lenient:
            raise fault
        self.count += 1
        if self.listing:
            self.skipped.append({"line": fault.line, "reason": fault.detail})


def fault(reason: str, line: int | None, column: int | None = None) -> BadDocument:
    """Parsers quote the text that they stumble on, however long it is."""
    if len(reason) > MAX_REASON_LENGTH:
        reason = f"{reason[: MAX_REASON_LENGTH // 2]} … {reason[-MAX_REASON_LENGTH // 2 :]}"
    return BadDocument(reason, line=line, column=column)
