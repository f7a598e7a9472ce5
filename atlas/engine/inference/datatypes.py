"""A standard datatype where RQL expects a class: its instances are the literals of that type."""

from __future__ import annotations

from itertools import pairwise

from atlas.algebra.query import Call, Expression, Pattern
from atlas.algebra.schema import Instance, Member, Stated, is_literal_type
from atlas.engine.inference.hierarchy import Hierarchy
from atlas.engine.inference.schema import Schema
from atlas.engine.inference.vocabulary import RDFS_LITERAL
from atlas.rdf.terms import RDF_TYPE, XSD, iri

# In each line, XML Schema derives every datatype from the one before it.
_DERIVATIONS = (
    "decimal integer long int short byte",
    "integer nonNegativeInteger unsignedLong unsignedInt unsignedShort unsignedByte",
    "nonNegativeInteger positiveInteger",
    "integer nonPositiveInteger negativeInteger",
    "string normalizedString token Name NCName",
    "token language",
    "token NMTOKEN",
    "dateTime dateTimeStamp",
    "duration dayTimeDuration",
    "duration yearMonthDuration",
)
DERIVED_DATATYPES = Hierarchy(
    (iri(XSD + child), iri(XSD + parent))
    for names in map(str.split, _DERIVATIONS)
    for parent, child in pairwise(names)
)


def names_a_datatype(pattern: Pattern) -> bool:
    is_membership = isinstance(pattern, Instance | Member | Stated) and pattern.predicate == RDF_TYPE
    return is_membership and is_literal_type(pattern.object)


def has_datatype(schema: Schema, pattern: Pattern, *readings: Expression) -> Call:
    """The test that one of a value's `readings` is of the datatype that the pattern names."""
    name = str(pattern.object)
    if name == RDFS_LITERAL:
        return Call("ISLITERAL", readings[:1])
    types = (
        [name]
        if isinstance(pattern, Stated)
        else schema.classes.at_or_below(*DERIVED_DATATYPES.at_or_below(name))
    )
    tests = [Call("IN", (Call("DATATYPE", (each,)), *types)) for each in dict.fromkeys(readings)]
    return tests[0] if len(tests) == 1 else Call("||", tuple(tests))
