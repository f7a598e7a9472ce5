"""Reading the SPARQL result formats, as other endpoints send them."""

from __future__ import annotations

import csv
import io

import polars as pl
import pyoxigraph as ox

from atlas.errors import BadDocument
from atlas.rdf.answers import Solutions
from atlas.rdf.formats import CSV, JSON, TSV, XML, Format
from atlas.rdf.terms import Term, literal

_SYNTAXES = {JSON: ox.QueryResultsFormat.JSON, XML: ox.QueryResultsFormat.XML, TSV: ox.QueryResultsFormat.TSV}


def read(body: bytes, format: Format) -> Solutions | bool:
    """Blank nodes keep their labels. CSV does not say what its values are, so they come as strings."""
    try:
        if format is CSV:
            names, *cells = csv.reader(io.StringIO(body.decode("utf-8-sig"), newline=""))
            return _solutions(
                names, [[literal(cell) if cell else None for cell in row or [""]] for row in cells]
            )
        parsed = ox.parse_query_results(body.removeprefix(b"\xef\xbb\xbf"), _SYNTAXES[format])
        if isinstance(parsed, ox.QueryBoolean):
            return bool(parsed)
        names = [variable.value for variable in parsed.variables]
        return _solutions(names, [[_text(term) for term in solution] for solution in parsed])
    except (SyntaxError, ValueError, IndexError, MemoryError, csv.Error) as error:
        raise BadDocument(f"the result is not SPARQL {format.name.upper()}: {error}") from None


def _text(term: object) -> Term | None:
    if isinstance(term, ox.Triple):
        raise ValueError("it has a triple term, which belongs to RDF 1.2")
    return None if term is None else str(term)


def _solutions(names: list[str], rows: list[list[Term | None]]) -> Solutions:
    columns = {name: pl.Series(name, [row[at] for row in rows], pl.String) for at, name in enumerate(names)}
    return Solutions(columns, len(rows))
