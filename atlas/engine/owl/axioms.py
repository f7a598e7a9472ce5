"""Reading the statements that make up the ontology, from all graphs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.inference.hierarchy import Hierarchy
from atlas.engine.inference.reading import texts
from atlas.engine.inference.schema import DOMAIN, RANGE, SUBCLASS_OF, SUBPROPERTY_OF
from atlas.engine.rows import Rows
from atlas.engine.source import UNION_SCOPE, Source
from atlas.rdf.columns import as_ids
from atlas.rdf.prefixes import WELL_KNOWN
from atlas.rdf.terms import RDF, RDF_TYPE, Statement, Term, iri, term_id
from atlas.shards.log.footprints import ANY, Footprint


def owl(name: str) -> Term:
    return iri(WELL_KNOWN["owl"] + name)


def _all(names: str) -> list[Term]:
    return list(map(owl, names.split()))


SAME_AS, DIFFERENT_FROM, THING = owl("sameAs"), owl("differentFrom"), owl("Thing")
FIRST, REST = iri(RDF + "first"), iri(RDF + "rest")
_LISTING = _all("intersectionOf unionOf oneOf propertyChainAxiom hasKey members distinctMembers")
_PREDICATES = [
    *(SUBCLASS_OF, SUBPROPERTY_OF, DOMAIN, RANGE, *_LISTING),
    *_all("equivalentClass equivalentProperty inverseOf disjointWith complementOf propertyDisjointWith"),
    *_all("onProperty onClass someValuesFrom allValuesFrom hasValue maxCardinality maxQualifiedCardinality"),
    *_all("sourceIndividual assertionProperty targetIndividual targetValue"),
]
_NAMING_INDIVIDUALS = _all("hasValue sourceIndividual targetIndividual targetValue")
_KINDS = [
    *_all("Class ObjectProperty DatatypeProperty TransitiveProperty SymmetricProperty AsymmetricProperty"),
    *_all("FunctionalProperty InverseFunctionalProperty IrreflexiveProperty"),
    *_all("AllDifferent AllDisjointClasses AllDisjointProperties"),
]


class Axioms:
    """The ontology's statements.

    Those of a sub-property or a subclass of one of OWL's terms count for it too.
    """

    def __init__(self, statements: Iterable[Statement]) -> None:
        self.statements = frozenset(statements)
        self._pairs: dict[Term, list[tuple[Term, Term]]] = {}
        self._objects: dict[tuple[Term, Term], list[Term]] = {}
        self._members: dict[Term, list[Term]] = {}
        properties, classes = (
            Hierarchy((s, o) for s, p, o in self.statements if p == name)
            for name in (SUBPROPERTY_OF, SUBCLASS_OF)
        )
        for subject, stated, object_ in sorted(self.statements):
            for predicate in properties.at_or_above(stated):
                self._pairs.setdefault(predicate, []).append((subject, object_))
                self._objects.setdefault((subject, predicate), []).append(object_)
            for kind in classes.at_or_above(object_) if stated == RDF_TYPE else ():
                self._members.setdefault(kind, []).append(subject)
        # What must be read to have them all.
        self.predicates, self.kinds = properties.at_or_below(*_PREDICATES), classes.at_or_below(*_KINDS)
        self.equalities = properties.at_or_below(SAME_AS)
        shapes = [
            (ANY, term_id(each), ANY, ANY) for each in (*self.predicates, FIRST, REST, *self.equalities)
        ]
        self.footprint = Footprint(
            [*shapes, *((ANY, term_id(RDF_TYPE), term_id(each), ANY) for each in self.kinds)]
        )

    def pairs(self, predicate: Term) -> Sequence[tuple[Term, Term]]:
        return self._pairs.get(predicate, ())

    def objects(self, subject: Term, predicate: Term) -> Sequence[Term]:
        return self._objects.get((subject, predicate), ())

    def of_kind(self, name: str) -> Sequence[Term]:
        return self._members.get(owl(name), ())

    def listed(self, cell: Term) -> list[Term]:
        """The members of a list.

        One that is cut, forks or loops has none, so no rule rests on a part of it.
        """
        members: dict[Term, Term] = {}
        while cell != iri(RDF + "nil"):
            firsts, rests = self.objects(cell, FIRST), self.objects(cell, REST)
            if len(firsts) != 1 or len(rests) != 1 or cell in members:
                return []
            members[cell], cell = firsts[0], rests[0]
        return list(members.values())


async def read_axioms(source: Source) -> Axioms:
    predicates, kinds = _PREDICATES, _KINDS
    while True:
        found = await _read(source, predicates) | await _read(source, [RDF_TYPE], "o", kinds)
        axioms = await source.budget.run(lambda: Axioms(found), len(found))  # noqa: B023
        if set(axioms.predicates) <= set(predicates) and set(axioms.kinds) <= set(kinds):
            break
        predicates, kinds = axioms.predicates, axioms.kinds
    different = set(axioms.of_kind("AllDifferent"))
    lists = [(whole, name, cell) for name in _LISTING for whole, cell in axioms.pairs(name)]
    of_terms = {cell for whole, name, cell in lists if name != owl("oneOf") and whole not in different}
    found |= await _read_lists(source, of_terms)
    # Only the equalities of its classes and properties belong to the ontology. Those of individuals are data.
    terms = {subject for subject, _, _ in found}
    terms |= {object_ for _, predicate, object_ in found if predicate not in _NAMING_INDIVIDUALS}
    found |= await _read_lists(source, {cell for _, _, cell in lists} - of_terms)
    seen = set[Term]()
    while terms:
        seen |= terms
        links = {each for end in "so" for each in await _read(source, axioms.equalities, end, terms)}
        found |= links
        terms = {term for subject, _, object_ in links for term in (subject, object_)} - seen
    return await source.budget.run(lambda: Axioms(found), len(found))


async def _read_lists(source: Source, cells: set[Term]) -> set[Statement]:
    found, seen = set[Statement](), set[Term]()
    while cells:
        seen |= cells
        found |= (links := await _read(source, [FIRST, REST], "s", cells))
        cells = {rest for _, predicate, rest in links if predicate == REST} - seen
    return found


async def _read(
    source: Source, predicates: Sequence[Term], end: str = "", among: Collection[Term] = ()
) -> set[Statement]:
    """The statements of some predicates. `among` has the terms that their `end`, "s" or "o", may be."""
    found: set[Statement] = set()
    if not end:
        parts = [await source.statements_with(predicates)]
    else:
        seed, parts = Rows({end: as_ids(map(term_id, among))}, len(among)), []
        for predicate in predicates:
            rows = await source.match(
                Conjunction((Pattern(Var("s"), predicate, Var("o")),)), UNION_SCOPE, seed=seed
            )
            parts.append(rows.with_column("p", as_ids([term_id(predicate)]).repeat(len(rows))))
    for rows in parts:
        subjects, names, objects = [await texts(source, rows[name]) for name in "spo"]
        found.update(zip(subjects, names, objects, strict=True))
    return found
