"""What the writers share: escapes, and frames cut into chunks of lines."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator

import polars as pl

from atlas.errors import BadInput
from atlas.limits import MB
from atlas.rdf.terms import literal

CHUNK_ROWS = 50_000
CHUNK_BYTES = 2 * MB

# Each escape of canonical text, and the character that it stands for.
UNESCAPED = {
    literal(character)[1:-1]: character
    for character in map(chr, (*range(0x20), 0x22, 0x5C, 0x7F, 0xFFFE, 0xFFFF))
}
# Some readers trim text, so white space is escaped too.
XML_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;", "\n": "&#10;", "\t": "&#9;"}

# XML 1.0 has no way at all to write most control characters.
NOT_XML = r"(?:^|[^\\])(?:\\\\)*\\(?:[bf]|u00[01]|uFFF)"


def not_xml(term: str) -> BadInput:
    return BadInput(f"XML cannot hold the control character in {term[:100]}; ask for another format")


def check_xml_terms(terms: Iterable[str | None]) -> None:
    for term in terms:
        if term and "\\" in term and re.search(NOT_XML, term):
            raise not_xml(term)


def check_xml_column(column: pl.Series) -> None:
    escaped = column.filter(column.str.contains("\\", literal=True))
    check_xml_terms(escaped.filter(escaped.str.contains(NOT_XML)).head(1))


def chunks(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    for part in frame.iter_slices(CHUNK_ROWS):
        size = sum(int(column.str.len_bytes().sum()) for column in part)
        yield from part.iter_slices(max(1, min(part.height, part.height * CHUNK_BYTES // max(size, 1))))


def lines(frame: pl.DataFrame, separator: str, ending: str) -> bytes:
    """Each row's cells, as they are, with nothing for null."""
    buffer = io.BytesIO()
    frame.write_csv(
        buffer, include_header=False, separator=separator, line_terminator=ending, quote_style="never"
    )
    return buffer.getvalue()
