"""RQL's facts about the schema, as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain

from atlas.algebra.query import Call, Join, Operator, Slot, Var
from atlas.algebra.schema import CommonAncestor, Related, Relation
from atlas.engine.inference.building import Builder, any_of, computed, constant, stored
from atlas.engine.inference.built_in_classes import members
from atlas.engine.inference.schema import Schema
from atlas.rdf.terms import RDF_TYPE, Term


def related(build: Builder, fact: Related) -> Operator:
    relation, subject, object_ = Relation(str(fact.predicate)), fact.subject, fact.object
    if (found := members(build, relation, subject)) is not None:
        return found
    if isinstance(object_, Relation):  # a built-in class in a class's place stands for each of its members
        member = subject if relation is Relation.AT_OR_BELOW else build.fresh()
        each = related(build, Related(member, object_, member))
        if member == subject:
            return each
        return any_of([Join((related(build, Related(subject, relation, member)), each))], [subject])
    if relation is Relation.HAS_TYPE:
        return _types(build, subject, object_)
    ends = constant(subject), constant(object_)
    if relation is Relation.AT_OR_BELOW and fact.depth == 0:
        return build.table([subject, object_], [(end, end) for end in ends if end])
    if fact.depth is None:
        return build.table([subject, object_], _pairs(build.schema, relation, *ends))
    hierarchy = build.schema.classes if relation is Relation.SUBCLASS else build.schema.properties
    pairs = hierarchy.within(fact.depth, *ends)
    return build.table([subject, object_], ((lower, upper) for lower, upper in pairs if lower != upper))


def common_ancestors(build: Builder, fact: CommonAncestor) -> Operator:
    one, other, _ = slots = fact.slots
    given = list(filter(None, map(constant, slots)))

    def rows() -> Iterator[tuple[Term, Term, Term]]:
        yield from ((term, term, term) for term in given)
        for hierarchy in (build.schema.classes, build.schema.properties):
            known = hierarchy.parents.keys() | hierarchy.children.keys()
            # With one argument given, only its relatives are visited.
            flipped = constant(one) is None and constant(other) is not None
            near, far = (other, one) if flipped else (one, other)
            for start in sorted(known) if isinstance(near, Var) else known.intersection([near]):
                relatives = hierarchy.at_or_below(*hierarchy.at_or_above(start))
                for end in relatives if isinstance(far, Var) else set(relatives).intersection([far]):
                    pair = (end, start) if flipped else (start, end)
                    yield from ((*pair, ancestor) for ancestor in hierarchy.nearest_common(start, end))

    branches: list[Operator] = [build.table(slots, rows())]
    if not given:  # a name that is in no hierarchy is still its own ancestor
        name = build.fresh()
        kinds = (Relation.CLASS, Relation.PROPERTY)
        itself = any_of((related(build, Related(name, kind, name)) for kind in kinds), [name])
        for slot in dict.fromkeys(slots):
            itself = computed(itself, slot, name)
        branches.append(itself)
    return any_of(branches, slots)


def _types(build: Builder, value: Slot, type_: Slot) -> Operator:
    """The stated classes of a resource, and the datatype of a literal."""
    literals = related(build, Related(value, Relation.LITERAL, value))
    assert isinstance(value, Var | Term)
    datatypes = computed(literals, type_, Call("DATATYPE", (value,)))
    return any_of([stored(value, RDF_TYPE, type_), datatypes], [value, type_])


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
        ends = schema.inherited(declared, own)
        if class_ is None:
            yield from ((own, below) for below in schema.classes.at_or_below(*ends))
        elif above.intersection(ends):
            yield own, class_
