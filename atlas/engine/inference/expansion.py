"""One query's placeholders, and under inference its patterns and paths, as plain algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from atlas.algebra.analysis import all_of, mentioned
from atlas.algebra.query import (
    Call,
    Conjunction,
    Expression,
    Filter,
    Join,
    NestedPattern,
    Operator,
    Path,
    Pattern,
    Project,
    Union,
    Var,
)
from atlas.algebra.schema import (
    AS_RANGE,
    BareName,
    ClassStart,
    CommonAncestor,
    ContainerHead,
    Edge,
    Extent,
    FreeName,
    Head,
    Instance,
    Kind,
    Member,
    Related,
    Relation,
    SchemaHead,
    Stated,
    membership_property,
    row_at,
)
from atlas.algebra.triple_terms import outer_pattern, unpacked
from atlas.algebra.walk import Node, transform
from atlas.engine.inference import entailment
from atlas.engine.inference.building import Builder, any_of, not_literal, stored, tested
from atlas.engine.inference.datatypes import has_datatype, names_a_datatype
from atlas.engine.inference.names import ResolvedNames
from atlas.engine.inference.property_paths import entailed_path
from atlas.engine.inference.ranges import RangeCasts, is_compared_side
from atlas.engine.inference.relations import common_ancestors, related
from atlas.engine.inference.vocabulary import OWL
from atlas.rdf.terms import RDF, RDF_TYPE, RDFS, Term, is_iri, literal

T = TypeVar("T")

_MEMBERSHIP_PROPERTIES = literal(f"^{RDF.replace('.', '[.]')}_[1-9][0-9]*$")


class Expansion:
    """Rewrites one query's algebra against the schema. `names` is None for a query with no placeholders."""

    def __init__(self, build: Builder, names: ResolvedNames | None, rdfs: bool) -> None:
        self._build = build
        self._names = names
        self._rdfs = rdfs
        self._casts = RangeCasts(build.schema, names.typed if names else ())

    def operator(self, operator: Operator) -> Operator:
        return transform(operator, self._node)

    def resolved(self, value: T) -> T | Term:
        return self._names.term(value) if self._names and isinstance(value, BareName | FreeName) else value

    def _node(self, node: Node) -> Node:
        self._build.budget.check()
        match node:
            case Conjunction(patterns) if patterns:
                return self._conjunction(node)
            case Path(start, path, end) if self._rdfs:
                return entailed_path(self._build, start, path, end)
            case NestedPattern() if self._rdfs:
                return unpacked(self._conjunction(outer_pattern(node)), node.whole, node.inner)
            case Call(function) if function == AS_RANGE:
                return self._casts.value(node)
            case Call(_, sides) if any(map(is_compared_side, sides)):
                return self._node(self._casts.comparison(node))
            case Call("<" | "<=" | ">" | ">=") if self._names:
                return self._subsumption(node)
        return self.resolved(node)

    def _subsumption(self, test: Call) -> Expression:
        """An ordering against a word that has turned out to be a class or a property."""
        schema = self._build.schema
        sides = test.arguments if test.function[0] == "<" else test.arguments[::-1]
        for (other, name), upwards in ((sides, False), (sides[::-1], True)):
            if isinstance(name, str) and is_iri(name):
                reached = {
                    term
                    for hierarchy in (schema.classes, schema.properties)
                    for term in (hierarchy.at_or_above if upwards else hierarchy.at_or_below)(name)
                }
                return Call("IN", (other, *sorted(reached if "=" in test.function else reached - {name})))
        return test

    def _conjunction(self, conjunction: Conjunction) -> Operator:
        """Expand each pattern.

        Those that stay single patterns stay in one conjunction, for the network to plan.
        """
        patterns = [self._settled(pattern) for pattern in conjunction.patterns]
        tests = list(conjunction.constraints)
        if any(map(names_a_datatype, patterns)):
            patterns = self._without_datatypes(patterns, tests)
        parts = [self._pattern(pattern) for pattern in patterns]
        if self._rdfs:
            parts = self._without_implied(patterns, parts, tests)
        leaves = [part for part in parts if isinstance(part, Conjunction)]
        tests += [test for leaf in leaves for test in leaf.constraints]
        plain = Conjunction(tuple(pattern for leaf in leaves for pattern in leaf.patterns))
        if len(leaves) == len(parts):
            return replace(plain, constraints=tuple(tests))
        bound = set(plain.variables)
        inside = [test for test in tests if leaves and mentioned(test) <= bound]
        outside = [test for test in tests if not leaves or not mentioned(test) <= bound]
        operands: list[Operator] = [replace(plain, constraints=tuple(inside))] if leaves else []
        operands += [part for part in parts if not isinstance(part, Conjunction)]
        whole = operands[0] if len(operands) == 1 else Join(tuple(operands))
        return Filter(whole, all_of(outside)) if outside else whole

    def _without_datatypes(self, patterns: list[Pattern], tests: list[Expression]) -> list[Pattern]:
        """A datatype at the end of an edge becomes a test, in which untyped values count as the range too."""
        edges = [each for each in patterns if type(each) in (Pattern, Edge, Stated)]
        kept = []
        for pattern in patterns:
            value = pattern.subject
            arriving = (
                [each.predicate for each in edges if each.object == value]
                if names_a_datatype(pattern)
                else []
            )
            if arriving and isinstance(value, Var):
                named = (each for each in arriving if isinstance(each, Var | Term))
                as_range = self._casts.value(Call(AS_RANGE, (value, *named)))
                tests.append(has_datatype(self._build.schema, pattern, value, as_range))
            else:
                kept.append(pattern)
        return kept

    def _settled(self, pattern: Pattern) -> Pattern:
        """The pattern with its names looked up, and as an instance or an edge if it was unclear which."""
        if self._names is None:
            return pattern
        subject, predicate, object_ = (self.resolved(slot) for slot in pattern.slots)
        pattern = replace(pattern, subject=subject, predicate=predicate, object=object_)
        match pattern:
            case Extent(position=None):
                return _as_kind(pattern, self._names.extent_kinds[pattern.variables[-1]])
            case ContainerHead() if predicate is Relation.CONTAINER:
                return pattern
            case ContainerHead():
                return self._settled(Head(self._build.fresh(), predicate, object_, stated=False))
            case ClassStart():
                is_standard = predicate == RDF_TYPE or str(predicate).startswith((f"<{RDFS}", f"<{OWL}"))
                return Related(
                    subject, Relation.SAME_CLASS if is_standard else Relation.STANDS_FOR_CLASS, object_
                )
            case Head() if kind := self._kind(pattern):
                return _as_kind(pattern, kind)
            case SchemaHead() if self._kind(pattern) == "property":
                return Related(predicate, Relation.ENDS_AT, object_)
            case SchemaHead(exact=exact):
                return Related(object_, Relation.AT_OR_BELOW, predicate, 0 if exact else None)
        return pattern

    def _kind(self, pattern: Pattern) -> Kind | None:
        return self._names.kinds[str(pattern.predicate)] if self._names else None

    def _pattern(self, pattern: Pattern) -> Operator:
        build = self._build
        match pattern:
            case Related():
                return related(build, pattern)
            case CommonAncestor():
                return common_ancestors(build, pattern)
            case ContainerHead(container, _, member):
                return any_of([self._members(Member(member, RDF_TYPE, container))], pattern.slots)
            case Pattern(Var() | str() as value) if names_a_datatype(pattern):
                literals = related(build, Related(value, Relation.LITERAL, value))
                return Filter(literals, has_datatype(build.schema, pattern, value))
            case Head():  # no class or property has the name yet, and a subscription must see either come
                kinds = (_as_kind(pattern, None), _as_kind(pattern, "property"))
                return any_of(map(self._pattern, kinds), pattern.slots)
            case Extent(position=int(position)):
                return self._item(pattern, position)
            case Pattern(member, _, Relation() as built_in):
                return related(build, Related(member, built_in, member))
            case Member():
                return self._members(pattern)
            case Stated():
                return stored(*pattern.slots)
            case _ if self._rdfs:
                return entailment.entailed(build, *pattern.slots)
            case Instance():
                return entailment.instances(build, pattern.subject, pattern.object)
            case Edge():
                return entailment.edges(build, *pattern.slots)
        return stored(*pattern.slots)

    def _members(self, pattern: Member) -> Operator:
        """The instances of a class, or the members of a container."""
        instances = self._pattern(Instance(*pattern.slots))
        if pattern.object in self._build.schema.known_classes or self._is_class(pattern.object):
            return instances
        position = self._build.fresh()
        is_membership = Call("REGEX", (Call("STR", (position,)), _MEMBERSHIP_PROPERTIES))
        contents = tested(stored(pattern.object, position, pattern.subject), is_membership)
        return Union((instances, Project(contents, pattern.variables)))

    def _is_class(self, name: object) -> bool:
        return self._names is not None and self._names.kinds.get(str(name)) == "class"

    def _item(self, extent: Extent, position: int) -> Operator:
        kind = self._kind(extent)
        if kind is None:
            return stored(extent.predicate, membership_property(position), extent.subject)
        whole = _as_kind(extent, kind)
        return row_at(self._pattern(whole), whole.variables, position)

    def _without_implied(
        self, patterns: Sequence[Pattern], parts: Sequence[Operator], tests: list[Expression]
    ) -> list[Operator]:
        """Drop each type that another pattern's domain or range gives anyway: such types cost the most."""
        schema = self._build.schema
        pairs = list(zip(patterns, parts, strict=True))
        edges = [pattern for pattern, part in pairs if isinstance(part, Conjunction)]

        def is_implied(pattern: Pattern) -> bool:
            member, predicate, class_ = pattern.slots
            if predicate != RDF_TYPE or not isinstance(class_, str) or not isinstance(member, Var):
                return False
            leaving = {edge.predicate for edge in edges if edge.subject == member}
            arriving = {edge.predicate for edge in edges if edge.object == member}
            if leaving.intersection(entailment.implying(schema, schema.domains, class_)):
                return True
            if not arriving.intersection(entailment.implying(schema, schema.ranges, class_)):
                return False
            if not leaving:
                tests.append(not_literal(member))
            return True

        return [part for pattern, part in pairs if isinstance(part, Conjunction) or not is_implied(pattern)]


def _as_kind(pattern: Head | Extent, kind: Kind | None) -> Pattern:
    """The pattern as one of instances or of edges.

    A name of no known kind may yet become a class or a container.
    """
    if kind == "property":
        return (Stated if pattern.stated else Edge)(*pattern.slots)
    member = pattern.object if isinstance(pattern, Head) else pattern.subject
    return (Stated if pattern.stated else Instance if kind else Member)(member, RDF_TYPE, pattern.predicate)
