"""Prefixes: those that a query declares, those that everybody knows, and terms shortened by them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TypeAlias

from atlas.rdf.terms import RDF, RDFS, XSD, Term, is_triple, split_triple, triple

# Namespaces, by the names that stand for them.
Prefixes: TypeAlias = Mapping[str, str]

PREDECLARED: Prefixes = {"rdf": RDF, "rdfs": RDFS, "xsd": XSD}
WELL_KNOWN: Prefixes = {
    **PREDECLARED,
    "owl": "http://www.w3.org/2002/07/owl#",
    "skos": "http://www.w3.org/2004/02/skos/core#",
    "foaf": "http://xmlns.com/foaf/0.1/",
    "dc": "http://purl.org/dc/elements/1.1/",
    "dcterms": "http://purl.org/dc/terms/",
    "schema": "https://schema.org/",
    "sh": "http://www.w3.org/ns/shacl#",
    "text": "http://jena.apache.org/text#",
}

_GAP = r"(?:[\s\ufeff]|#[^\n\r]*+)*+"
_DECLARATION = re.compile(
    rf"{_GAP}(?:version{_GAP}['\"][^'\"]*+.{_GAP})?(?:prefix{_GAP}([^\s:<]*+):|base){_GAP}<([^<>\s]*+)>",
    re.IGNORECASE,
)
_USING = re.compile(r"\busing\s+namespace\s([^\"'{}]*+)\Z", re.IGNORECASE)
_NAMESPACE = re.compile(r"(\w+)\s*=\s*[&<]([^\s,<>]+)")
_NAME = re.compile(r"(?:[A-Za-z][A-Za-z0-9_-]*)?")
_ABSOLUTE = re.compile(r"[A-Za-z][\w+.-]*:[^\\{}|^`\"]*")
_LOCAL = re.compile(r"[^\W_][\w-]*")
_BARE = {
    f"<{XSD}integer>": r"[+-]?[0-9]+",
    f"<{XSD}decimal>": r"[+-]?[0-9]*\.[0-9]+",
    f"<{XSD}boolean>": "true|false",
}


def declared_in(text: str) -> dict[str, str]:
    """The prefixes of a query's prologue, or of RQL's `using namespace`. Relative ones are left out."""
    pairs, at = [], 0
    while found := _DECLARATION.match(text, at):
        pairs.append((found[1], found[2]))
        at = found.end()
    if not pairs and (using := _USING.search(text[-4_000:])):
        pairs = _NAMESPACE.findall(using[1])
    latest = {name: namespace for name, namespace in pairs if name is not None}
    return {
        name: each for name, each in latest.items() if _NAME.fullmatch(name) and _ABSOLUTE.fullmatch(each)
    }


def abbreviated(term: Term, prefixes: Prefixes = PREDECLARED) -> str:
    """A term as Turtle would write it with these prefixes, so that it can be pasted into a query."""
    if term[-1] != ">":
        return term
    if is_triple(term):
        return triple(*[abbreviated(part, prefixes) for part in split_triple(term)])
    if term[0] == "<":
        for name, namespace in prefixes.items():
            if term.startswith(namespace, 1) and _LOCAL.fullmatch(local := term[len(namespace) + 1 : -1]):
                return f"{name}:{local}"
        return term
    quoted, _, datatype = term.rpartition("^^")
    if (bare := _BARE.get(datatype)) and re.fullmatch(bare, quoted[1:-1]):
        return quoted[1:-1]
    return f"{quoted}^^{abbreviated(datatype, prefixes)}"
