"""One document while it is being read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from atlas.errors import BadDocument
from atlas.rdf.reading.decoding import as_utf8
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.report import ReadReport, Skipped
from atlas.rdf.reading.unpacking import unpacked


@dataclass(frozen=True, slots=True)
class OpenDocument:
    """A document's bytes, its options and its report, which the reader of its format works with."""

    source: Path | bytes
    options: ReadOptions
    report: ReadReport
    member: str | None = None  # its name within an archive
    shares: tuple[float, float] = (0.0, 1.0)  # where it begins and ends, as parts of the whole source

    def blocks(self) -> Iterator[bytes]:
        """Its bytes in blocks, with any compression undone."""
        return unpacked(self.source, self.options, self.reached)

    def reached(self, share: float) -> None:
        start, end = self.shares
        self.report.share_read = start + share * (end - start)

    def text(self) -> Iterator[bytes]:
        """Its blocks as UTF-8, from the beginning each time."""
        return as_utf8(self.blocks(), self.options.encoding)

    def skip(self, fault: BadDocument) -> None:
        """Raises the fault in a strict reading, and reports it in a lenient one."""
        if not self.options.lenient:
            raise fault
        self.report.skipped_count += 1
        if self.report.listing:
            skipped = Skipped(line=fault.line, reason=fault.detail)
            if self.member:
                skipped["file"] = self.member
            self.report.skipped.append(skipped)

    def warn(self, warning: str) -> None:
        self.report.warn(f"{self.member}: {warning}" if self.member else warning)
