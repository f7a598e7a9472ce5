"""From a shapes graph to the shapes that have targets, with the constraints of SHACL Core."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from atlas.algebra.query import Call, Expression
from atlas.engine.expressions import patterns
from atlas.limits import Budget
from atlas.rdf.prefixes import WELL_KNOWN
from atlas.rdf.terms import RDFS, Term, iri, is_iri, is_literal, literal
from atlas.rdf.xsd import values as v
from atlas.shacl.graph import ShapesGraph, sh, shown
from atlas.shacl.queries import QueryReader
from atlas.shacl.shapes import (
    VALUE,
    Cardinality,
    Closed,
    Comparison,
    Conformance,
    Constraint,
    OfClass,
    Shape,
    UniqueLanguages,
    ValueTest,
)

_TARGETS = ("targetNode", "targetClass", "targetSubjectsOf", "targetObjectsOf")
_NODE_KINDS = {
    sh("Or".join(kinds)): kinds
    for kinds in (
        *(("IRI",), ("BlankNode",), ("Literal",)),
        *(("BlankNode", "IRI"), ("BlankNode", "Literal"), ("IRI", "Literal")),
    )
}
_KIND_TESTS = {"IRI": "ISIRI", "BlankNode": "ISBLANK", "Literal": "ISLITERAL"}
_BOUNDS = {"minInclusive": ">=", "minExclusive": ">", "maxInclusive": "<=", "maxExclusive": "<"}
_COMPARISONS = {
    "equals": ("=", "must be the same as"),
    "disjoint": ("!=", "must differ from"),
    "lessThan": ("<", "must be less than"),
    "lessThanOrEquals": ("<=", "must not be more than"),
}
_ONLY_WITH_A_PATH = ("minCount", "maxCount", "uniqueLang", "lessThan", "lessThanOrEquals")
_MAX_DEPTH = 60


def read_shapes(graph: ShapesGraph, budget: Budget, max_nesting: int) -> list[Shape]:
    """Only shapes that some target leads to are read, so only their faults are found."""
    classes = graph.instances(iri(RDFS + "Class"), iri(WELL_KNOWN["owl"] + "Class"))
    implicit = classes & graph.instances(sh("NodeShape"), sh("PropertyShape"))
    for node, regime in graph.pairs(sh("entailment")):
        raise graph.fault(
            node, f"asks for the entailment {shown(regime)}, but Atlas validates what is stored"
        )
    queries = QueryReader(graph, max_nesting)
    reader = _ShapeReader(graph, queries, budget)
    shapes = []
    for node in sorted(
        {*implicit, *(node for name in (*_TARGETS, "target") for node, _ in graph.pairs(sh(name)))}
    ):
        if graph.flag(node, "deactivated"):
            continue
        shapes.append(shape := reader.shape(node))
        targets = {name: list(graph.values(node, name)) for name in _TARGETS}
        for name in _TARGETS[2:]:
            targets[name] = [graph.named(node, name, each) for each in targets[name]]
        for class_ in filter(is_literal, targets["targetClass"]):
            raise graph.fault(node, f"has the sh:targetClass {shown(class_)}, which is a literal")
        targets["targetClass"] += [node] if node in implicit else []
        shape.targets, shape.target_queries = targets, list(queries.targets(shape))
    reader.finish()
    return [shape for shape in shapes if shape.constraints or shape.properties]


def _component(name: str) -> Term:
    return sh(f"{name[0].upper()}{name[1:]}ConstraintComponent")


def _values(number: int) -> str:
    return f"{number} value{'s' * (number != 1)}"


class _ShapeReader:
    """Reads each shape once, however many others refer to it."""

    def __init__(self, graph: ShapesGraph, queries: QueryReader, budget: Budget) -> None:
        self._graph = graph
        self._queries = queries
        self._budget = budget
        self._shapes: dict[Term, Shape] = {}
        self._unread: list[Shape] = []

    def shape(self, node: Term) -> Shape:
        """It has its path and its constraints only after `finish`."""
        graph = self._graph
        if node not in self._shapes:
            if is_literal(node):
                raise graph.fault(node, "is used as a shape, but is a literal")
            severity = graph.named(node, "severity", graph.value(node, "severity") or sh("Violation"))
            self._shapes[node] = Shape(node, severity, graph.values(node, "message"))
            if not graph.flag(node, "deactivated"):
                self._unread.append(self._shapes[node])
        return self._shapes[node]

    def finish(self) -> None:
        while self._unread:
            self._budget.check()
            self._read(self._unread.pop())
        reached = {shape: shape.reached() for shape in self._shapes.values()}
        self._find_rings(reached)
        self._check_depth(reached)

    def _read(self, shape: Shape) -> None:
        graph, node = self._graph, shape.node
        if path := graph.value(node, "path"):
            shape.path = graph.path(node, path)
        for name in () if path else _ONLY_WITH_A_PATH:
            if graph.values(node, name):
                raise graph.fault(node, f"has an sh:{name}, but no sh:path")
        for part in graph.values(node, "property"):
            if not graph.values(part, "path") and not graph.flag(part, "deactivated"):
                raise graph.fault(node, "has an sh:property with no sh:path")
            shape.properties.append(self.shape(part))
        tests = (ValueTest(_component(name), complaint, test) for name, complaint, test in self._tests(node))
        shape.constraints += [*tests, *self._of_sets(node), *self._of_shapes(node), *self._queries.of(shape)]

    def _check_depth(self, reached: dict[Shape, set[Shape]]) -> None:
        """A ring counts as one shape."""
        depths: dict[Shape, int] = {}
        for shape in sorted(reached, key=lambda each: len(reached[each] | {each})):
            others = {other for each in shape.ring or [shape] for other, _ in each.references()} - shape.ring
            depths[shape] = max((depths[other] + 1 for other in others), default=0)
            if depths[shape] > _MAX_DEPTH:
                raise self._graph.fault(shape.node, f"has other shapes nested in it over {_MAX_DEPTH} deep")

    def _find_rings(self, reached: dict[Shape, set[Shape]]) -> None:
        """A ring of shapes has a meaning only where no shape in it asks for another to fail."""
        for shape, others in reached.items():
            shape.ring = frozenset(other for other in others if shape in reached[other])
            if shape.ring and shape in shape.reached(only_properties=True):
                raise self._graph.fault(shape.node, "is its own sh:property, so its report would never end")
            if any(other in shape.ring and not helps for other, helps in shape.references()):
                reason = "refers to itself through sh:not, sh:xone or a qualified count, which has no meaning"
                raise self._graph.fault(shape.node, reason)

    def _tests(self, node: Term) -> Iterator[tuple[str, str, Expression]]:
        graph, text = self._graph, Call("STR", (VALUE,))
        if datatype := graph.value(node, "datatype"):
            tests: list[Expression] = [
                Call("SAMETERM", (Call("DATATYPE", (VALUE,)), graph.named(node, "datatype", datatype)))
            ]
            if (kind := v.KINDS.get(datatype[1:-1], v.STRING)) in v.NUMERIC:
                tests.append(Call("ISNUMERIC", (VALUE,)))
            elif kind is not v.STRING:  # an ill-formed literal cannot be cast even to its own type
                tests.append(Call("ISLITERAL", (Call(datatype, (VALUE,)),)))
            yield "datatype", f"must be a well-formed {shown(datatype)}", Call("&&", tuple(tests))
        if term := graph.value(node, "nodeKind"):
            if term not in _NODE_KINDS:
                raise graph.fault(node, f"has the sh:nodeKind {shown(term)}, which is not one of SHACL's six")
            kinds = tuple(Call(_KIND_TESTS[each], (VALUE,)) for each in _NODE_KINDS[term])
            yield "nodeKind", f"must be of the kind {shown(term)}", Call("||", kinds)
        for name, sign in _BOUNDS.items():
            if term := graph.value(node, name):
                graph.text(node, name, term)
                yield name, f"must be {sign} {shown(term)}", Call(sign, (VALUE, term))
        for name, sign, words in (("minLength", ">=", "least"), ("maxLength", "<=", "most")):
            if term := graph.value(node, name):
                complaint = f"must have at {words} {graph.number(node, name, term)} characters"
                yield name, complaint, Call(sign, (Call("STRLEN", (text,)), term))
        for term in graph.values(node, "pattern"):
            pattern, flags = (
                graph.text(node, "pattern", each) for each in (term, graph.value(node, "flags") or '""')
            )
            if (
                patterns.search(pl.Series([""]), patterns.for_test("REGEX", pattern, flags), self._budget)
                is None
            ):
                raise graph.fault(
                    node, f"has the sh:pattern {shown(term)}, which is not a regular expression"
                )
            yield "pattern", f"must match {pattern}", Call("REGEX", (text, literal(pattern), literal(flags)))
        if term := graph.value(node, "languageIn"):
            tags = [graph.text(node, "languageIn", each) for each in graph.listed(node, "languageIn", term)]
            matches = tuple(Call("LANGMATCHES", (Call("LANG", (VALUE,)), literal(tag))) for tag in tags)
            yield "languageIn", f"must be in one of the languages {', '.join(tags)}", Call("||", matches)
        if term := graph.value(node, "in"):
            members = graph.listed(node, "in", term)
            among: list[Expression] = [
                Call("SAMETERM", (VALUE, each)) for each in members if not is_iri(each)
            ]
            among.append(Call("IN", (VALUE, *filter(is_iri, members))))
            listed = ", ".join(map(shown, members[:10])) + ", …" * (len(members) > 10)
            yield "in", f"must be one of {listed}", Call("||", tuple(among))

    def _of_sets(self, node: Term) -> Iterator[Constraint]:
        graph = self._graph
        term: Term | None
        for term in graph.values(node, "class"):
            if is_literal(term):
                raise graph.fault(node, f"has the sh:class {shown(term)}, which is a literal")
            yield OfClass(_component("class"), f"must be an instance of {shown(term)}", term)
        if term := graph.value(node, "minCount"):
            least = graph.number(node, "minCount", term)
            yield Cardinality(_component("minCount"), f"must have at least {_values(least)}", least=least)
        if term := graph.value(node, "maxCount"):
            most = graph.number(node, "maxCount", term)
            yield Cardinality(_component("maxCount"), f"must have at most {_values(most)}", most=most)
        for term in graph.values(node, "hasValue"):
            yield Cardinality(
                _component("hasValue"), f"must have the value {shown(term)}", least=1, only=term
            )
        for name, (sign, words) in _COMPARISONS.items():
            for term in graph.values(node, name):
                yield Comparison(
                    _component(name),
                    f"{words} the values of {shown(term)}",
                    sign,
                    graph.named(node, name, term),
                )
        if graph.flag(node, "uniqueLang"):
            yield UniqueLanguages(_component("uniqueLang"), "must not have two values in one language")
        if graph.flag(node, "closed"):
            allowed = [path for part in graph.values(node, "property") for path in graph.values(part, "path")]
            if term := graph.value(node, "ignoredProperties"):
                allowed += graph.listed(node, "ignoredProperties", term)
            yield Closed(_component("closed"), "must not have this property", allowed)

    def _of_shapes(self, node: Term) -> Iterator[Constraint]:
        graph = self._graph

        def named(term: Term) -> str:
            return shown(term) if is_iri(term) else "the given shape"

        term: Term | None
        for term in graph.values(node, "node"):
            yield Conformance(_component("node"), f"must conform to {named(term)}", [self.shape(term)], 1, 1)
        for term in graph.values(node, "not"):
            yield Conformance(
                _component("not"), f"must not conform to {named(term)}", [self.shape(term)], 0, 0
            )
        for name, words in (("and", "all"), ("or", "at least one"), ("xone", "exactly one")):
            for term in graph.values(node, name):
                shapes = list(map(self.shape, graph.listed(node, name, term)))
                least, most = len(shapes) if name == "and" else 1, 1 if name == "xone" else len(shapes)
                yield Conformance(
                    _component(name), f"must conform to {words} of {len(shapes)} shapes", shapes, least, most
                )
        if term := graph.value(node, "qualifiedValueShape"):
            shape, rivals = self.shape(term), list(map(self.shape, self._rivals(node, term)))
            for name, words in (("qualifiedMinCount", "least"), ("qualifiedMaxCount", "most")):
                if bound := graph.value(node, name):
                    count = graph.number(node, name, bound)
                    complaint = f"must have at {words} {_values(count)} of {named(term)}"
                    least, limit = (count, float("inf")) if words == "least" else (0, count)
                    yield Cardinality(_component(name), complaint, least, limit, shape, rivals)

    def _rivals(self, node: Term, own: Term) -> list[Term]:
        graph = self._graph
        if not graph.flag(node, "qualifiedValueShapesDisjoint"):
            return []
        parents = [parent for parent, part in graph.pairs(sh("property")) if part == node]
        siblings = [part for parent in parents for part in graph.values(parent, "property")]
        return sorted(
            {each for part in siblings for each in graph.values(part, "qualifiedValueShape")} - {own}
        )
