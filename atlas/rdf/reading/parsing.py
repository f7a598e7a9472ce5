"""Turtle, TriG, N3 and RDF/XML through pyoxigraph's streaming parsers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import IO, cast

import pyoxigraph as ox

from atlas.errors import BadDocument, LimitExceeded
from atlas.limits import KB, MB, format_size
from atlas.rdf.columns import Quads
from atlas.rdf.formats import N3, RDF_XML, TRIG, TURTLE, Format
from atlas.rdf.reading.blanks import BlankNodes
from atlas.rdf.reading.builder import BadTerm, Builder, TermTooLong
from atlas.rdf.reading.options import Faults, ReadOptions, fault
from atlas.rdf.reading.rdfxml import PlainXml
from atlas.rdf.reading.unpacking import as_file

PARSER_BUFFER = 16 * MB
_LONG_TOKEN = 64 * KB

_SYNTAXES = {
    TURTLE: ox.RdfFormat.TURTLE,
    TRIG: ox.RdfFormat.TRIG,
    N3: ox.RdfFormat.N3,
    RDF_XML: ox.RdfFormat.RDF_XML,
}
_PLACE = re.compile(r"^Parser error (?:at|between) line [^:]*: ")
_NOT_RDF = "N3 rules, formulas and variables are not RDF statements, so they cannot be stored"


class _Lines:
    """Feeds a parser a line at a time, which tells the line of each statement that comes out."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._file = as_file(blocks)
        self._next_line = self.line = 1
        self.unanswered = 0  # bytes read since the last statement

    def read(self, size: int) -> bytes:
        # The parser scans an unfinished token again after each read.
        piece = self._file.readline(size) if self.unanswered < _LONG_TOKEN else self._file.read(size)
        self.unanswered += len(piece)
        self.line = self._next_line
        self._next_line += piece.count(b"\n")
        return piece


def read_parsed(
    blocks: Iterator[bytes], format: Format, options: ReadOptions, blanks: BlankNodes, faults: Faults
) -> Iterator[Quads]:
    feed = PlainXml(blocks, options) if format is RDF_XML else _Lines(blocks)
    # A parser that checks terms itself drops the statements around a bad one; the builder drops only one.
    parser = ox.parse(
        cast(IO[bytes], feed), _SYNTAXES[format], base_iri=options.base, lenient=options.lenient
    )
    builder = Builder(options, blanks.parsed)
    while True:
        try:
            for quad in parser:
                feed.unanswered = 0
                if format is N3 and not isinstance(quad.graph_name, ox.DefaultGraph):
                    raise BadDocument(_NOT_RDF, line=feed.line)
                builder.add(quad)
                if builder.full:
                    yield builder.take()
            break
        except SyntaxError as error:
            if "not allowed in regular RDF" in error.msg and "variable" in error.msg:
                raise BadDocument(_NOT_RDF, line=feed.line) from None
            found = fault(reason(error), error.lineno or feed.line, error.offset)
            if format is RDF_XML:  # past an error, this parser mistakes properties for resources
                raise found from None
            faults.add(found)
        except BadTerm as error:
            faults.add(fault(str(error), feed.line))
        except TermTooLong:
            raise options.term_too_long(feed.line) from None
        except MemoryError:
            raise beyond_parser(options, feed.line) from None
    yield builder.take()


def reason(error: SyntaxError) -> str:
    return _PLACE.sub("", error.msg)


def beyond_parser(options: ReadOptions, line: int | None) -> LimitExceeded:
    if options.limits.max_term_size <= PARSER_BUFFER:
        return options.term_too_long(line)
    return LimitExceeded(
        f"a term is longer than the {format_size(PARSER_BUFFER)} that the parser holds", line=line
    )
