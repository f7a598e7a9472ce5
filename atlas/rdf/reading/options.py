"""How a document is to be read."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from atlas.errors import Forbidden, LimitExceeded
from atlas.limits import MB, Limits, format_size
from atlas.rdf.formats import Format
from atlas.rdf.terms import DEFAULT_BASE


def _fetch_nothing(url: str) -> tuple[bytes, str]:
    raise Forbidden(f"<{url}> may not be fetched")


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """A document's format, base, graph and encoding, and the limits and batch sizes of its reading."""

    format: Format | None = None  # None: found from the content
    guessed: bool = False  # the format comes from a file's name, so the content may overrule it
    base: str = DEFAULT_BASE
    graph: str | None = None  # the IRI of the graph that takes statements which name none
    encoding: str | None = None
    lenient: bool = False
    # One document read twice with one scope has the same blank nodes, which makes a retry harmless.
    scope: str = field(default_factory=lambda: secrets.token_hex(16))
    keep_labels: bool = False  # blank nodes keep their labels, as rdflib's plugin needs
    limits: Limits = field(default_factory=Limits)
    contexts: Mapping[str, bytes] = field(default_factory=dict)  # JSON-LD contexts that came along, by URL
    # For any other context: its text, and the URL that it was found at.
    fetch: Callable[[str], tuple[bytes, str]] = _fetch_nothing
    spool: Path | None = None  # the folder for temporary files
    check: Callable[[], None] = lambda: None  # called between blocks; it raises to stop the reading
    progress: Callable[[float], None] = lambda share: None  # told, with each batch, how much has been read
    # Told the statements and the bytes of text in a batch, as it grows. It raises to stop the reading.
    growing: Callable[[int, int], None] = lambda statements, size: None
    batch_statements: int = 500_000
    batch_bytes: int = 64 * MB

    def term_too_long(self, line: int | None) -> LimitExceeded:
        limit = format_size(self.limits.max_term_size)
        return LimitExceeded(f"a term is longer than --max-term-size, which is {limit}", line=line)

    def too_large(self) -> LimitExceeded:
        limit = format_size(self.limits.max_upload_size)
        return LimitExceeded(f"the unpacked document is larger than --max-upload-size, which is {limit}")
