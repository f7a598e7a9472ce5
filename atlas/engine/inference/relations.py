"""RQL's facts about the schema, as tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import chain

from atlas.algebra.query import Call, Filter, Join, Minus, Operator, Slot, Var
from atlas.algebra.schema import CommonAncestor, Related, Relation
from atlas.engine.inference.building import Builder, any_of, computed, constant, stored
from atlas.engine.inference.built_in_classes import members
from atlas.engine.inference.schema import Schema
from atlas.rdf.terms import RDF_TYPE, Term, literal

_BYTES_A_WAY = 200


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
        return any_of([stored(subject, RDF_TYPE, object_), _datatypes(build, subject, object_)], fact.slots)
    if relation in (Relation.SAME_CLASS, Relation.STANDS_FOR_CLASS, Relation.STANDS_FOR_TYPE):
        return any_of(_standing_for(build, subject, relation, object_), fact.slots)
    ends = constant(subject), constant(object_)
    if relation is Relation.AT_OR_BELOW and fact.depth == 0:
        return build.table([subject, object_], [(end, end) for end in ends if end])
    if fact.depth is None:
        return build.table([subject, object_], _pairs(build.schema, relation, *ends))
    hierarchy = build.schema.classes if relation is Relation.SUBCLASS else build.schema.properties
    pairs = hierarchy.within(fact.depth, *ends)
    return build.table([subject, object_], ((lower, upper) for lower, upper in pairs if lower != upper))


def common_ancestors(build: Builder, fact: CommonAncestor) -> Operator:
    """A common ancestor is nearest when the two reach it through no common child.

    That is a join of each side's ancestors, so there is no table of all pairs.
    """
    one, other, ancestor = slots = fact.slots
    given = list(filter(None, map(constant, slots)))
    ours, our_children = _ancestors(build, one, ancestor, given, padding=literal("one"))
    theirs, their_children = _ancestors(build, other, ancestor, given, padding=literal("other"))
    apart = tuple(Call("NOT IN", (child, *their_children)) for child in our_children)
    branches: list[Operator] = [Filter(Join((ours, theirs)), Call("&&", apart))]
    if not given:  # a name that is in no hierarchy is still its own ancestor
        name = build.fresh()
        kinds = (Relation.CLASS, Relation.PROPERTY)
        itself = any_of((related(build, Related(name, kind, name)) for kind in kinds), [name])
        for slot in dict.fromkeys(slots):
            itself = computed(itself, slot, name)
        branches.append(itself)
    return any_of(branches, slots)


def _ancestors(
    build: Builder, start: Slot, ancestor: Slot, given: list[Term], padding: Term
) -> tuple[Operator, list[Var]]:
    """A table of starts and their ancestors, and its columns for the children that lie between."""
    ways = []
    for hierarchy in (build.schema.classes, build.schema.properties):
        known = sorted({*hierarchy.parents, *hierarchy.children, *given})
        for way in hierarchy.ways_up([start] if isinstance(start, Term) else known):
            ways.append(way)
            build.budget.check()
            build.budget.check_memory(len(ways) * _BYTES_A_WAY, "the ancestors of all classes and properties")
    width = max([1, *(len(children) for *_, children in ways)])
    columns = [build.fresh() for _ in range(width)]
    rows = (
        (lower, upper, *children, *[padding] * (width - len(children))) for lower, upper, children in ways
    )
    return build.table([start, ancestor, *columns], rows), columns


def _standing_for(build: Builder, node: Slot, relation: Relation, class_: Slot) -> Iterator[Operator]:
    assert isinstance(node, Var)
    classes = related(build, Related(node, Relation.CLASS, node))
    yield computed(classes, class_, node)
    if relation is not Relation.SAME_CLASS:
        yield Minus(stored(node, RDF_TYPE, class_), classes)
    if relation is Relation.STANDS_FOR_TYPE:
        yield _datatypes(build, node, class_)


def _datatypes(build: Builder, value: Slot, type_: Slot) -> Operator:
    literals = related(build, Related(value, Relation.LITERAL, value))
    assert isinstance(value, Var | Term)
    return computed(literals, type_, Call("DATATYPE", (value,)))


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
