"""RQL's facts about the schema, as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain

from atlas.algebra.query import Operator, Slot
from atlas.algebra.schema import Related, Relation
from atlas.engine.inference.building import Builder, any_of, constant, pointing_at, stored
from atlas.engine.inference.schema import Schema
from atlas.engine.inference.vocabulary import CLASS_TYPES, PROPERTY_TYPES
from atlas.rdf.terms import RDF_TYPE, Term


def related(build: Builder, fact: Related) -> Operator:
    relation = Relation(str(fact.predicate))
    if members := _members(build, relation, fact.subject):
        return any_of(members, [fact.subject])
    pairs = _pairs(build.schema, relation, constant(fact.subject), constant(fact.object))
    return build.table([fact.subject, fact.object], pairs)


def _members(build: Builder, relation: Relation, member: Slot) -> list[Operator]:
    one, other = build.fresh(), build.fresh()
    match relation:
        case Relation.RESOURCE:
            return [stored(member, one, other), pointing_at(member, one, other)]
        case Relation.CLASS:
            known = build.table([member], zip(sorted(build.schema.known_classes)))
            return [pointing_at(member, RDF_TYPE, one), stored(member, RDF_TYPE, CLASS_TYPES), known]
        case Relation.PROPERTY:
            known = build.table([member], zip(sorted(build.schema.known_properties)))
            return [stored(one, member, other), stored(member, RDF_TYPE, PROPERTY_TYPES), known]
    return []


def _pairs(
    schema: Schema, relation: Relation, left: Term | None, right: Term | None
) -> Iterator[tuple[Term, Term]]:
    """At least the pairs with these ends."""
    classes, properties = schema.classes.closure(left, right), schema.properties.closure(left, right)
    declared = schema.domains if relation in (Relation.DOMAIN, Relation.STARTS_AT) else schema.ranges
    match relation:
        case Relation.DOMAIN | Relation.RANGE:
            return ((name, end) for name, ends in declared.items() for end in ends)
        case Relation.STARTS_AT | Relation.ENDS_AT:
            return _usable(schema, declared, left, right)
        case Relation.AT_OR_BELOW:
            return chain([(end, end) for end in (left, right) if end], classes, properties)
    descendants = {
        Relation.SUBCLASS: classes,
        Relation.SUBPROPERTY: properties,
        Relation.BELOW: chain(classes, properties),
        Relation.CHILD_CLASS: iter(schema.classes.edges),
        Relation.CHILD_PROPERTY: iter(schema.properties.edges),
    }
    return ((lower, upper) for lower, upper in descendants[relation] if lower != upper)


def _usable(
    schema: Schema, declared: Mapping[Term, list[Term]], name: Term | None, class_: Term | None
) -> Iterator[tuple[Term, Term]]:
    """Each property with the classes at or below its domain or range."""
    above = set(schema.classes.at_or_above(class_)) if class_ else set()
    for own in [name] if name else schema.properties.at_or_below(*declared):
        ends = _nearest(schema, declared, own)
        if class_ is None:
            yield from ((own, below) for below in schema.classes.at_or_below(*ends))
        elif above.intersection(ends):
            yield own, class_


def _nearest(schema: Schema, declared: Mapping[Term, list[Term]], name: Term) -> list[Term]:
    """A property that declares no domain or range has those of its parents."""
    ends: list[Term] = []
    waiting, seen = [name], {name}
    for own in waiting:
        if own in declared:
            ends += declared[own]
        else:
            parents = [parent for parent in schema.properties.parents.get(own, ()) if parent not in seen]
            seen.update(parents)
            waiting += parents
    return ends
