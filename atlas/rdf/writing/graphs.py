"""Statements in each format that Atlas reads. A format with no graphs gets their union."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import dropwhile, takewhile
from xml.parsers import expat

import polars as pl
import pyoxigraph as ox

from atlas.errors import BadInput
from atlas.rdf.formats import DATASET_FORMATS, JSON_LD, N3, N_QUADS, N_TRIPLES, RDF_XML, TRIG, TURTLE, Format
from atlas.rdf.terms import RDF, RDFS, XSD, Term, split_literal
from atlas.rdf.writing.text import XML_ESCAPES, check_xml_column, chunks, lines

LISTED_FORMATS = (N_TRIPLES, N_QUADS, TURTLE)

_TURTLE_FAMILY = {TURTLE: ox.RdfFormat.TURTLE, N3: ox.RdfFormat.TURTLE, TRIG: ox.RdfFormat.TRIG}
_PREFIXES = {"rdf": RDF, "rdfs": RDFS, "xsd": XSD, "owl": "http://www.w3.org/2002/07/owl#"}
_XML_TABLE = str.maketrans(XML_ESCAPES)
_XMLNS = "http://www.w3.org/2000/xmlns/"  # no element may be in it
_PLAIN_LABEL = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_XML_SYNTAX = ("RDF", "ID", "about", "bagID", "parseType", "resource", "nodeID", "datatype", "li")
_NOT_PROPERTIES = {f"<{RDF}{name}>" for name in (*_XML_SYNTAX, "Description", "aboutEach", "aboutEachPrefix")}


def write_statements(frame: pl.DataFrame, format: Format) -> Iterator[bytes]:
    named = "g" in frame.columns and frame["g"].null_count() < frame.height
    frame = frame.select(pl.col(*("spog" if named else "spo")).cast(pl.String))
    if named and format not in DATASET_FORMATS:
        frame = frame.drop("g").unique(maintain_order=True)
    if format in (N_TRIPLES, N_QUADS):
        return map(_lines, chunks(frame))
    frame = frame.sort([name for name in "gsp" if name in frame.columns], maintain_order=True)
    if format is RDF_XML:
        check_xml_column(frame["o"])
        return _rdf_xml(frame, {predicate: _element(predicate) for predicate in frame["p"].unique()})
    if format is JSON_LD:
        return _json_ld(frame)
    syntax = _TURTLE_FAMILY[format]
    return (_converted(_lines(chunk), syntax) for chunk in chunks(frame))


def write_listed(statements: Sequence[tuple[Term, Term, Term]], format: Format) -> bytes:
    """A few statements of the default graph, in one of the `LISTED_FORMATS`."""
    text = "".join([f"{s} {p} {o} .\n" for s, p, o in sorted(statements)]).encode()
    return text if format in (N_TRIPLES, N_QUADS) else _converted(text, ox.RdfFormat.TURTLE)


def _lines(frame: pl.DataFrame) -> bytes:
    if "g" in frame.columns:
        frame = frame.select("s", "p", pl.concat_str("o", "g", separator=" ", ignore_nulls=True))
    return lines(frame, " ", " .\n")


def _converted(text: bytes, syntax: ox.RdfFormat) -> bytes:
    used = {name: iri for name, iri in _PREFIXES.items() if iri.encode() in text}
    quads = ox.parse(text, ox.RdfFormat.N_QUADS, lenient=True)
    return (
        ox.serialize(quads, format=syntax, prefixes=None if syntax == ox.RdfFormat.JSON_LD else used) or b""
    )


def _json_ld(frame: pl.DataFrame) -> Iterator[bytes]:
    yield b"["
    for number, chunk in enumerate(chunks(frame)):
        yield b",\n" * bool(number) + _converted(_lines(chunk), ox.RdfFormat.JSON_LD).strip()[1:-1]
    yield b"]\n"


def _element(predicate: Term) -> tuple[str, str]:
    """The name of a property's element, and the declaration of its namespace."""
    address = predicate[1:-1]
    ending = list(takewhile(lambda character: _is_xml_name(f"a{character}"), reversed(address)))
    name = "".join(dropwhile(lambda character: not _is_xml_name(character), reversed(ending)))
    if not name or predicate in _NOT_PROPERTIES or address == _XMLNS + name:
        raise BadInput(f"RDF/XML cannot hold the property {predicate[:200]}; ask for another format")
    return name, f'xmlns="{address.removesuffix(name).translate(_XML_TABLE)}"'


@lru_cache(4096)
def _is_xml_name(text: str) -> bool:
    """Expat has the narrow rule of XML's fourth edition, so every reader accepts what it does."""
    try:
        expat.ParserCreate().Parse(f"<{text}/>", True)
    except expat.ExpatError:
        return False
    return ":" not in text


def _node(term: Term, attribute: str) -> str:
    if term[0] == "<":
        return f'rdf:{attribute}="{term[1:-1].translate(_XML_TABLE)}"'
    label = term[2:]  # not every label is an XML name
    return f'rdf:nodeID="{label if _PLAIN_LABEL.fullmatch(label) else "_" + label.encode().hex()}"'


def _rdf_xml(frame: pl.DataFrame, elements: dict[Term, tuple[str, str]]) -> Iterator[bytes]:
    yield f'<?xml version="1.0" encoding="UTF-8"?>\n<rdf:RDF xmlns:rdf="{RDF}">\n'.encode()
    closing = "  </rdf:Description>\n"
    for chunk in chunks(frame):
        parts, subject = [], None
        for s, p, o in chunk.iter_rows():
            if s != subject:
                parts.append(f"{closing if subject else ''}  <rdf:Description {_node(s, 'about')}>\n")
                subject = s
            parts.append(_property(*elements[p], o))
        yield ("".join(parts) + closing).encode()
    yield b"</rdf:RDF>\n"


def _property(name: str, namespace: str, value: Term) -> str:
    if value[0] != '"':
        return f"    <{name} {namespace} {_node(value, 'resource')}/>\n"
    lexical, datatype, language = split_literal(value)
    if language:
        namespace += f' xml:lang="{language}"'
    elif value[-1] == ">":
        namespace += f' rdf:datatype="{datatype.translate(_XML_TABLE)}"'
    return f"    <{name} {namespace}>{lexical.translate(_XML_TABLE)}</{name}>\n"
