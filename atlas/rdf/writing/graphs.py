"""Statements in each format that Atlas reads. A format with no graphs gets their union."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, dropwhile, takewhile
from xml.parsers import expat

import polars as pl
import pyoxigraph as ox

from atlas.errors import BadInput
from atlas.rdf.formats import DATASET_FORMATS, JSON_LD, N3, N_QUADS, N_TRIPLES, RDF_XML, TRIG, TURTLE, Format
from atlas.rdf.prefixes import PREDECLARED, WELL_KNOWN, Prefixes
from atlas.rdf.terms import (
    DIRECTIONS,
    RDF,
    TRIPLE_OPENING,
    Statement,
    Term,
    as_lines,
    is_triple,
    split_literal,
    split_triple,
)
from atlas.rdf.writing.cells import xml_language
from atlas.rdf.writing.text import XML_ESCAPES, check_xml_column, chunks, lines

LISTED_FORMATS = (N_TRIPLES, N_QUADS, TURTLE)

_TURTLE_FAMILY = {TURTLE: ox.RdfFormat.TURTLE, N3: ox.RdfFormat.TURTLE, TRIG: ox.RdfFormat.TRIG}
_PREFIXES = {**PREDECLARED, "owl": WELL_KNOWN["owl"]}
_DIRECTION = r'"@[\w-]+--(ltr|rtl)$'
_FRAMES = {
    JSON_LD: (b"[", b"]\n"),
    RDF_XML: (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<rdf:RDF xmlns:rdf="{RDF}">\n'.encode(),
        b"</rdf:RDF>\n",
    ),
}
_XML_TABLE = str.maketrans(XML_ESCAPES)
_XMLNS = "http://www.w3.org/2000/xmlns/"  # no element may be in it
_PLAIN_LABEL = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_XML_SYNTAX = ("RDF", "ID", "about", "bagID", "parseType", "resource", "nodeID", "datatype", "li")
_NOT_PROPERTIES = {f"<{RDF}{name}>" for name in (*_XML_SYNTAX, "Description", "aboutEach", "aboutEachPrefix")}


class StatementWriter:
    """Writes one document from any number of frames, between its `opening` and its `closing`.

    Turtle and TriG shorten IRIs by the `prefixes`, and by those of RDF, RDFS, XSD and OWL.
    """

    def __init__(self, format: Format, prefixes: Prefixes | None = None) -> None:
        self.opening, self.closing = _FRAMES.get(format, (b"", b""))
        self._format = format
        self._prefixes = prefixes
        self._has_written = False

    def write(self, frame: pl.DataFrame) -> Iterator[bytes]:
        """Statements that the format cannot hold are refused by this call, before there is any chunk."""
        format, named = self._format, "g" in frame.columns and frame["g"].null_count() < frame.height
        frame = frame.select(pl.col(*("spog" if named else "spo")).cast(pl.String))
        if named and format not in DATASET_FORMATS:
            frame = frame.drop("g").unique(maintain_order=True)
        if format in (N_TRIPLES, N_QUADS):
            return map(_lines, chunks(frame))
        frame = frame.sort([name for name in "gsp" if name in frame.columns], maintain_order=True)
        triples = frame["o"].filter(frame["o"].str.starts_with(TRIPLE_OPENING))
        if format is RDF_XML:
            check_xml_column(frame["o"])
            predicates = {*frame["p"].unique(), *chain.from_iterable(map(_inner_predicates, triples))}
            return _rdf_xml(frame, {predicate: _element(predicate) for predicate in predicates})
        if len(triples) and format in (JSON_LD, N3):
            name = "N3" if format is N3 else "JSON-LD"
            raise BadInput(f"{name} cannot hold the triple term {triples[0][:200]}; ask for another format")
        if format is N3 and len(directed := frame["o"].filter(frame["o"].str.contains(_DIRECTION))):
            raise BadInput(
                f"N3 cannot hold the base direction of {directed[0][:200]}; ask for another format"
            )
        if format is JSON_LD:
            return map(self._json_ld, chunks(frame))
        syntax = _TURTLE_FAMILY[format]
        return (_converted(_lines(chunk), syntax, self._prefixes) for chunk in chunks(frame))

    def _json_ld(self, chunk: pl.DataFrame) -> bytes:
        comma, self._has_written = b",\n" * self._has_written, True
        return comma + _converted(_lines(chunk), ox.RdfFormat.JSON_LD).strip()[1:-1]


def write_statements(
    frame: pl.DataFrame, format: Format, prefixes: Prefixes | None = None
) -> Iterator[bytes]:
    writer = StatementWriter(format, prefixes)
    return filter(None, chain([writer.opening], writer.write(frame), [writer.closing]))


def write_listed(statements: Sequence[Statement], format: Format, prefixes: Prefixes | None) -> bytes:
    """A few statements of the default graph, in one of the `LISTED_FORMATS`."""
    text = as_lines(sorted(statements)).encode()
    return text if format in (N_TRIPLES, N_QUADS) else _converted(text, ox.RdfFormat.TURTLE, prefixes)


def _lines(frame: pl.DataFrame) -> bytes:
    if "g" in frame.columns:
        frame = frame.select("s", "p", pl.concat_str("o", "g", separator=" ", ignore_nulls=True))
    return lines(frame, " ", " .\n")


def _converted(text: bytes, syntax: ox.RdfFormat, prefixes: Prefixes | None = None) -> bytes:
    known = {} if syntax == ox.RdfFormat.JSON_LD else {**_PREFIXES, **(prefixes or {})}
    used = {name: iri for name, iri in known.items() if iri.encode() in text and _is_iri(iri)}
    return (
        ox.serialize(ox.parse(text, ox.RdfFormat.N_QUADS, lenient=True), format=syntax, prefixes=used) or b""
    )


def _is_iri(namespace: str) -> bool:
    try:
        ox.NamedNode(namespace)
    except ValueError:
        return False
    return True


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
    closing = "  </rdf:Description>\n"
    for chunk in chunks(frame):
        parts, subject = [], None
        for s, p, o in chunk.iter_rows():
            if s != subject:
                parts.append(f"{closing if subject else ''}  <rdf:Description {_node(s, 'about')}>\n")
                subject = s
            parts.append(_property(elements, p, o))
        yield ("".join(parts) + closing).encode()


def _inner_predicates(term: Term) -> Iterator[Term]:
    while is_triple(term):
        _, predicate, term = split_triple(term)
        yield predicate


def _property(elements: dict[Term, tuple[str, str]], predicate: Term, value: Term) -> str:
    name, namespace = elements[predicate]
    if is_triple(value):
        s, p, o = split_triple(value)
        inner = f"<rdf:Description {_node(s, 'about')}>{_property(elements, p, o).strip()}</rdf:Description>"
        return f'    <{name} {namespace} rdf:version="1.2" rdf:parseType="Triple">{inner}</{name}>\n'
    if value[0] != '"':
        return f"    <{name} {namespace} {_node(value, 'resource')}/>\n"
    lexical, datatype, language = split_literal(value)
    if language:
        namespace += ' rdf:version="1.2"' * language.endswith(DIRECTIONS) + xml_language(language)
    elif value[-1] == ">":
        namespace += f' rdf:datatype="{datatype.translate(_XML_TABLE)}"'
    return f"    <{name} {namespace}>{lexical.translate(_XML_TABLE)}</{name}>\n"
