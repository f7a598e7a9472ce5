"""Terms for people to read."""

from __future__ import annotations

import re

from atlas.rdf.terms import RDF, RDFS, XSD, Term

_BARE = {"integer": r"[+-]?[0-9]+", "decimal": r"[+-]?[0-9]*\.[0-9]+", "boolean": "true|false"}
_PREFIXES = {"rdf": RDF, "rdfs": RDFS, "xsd": XSD}


def abbreviated(term: Term) -> str:
    """A term as Turtle would write it, so that it can be pasted into a query."""
    if term[-1] != ">":
        return term
    if term[0] == "<":
        for prefix, namespace in _PREFIXES.items():
            if term.startswith(namespace, 1) and (name := term[len(namespace) + 1 : -1]).isalnum():
                return f"{prefix}:{name}"
        return term
    quoted, _, datatype = term.rpartition("^^")
    datatype = abbreviated(datatype)
    bare = _BARE.get(datatype.removeprefix("xsd:"))
    return quoted[1:-1] if bare and re.fullmatch(bare, quoted[1:-1]) else f"{quoted}^^{datatype}"
