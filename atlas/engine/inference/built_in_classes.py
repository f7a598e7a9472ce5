"""The members of RQL's built-in classes, such as `Class`, `topclass` and `Literal`."""

from __future__ import annotations

from collections.abc import Iterable

from atlas.algebra.query import Call, Filter, Operator, Slot, Var
from atlas.algebra.schema import Relation, is_literal_type, namespace_text
from atlas.engine.inference.building import Builder, any_of, computed, pointing_at, stored, tested
from atlas.engine.inference.schema import SCHEMA_PREDICATES, Schema
from atlas.engine.inference.vocabulary import CLASS_TYPES, OWL, PROPERTY_TYPES
from atlas.rdf.terms import RDF, RDF_TYPE, RDFS, Term, iri, literal

_DATATYPE = iri(RDFS + "Datatype")


def members(build: Builder, class_: Relation, member: Slot) -> Operator | None:
    """The operator that binds a built-in class's members, or None if the relation is no such class."""
    assert isinstance(member, Var | Term)
    schema, one, other = build.schema, build.fresh(), build.fresh()
    match class_:
        case Relation.RESOURCE:
            return any_of([stored(member, one, other), pointing_at(member, one, other)], [member])
        case Relation.LITERAL:
            return any_of([tested(stored(one, other, member), Call("ISLITERAL", (member,)))], [member])
        case Relation.CLASS:
            return _classes(build, member)
        case Relation.PROPERTY:
            return _properties(build, member)
        case Relation.LITERAL_TYPE:
            return _literal_types(build, member)
        case Relation.TYPE:
            return any_of([_classes(build, member), _literal_types(build, member)], [member])
        case Relation.TOP_CLASS | Relation.LEAF_CLASS:
            others = _ends(schema.classes.edges, lower=class_ is Relation.TOP_CLASS)
            return _except(_classes(build, member), member, [*others, *literal_types(schema)])
        case Relation.TOP_PROPERTY | Relation.LEAF_PROPERTY:
            others = _ends(schema.properties.edges, lower=class_ is Relation.TOP_PROPERTY)
            return _except(_properties(build, member), member, others)
        case Relation.DATA_PROPERTY:
            return _data_properties(build, member)
        case Relation.NAMESPACE:
            names = any_of([_classes(build, one), _properties(build, one)], [one])
            return any_of([computed(names, member, Call("IRI", (namespace_text(one),)))], [member])
    return None


def literal_types(schema: Schema) -> list[Term]:
    """The standard datatypes that the schema names, and their subclasses."""
    return schema.classes.at_or_below(*sorted(filter(is_literal_type, schema.known_classes)))


def _classes(build: Builder, member: Slot) -> Operator:
    known = build.table([member], zip(sorted(build.schema.known_classes)))
    used = pointing_at(member, RDF_TYPE, build.fresh())
    return any_of([used, stored(member, RDF_TYPE, CLASS_TYPES), known], [member])


def _properties(build: Builder, member: Slot) -> Operator:
    known = build.table([member], zip(sorted(build.schema.known_properties)))
    used = stored(build.fresh(), member, build.fresh())
    return any_of([used, stored(member, RDF_TYPE, PROPERTY_TYPES), known], [member])


def _literal_types(build: Builder, member: Slot) -> Operator:
    known = build.table([member], zip(literal_types(build.schema)))
    return any_of([known, stored(member, RDF_TYPE, _DATATYPE)], [member])


def _data_properties(build: Builder, member: Var | Term) -> Operator:
    """All but those of RDF, RDFS and OWL, and those that describe classes or properties."""
    schema = build.schema
    metaclasses = set(schema.classes.at_or_below(*CLASS_TYPES.terms, *PROPERTY_TYPES.terms))
    describing = [name for name, ends in schema.domains.items() if metaclasses.intersection(ends)]
    others = schema.properties.at_or_below(RDF_TYPE, *SCHEMA_PREDICATES, *describing)
    standard = (Call("STRSTARTS", (Call("STR", (member,)), literal(each))) for each in (RDF, RDFS, OWL))
    return Filter(
        _except(_properties(build, member), member, others), Call("!", (Call("||", tuple(standard)),))
    )


def _ends(edges: Iterable[tuple[Term, Term]], *, lower: bool) -> list[Term]:
    return [child if lower else parent for child, parent in edges if child != parent]


def _except(operator: Operator, member: Var | Term, others: Iterable[Term]) -> Operator:
    """The operator without some members.

    It is a filter and not a `Minus`, so that it can be subscribed to.
    """
    return Filter(operator, Call("NOT IN", (member, *sorted(set(others)))))
