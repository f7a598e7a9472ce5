"""A pattern as the stored statements that entail it, by RDFS's rules 2, 3, 5, 7, 9 and 11.

Only three properties have statements that follow from anything but a sub-property: `rdf:type` and the
two hierarchies. So a pattern matches stored statements, or those three, under a property at or below
its own. Alternatives stay inside their pattern, and each result is a set.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from atlas.algebra.query import Join, Operator, Slot, Var
from atlas.engine.inference.building import (
    Builder,
    any_of,
    constant,
    one_of,
    only_resources,
    pointing_at,
    stored,
    terms_of,
)
from atlas.engine.inference.schema import SUBCLASS_OF, SUBPROPERTY_OF, Schema
from atlas.rdf.terms import RDF_TYPE, Term, is_iri


def edges(build: Builder, subject: Slot, predicate: Slot, object_: Slot) -> Operator:
    """Statements of a property or its sub-properties."""
    return any_of(_edges(build, subject, predicate, object_), (subject, predicate, object_))


def instances(build: Builder, member: Slot, class_: Slot) -> Operator:
    """Stated members of a class or its subclasses."""
    return any_of(_instances(build, member, class_), (member, class_))


def entailed(build: Builder, subject: Slot, predicate: Slot, object_: Slot) -> Operator:
    schema = build.schema
    if not schema.size:
        return stored(subject, predicate, object_)
    # `_types` reads the stored statements of rdf:type and its sub-properties itself.
    branches = [] if predicate == RDF_TYPE else list(_edges(build, subject, predicate, object_))
    hierarchies = {SUBCLASS_OF: schema.classes, SUBPROPERTY_OF: schema.properties}
    for derived in (RDF_TYPE, *hierarchies):
        names = build.table([predicate], zip(filter(is_iri, schema.properties.at_or_above(derived))))
        if not names.rows:
            continue
        if derived == RDF_TYPE:
            facts = _types(build, subject, object_)
        else:
            pairs = hierarchies[derived].closure(constant(subject), constant(object_))
            facts = build.table([subject, object_], pairs)
        branches.append(Join((facts, names)) if names.variables else facts)
    return any_of(branches, (subject, predicate, object_))


def implying(schema: Schema, declared: Mapping[Term, list[Term]], *classes: Term) -> list[Term]:
    """The properties whose domain or range, as `declared`, is at or below one of the classes."""
    below = set(schema.classes.at_or_below(*classes))
    return schema.properties.at_or_below(
        *(name for name, ends in declared.items() if below.intersection(ends))
    )


def _edges(build: Builder, subject: Slot, predicate: Slot, object_: Slot) -> Iterator[Operator]:
    hierarchy = build.schema.properties
    if not isinstance(predicate, Var):
        yield stored(subject, one_of(hierarchy.at_or_below(*terms_of(predicate))), object_)
        return
    stated = build.fresh()
    yield stored(subject, predicate, object_)
    above = (pair for pair in hierarchy.closure() if is_iri(pair[1]))
    yield Join((stored(subject, stated, object_), build.table([stated, predicate], above)))


def _instances(build: Builder, member: Slot, class_: Slot) -> Iterator[Operator]:
    hierarchy = build.schema.classes
    typing = one_of(build.schema.properties.at_or_below(RDF_TYPE))
    if not isinstance(class_, Var):
        yield stored(member, typing, one_of(hierarchy.at_or_below(*terms_of(class_))))
        return
    stated = build.fresh()
    yield stored(member, typing, class_)
    yield Join((stored(member, typing, stated), build.table([stated, class_], hierarchy.closure())))


def _types(build: Builder, member: Slot, class_: Slot) -> Operator:
    """All of `rdf:type`. It may have a domain and a range of its own, which apply to derived types too."""
    schema = build.schema
    above = schema.properties.at_or_above(RDF_TYPE)
    of_typed, of_classes = (
        schema.classes.at_or_above(*(end for name in above for end in declared.get(name, ())))
        for declared in (schema.domains, schema.ranges)
    )

    def used_as_class() -> Operator:
        anything_typed = any_of(_direct_types(build, build.fresh(), build.fresh()), ())
        by_typing = Join((build.table([member], zip((*of_typed, *of_classes))), anything_typed))
        return only_resources(
            any_of([*_direct_types(build, build.fresh(), member), by_typing], [member]), member
        )

    branches = list(_direct_types(build, member, class_))
    if (classes := build.table([class_], zip(of_classes))).rows:
        branches.append(Join((used_as_class(), classes)))
    if (classes := build.table([class_], zip(of_typed))).rows:
        typed = [*_direct_types(build, member, build.fresh()), *([used_as_class()] if of_classes else [])]
        branches.append(Join((any_of(typed, [member]), classes)))
    return any_of(branches, (member, class_))


def _direct_types(build: Builder, member: Slot, class_: Slot) -> Iterator[Operator]:
    """The types that one stored statement about `member` gives it."""
    schema = build.schema
    yield from _instances(build, member, class_)
    for declared, statements in ((schema.domains, stored), (schema.ranges, pointing_at)):
        if isinstance(class_, Var):
            predicate = build.fresh()
            gives = build.table([predicate, class_], _classes_given(schema, declared))
            yield Join((statements(member, predicate, build.fresh()), gives))
        elif predicates := implying(schema, declared, *terms_of(class_)):
            yield statements(member, one_of(predicates), build.fresh())


def _classes_given(schema: Schema, declared: Mapping[Term, list[Term]]) -> Iterator[tuple[Term, Term]]:
    for name, ends in declared.items():
        above = schema.classes.at_or_above(*ends)
        yield from ((below, class_) for below in schema.properties.at_or_below(name) for class_ in above)
