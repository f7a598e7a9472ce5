"""Turtle, TriG and N3 through one streaming parser, which stops at the first fault."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import IO, cast

import pyoxigraph as ox

from atlas.errors import AtlasError, BadDocument
from atlas.limits import KB
from atlas.rdf.formats import N3, TRIG, TURTLE, Format
from atlas.rdf.reading import checking
from atlas.rdf.reading.checking import BadTerm, TermTooLong, beyond_parser, checked_line, reason
from atlas.rdf.reading.decoding import count
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.report import fault
from atlas.rdf.reading.unpacking import as_file

SYNTAXES = {TURTLE: ox.RdfFormat.TURTLE, TRIG: ox.RdfFormat.TRIG, N3: ox.RdfFormat.N3}
NOT_RDF = "N3 rules, formulas and variables are not RDF statements, so they cannot be stored"
_LONG_TOKEN = 64 * KB


class LineFeed:
    """Feeds a parser a line at a time, which tells the line of each statement that comes out."""

    def __init__(self, blocks: Iterator[bytes], line: int) -> None:
        self._file = as_file(blocks)
        self._next_line = self.line = line
        self._unanswered = 0  # bytes read since the last statement

    def read(self, size: int) -> bytes:
        # The parser scans an unfinished token again after each read.
        piece = self._file.readline(size) if self._unanswered < _LONG_TOKEN else self._file.read(size)
        self._unanswered += len(piece)
        self.line = self._next_line
        self._next_line += piece.count(b"\n")
        return piece

    def quads(self, format: Format, base: str | None, *, lenient: bool) -> Iterator[ox.Quad]:
        try:
            for quad in ox.parse(cast(IO[bytes], self), SYNTAXES[format], base_iri=base, lenient=lenient):
                self._unanswered = 0
                if format is N3 and not isinstance(quad.graph_name, ox.DefaultGraph):
                    raise BadDocument(NOT_RDF, line=self.line)
                yield quad
        except SyntaxError as error:
            if "not allowed in regular RDF" in error.msg and "variable" in error.msg:
                raise BadDocument(NOT_RDF, line=self.line) from None
            raise


def read_turtle(
    document: OpenDocument, format: Format, blocks: Iterator[bytes], line: int
) -> Iterator[bytes]:
    """Checked N-Quads from `blocks`, which are the document's text from `line` on."""
    options, good = document.options, 0
    parser = ox.parse(as_file(blocks), SYNTAXES[format], base_iri=options.base)
    try:
        while chunk := checking.next_chunk(parser, checking.CHUNK_SIZE, graphs=format is not N3):
            if not checking.is_storable(chunk, options):
                break
            good += count(chunk, b"\n")
            yield chunk
        else:
            return
    except SyntaxError as error:
        if error.lineno:
            raise fault(reason(error), line - 1 + error.lineno, error.offset) from None
    except (MemoryError, ValueError, OSError):  # the last two: an N3 formula
        pass
    raise _first_fault(document, format, line, good)


def _first_fault(document: OpenDocument, format: Format, line: int, good: int) -> AtlasError:
    """Reads the text again, slowly, for the line of a fault that comes after `good` statements."""
    options, file = document.options, as_file(document.text())
    for _ in range(line - 1):
        file.readline()
    feed = LineFeed(iter(file.read1, b""), line)
    try:
        for quad in islice(feed.quads(format, options.base, lenient=False), good, None):
            checked_line(quad, options)
    except SyntaxError as error:
        return fault(reason(error), feed.line)
    except BadTerm as error:
        return fault(str(error), feed.line)
    except TermTooLong:
        return options.term_too_long(feed.line)
    except MemoryError:
        return beyond_parser(options, feed.line)
    return BadDocument("the document could not be read to its end")
