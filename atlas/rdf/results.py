"""Reading the SPARQL result formats, as other endpoints send them."""

from __future__ import annotations

import csv
import io
from typing import Any
from xml.etree import ElementTree

import polars as pl
import pyoxigraph as ox

from atlas.errors import BadDocument
from atlas.rdf.answers import Solutions
from atlas.rdf.formats import CSV, JSON, TSV, XML, Format
from atlas.rdf.reading.checking import term_text
from atlas.rdf.terms import ITS, Term

_PARTS = ("subject", "predicate", "object")
_SYNTAXES = {JSON: ox.QueryResultsFormat.JSON, TSV: ox.QueryResultsFormat.TSV}


def read(body: bytes, format: Format) -> Solutions | bool:
    """Read an answer.

    Blank nodes keep their labels. CSV does not say what its values are, so they come as strings.
    """
    try:
        if format is CSV:
            names, *cells = csv.reader(io.StringIO(body.decode("utf-8-sig"), newline=""))
            return _solutions(
                names, [[_text(ox.Literal(cell)) if cell else None for cell in row or [""]] for row in cells]
            )
        if format is XML:
            return _from_xml(ElementTree.fromstring(body))
        parsed = ox.parse_query_results(body.removeprefix(b"\xef\xbb\xbf"), _SYNTAXES[format])
        if isinstance(parsed, ox.QueryBoolean):
            return bool(parsed)
        names = [variable.value for variable in parsed.variables]
        return _solutions(names, [[_text(term) for term in solution] for solution in parsed])
    except (SyntaxError, ValueError, IndexError, TypeError, MemoryError, RecursionError, csv.Error) as error:
        raise BadDocument(f"the result is not SPARQL {format.name.upper()}: {error}") from None


def _from_xml(root: ElementTree.Element) -> Solutions | bool:
    """Read the XML format here, because pyoxigraph's reader trims the white space round a literal."""
    if (truth := root.findtext("{*}boolean")) is not None:
        return truth.strip() in ("true", "1")
    if root.find("{*}results") is None:
        raise ValueError("it has no results element")
    names = [variable.get("name", "") for variable in root.iterfind("{*}head/{*}variable")]
    results = root.iterfind("{*}results/{*}result")
    bound = ({binding.get("name"): _xml_term(binding[0]) for binding in result} for result in results)
    return _solutions(names, [[_text(row.get(name)) for name in names] for row in bound])


def _xml_term(element: ElementTree.Element) -> Any:
    kind, text = element.tag.rpartition("}")[2], element.text or ""
    if kind == "uri":
        return ox.NamedNode(text.strip())
    if kind == "bnode":
        return ox.BlankNode(text.strip())
    if kind == "triple":
        return ox.Triple(*(_xml_term(element.findall(f"{{*}}{part}/*")[0]) for part in _PARTS))
    if kind != "literal":
        raise ValueError(f"{kind} is not a kind of term")
    datatype = element.get("datatype")
    language = element.get("{http://www.w3.org/XML/1998/namespace}lang") or None
    if language and (direction := element.get(f"{{{ITS}}}dir")):
        return ox.Literal(text, language=language, direction=ox.BaseDirection(direction))
    return ox.Literal(text, datatype=ox.NamedNode(datatype) if datatype else None, language=language)


def _text(term: object) -> Term | None:
    return None if term is None else term_text(term)


def _solutions(names: list[str], rows: list[list[Term | None]]) -> Solutions:
    columns = {name: pl.Series(name, [row[at] for row in rows], pl.String) for at, name in enumerate(names)}
    return Solutions(columns, len(rows))
