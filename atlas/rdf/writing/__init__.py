"""Serialising answers, in chunks of bytes.

`solutions.py` has the result formats of SPARQL, and `graphs.py` the formats of RDF.

Invariant: a format either holds an answer exactly or refuses it before the first chunk. Start reading at
`write` below.
"""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from atlas.errors import BadInput
from atlas.rdf.answers import Answer, Statements
from atlas.rdf.formats import ARROW, GRAPH_FORMATS, HTML, Format
from atlas.rdf.prefixes import Prefixes
from atlas.rdf.terms import XSD, literal
from atlas.rdf.writing.frames import write_arrow
from atlas.rdf.writing.graphs import LISTED_FORMATS, write_listed, write_statements
from atlas.rdf.writing.html import write_html
from atlas.rdf.writing.solutions import write_boolean, write_solutions


def write(answer: Answer, format: Format, prefixes: Prefixes | None = None) -> Iterator[bytes]:
    """The answer in chunks.

    One that the format cannot hold is refused by this call, before there is any chunk.
    """
    if format is HTML:
        return write_html(answer)
    if isinstance(answer, Statements) != (format in GRAPH_FORMATS):
        kind = "a graph" if isinstance(answer, Statements) else "a table or a boolean"
        raise BadInput(f"the answer is {kind}, which cannot be written as {format.name}")
    if isinstance(answer, Statements):
        if answer.listed is not None and format in LISTED_FORMATS:
            return iter([write_listed(answer.listed, format, prefixes)])
        return write_statements(answer.frame, format, prefixes)
    if format is ARROW:
        if isinstance(answer, bool):
            return write_arrow({"boolean": pl.Series([literal(str(answer).lower(), XSD + "boolean")])})
        return write_arrow(answer.columns)
    if isinstance(answer, bool):
        return iter([write_boolean(answer, format)])
    return write_solutions(answer, format)
