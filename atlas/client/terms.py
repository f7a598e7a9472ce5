"""Canonical text to rdflib's terms and back. Only a caller who wants such terms imports this."""

from __future__ import annotations

import logging
import re
from contextlib import suppress
from contextvars import ContextVar

from rdflib import BNode, Dataset, Graph, Literal, URIRef
from rdflib.graph import DATASET_DEFAULT_GRAPH_ID
from rdflib.term import Node

from atlas.client.rdf12 import DirectedLiteral, TripleTerm
from atlas.errors import BadInput
from atlas.rdf.terms import (
    DIRECTIONS,
    XSD_STRING,
    Term,
    blank,
    iri,
    is_triple,
    literal,
    split_language,
    split_literal,
    split_triple,
    triple,
)

_LABEL = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]*")
_NOT_IN_IRIS = re.compile(r'[\x00-\x20<>"{}|^`\\]')

# rdflib logs a traceback for each literal that has no Python value, even a valid date in the year 30000.
_converting = ContextVar("converting", default=False)
logging.getLogger("rdflib.term").addFilter(lambda _: not _converting.get())


def to_rdflib(term: Term) -> Node:
    if is_triple(term):
        return TripleTerm(*map(to_rdflib, split_triple(term)))
    if term[0] == "<":
        return URIRef(term[1:-1])
    if term[0] == "_":
        return BNode(_unescaped(term[2:]))
    lexical, datatype, language = split_literal(term)
    if language and language.endswith(DIRECTIONS):
        return DirectedLiteral(lexical, *split_language(language))
    if language or datatype == XSD_STRING:
        return Literal(lexical, lang=language)
    entered = _converting.set(True)
    try:
        typed = Literal(lexical, datatype=datatype, normalize=False)
    finally:
        _converting.reset(entered)
    if str(typed) == lexical:
        return typed
    # rdflib tidies the white space of tokens even when told not to normalise.
    exact = str.__new__(Literal, lexical)
    for slot in Literal.__slots__:
        setattr(exact, slot, getattr(typed, slot))
    return exact


def from_rdflib(value: object) -> Term:
    """The canonical text of an rdflib term. Any other Python value becomes a literal."""
    if isinstance(value, URIRef):
        return iri(_address(value))
    if isinstance(value, BNode):
        return blank(value if _LABEL.fullmatch(value) else "x" + value.encode().hex())
    if isinstance(value, TripleTerm):
        return triple(*map(from_rdflib, value))
    if isinstance(value, DirectedLiteral):
        return literal(str(value), language=f"{value.language}--{value.direction}")
    if isinstance(value, Node) and not isinstance(value, Literal):
        raise TypeError(f"a {type(value).__name__} is not an RDF term")
    typed = value if isinstance(value, Literal) else Literal(value)
    if typed.datatype is None and not isinstance(value, str):
        raise TypeError(f"a value of type {type(value).__name__} is not an RDF term, and has no XSD type")
    return literal(str(typed), typed.datatype and _address(typed.datatype), typed.language)


def _unescaped(label: str) -> str:
    """A blank node's original label. `from_rdflib` writes those that N-Triples cannot hold in hexadecimal."""
    if label[0] == "x":
        with suppress(ValueError):
            original = bytes.fromhex(label[1:]).decode()
            if original.isprintable() and from_rdflib(BNode(original)) == blank(label):
                return original
    return label


def _address(reference: URIRef) -> str:
    if _NOT_IN_IRIS.search(reference):
        raise BadInput(f"{str(reference)!r} is not a valid IRI")
    return str(reference)


def as_nquads(graph: Graph) -> bytes:
    """A Graph or Dataset as N-Quads.

    A Graph's statements go to the default graph, and a Dataset's to their own.
    """
    quads = Dataset.quads(graph) if graph.context_aware else ((*terms, None) for terms in graph)  # type: ignore[arg-type]
    lines = []
    for *terms, name in quads:
        named = name is not None and name != DATASET_DEFAULT_GRAPH_ID
        lines.append(" ".join(map(from_rdflib, [*terms, name] if named else terms)) + " .\n")
    return "".join(lines).encode()
