"""Which literals belong to a datatype, by their values."""

from __future__ import annotations

from atlas.engine.inference.datatypes import DERIVED_DATATYPES
from atlas.engine.inference.vocabulary import RDFS_LITERAL
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import is_in
from atlas.engine.source import Source
from atlas.rdf.columns import Ids, Mask
from atlas.rdf.terms import RDF, XSD, XSD_STRING, Term, iri, is_literal
from atlas.rdf.xsd import values as v

_OF_RDF = [iri(RDF + name) for name in ("langString", "dirLangString", "XMLLiteral", "HTML", "JSON")]
_STRINGS = {each[1:-1] for each in DERIVED_DATATYPES.at_or_below(iri(XSD_STRING))}


def is_datatype(term: Term) -> bool:
    """Whether it is one of XML Schema's or RDF's."""
    return term.startswith("<" + XSD) or term in (RDFS_LITERAL, *_OF_RDF)


def has_value(datatype: Term, literal: Term) -> bool | None:
    """None means that Atlas does not know the values of one of the two datatypes."""
    name, value = datatype[1:-1], v.value_of(literal)
    if datatype == RDFS_LITERAL or (name == XSD_STRING and value.tag in _STRINGS):
        return True
    if (kind := v.KINDS.get(name)) is None:
        return True if value.datatype == name else None
    if value.kind is v.OPAQUE:
        return False if value.tag in v.KINDS else None
    if kind in (v.INTEGER, v.DECIMAL) and value.kind in (v.INTEGER, v.DECIMAL):
        return v.typed(v.number(v.DECIMAL, value.data).lexical.removesuffix(".0"), name).kind is kind
    return kind is value.kind and v.typed(value._replace(written=None).lexical, name).kind is kind


async def are_values(source: Source, datatype: Term, ids: Ids) -> Mask:
    terms = await Lexicon(source).terms(ids)

    def tested() -> list[bool]:
        return [is_literal(each) and bool(has_value(datatype, each)) for each in terms.as_list()]

    return is_in(ids, terms.ids.compress(await source.budget.run(tested, 10 * len(terms.ids))))


async def are_literals(source: Source, ids: Ids) -> Mask:
    """Triple terms count too, since neither can be a subject."""
    terms = await Lexicon(source).terms(ids)
    return is_in(ids, terms.ids[terms.starting('"') | terms.starting("<<")])
