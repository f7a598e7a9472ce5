"""The hierarchies, domains and ranges of all graphs, and a node's cached copy of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeAlias

from atlas.algebra.query import Pattern, Var
from atlas.engine.inference.hierarchy import Hierarchy
from atlas.engine.inference.reading import read_terms
from atlas.engine.source import Source
from atlas.rdf.terms import RDFS, Term, iri

SUBCLASS_OF, SUBPROPERTY_OF = iri(RDFS + "subClassOf"), iri(RDFS + "subPropertyOf")
DOMAIN, RANGE = iri(RDFS + "domain"), iri(RDFS + "range")
SCHEMA_PREDICATES = (SUBCLASS_OF, SUBPROPERTY_OF, DOMAIN, RANGE)

Pairs: TypeAlias = Sequence[tuple[Term, Term]]


class Schema:
    """`predicates` are those whose statements it is made of: the four of RDFS, and their sub-properties."""

    def __init__(self, statements: Mapping[Term, Pairs]) -> None:
        def stated(predicates: Sequence[Term]) -> Pairs:
            return sorted({pair for predicate in predicates for pair in statements.get(predicate, ())})

        synonyms = [SUBPROPERTY_OF]
        while True:
            self.properties = Hierarchy(stated(synonyms))
            below = self.properties.at_or_below(SUBPROPERTY_OF)
            if len(below) == len(synonyms):
                break
            synonyms = below
        self.classes = Hierarchy(stated(self.properties.at_or_below(SUBCLASS_OF)))
        self.domains = _grouped(stated(self.properties.at_or_below(DOMAIN)))
        self.ranges = _grouped(stated(self.properties.at_or_below(RANGE)))
        self.predicates = tuple(self.properties.at_or_below(*SCHEMA_PREDICATES))
        self.size = sum(map(len, statements.values()))
        ends = (end for declared in (self.domains, self.ranges) for own in declared.values() for end in own)
        self.known_classes = frozenset((*self.classes.parents, *self.classes.children, *ends))
        self.known_properties = frozenset(
            (*self.properties.parents, *self.properties.children, *self.domains, *self.ranges)
        )


class SchemaCache:
    """Asks for the version on every use, so a query sees each schema change acknowledged before it began."""

    def __init__(self) -> None:
        self._schema = Schema({})
        self._version: int | None = None

    async def current(self, source: Source) -> Schema:
        schema, known = self._schema, self._version
        version = await source.version_of(schema.predicates)
        if version != known:
            # With no lock: whoever held it could be waiting for a turn that the other queries occupy.
            schema, known = await _load(source, schema.predicates, version)
            self._schema, self._version = schema, known
        return schema


async def _load(source: Source, predicates: tuple[Term, ...], version: int) -> tuple[Schema, int | None]:
    """The schema, with no version if it changed meanwhile: undoing a change brings the old version back."""
    statements: dict[Term, Pairs] = {}
    wanted = predicates
    while missing := [predicate for predicate in wanted if predicate not in statements]:
        for predicate in missing:
            subjects, objects = await read_terms(source, Pattern(Var("s"), predicate, Var("o")), "s", "o")
            statements[predicate] = list(zip(subjects, objects, strict=True))
        schema = await source.budget.run(partial(Schema, statements), sum(map(len, statements.values())))
        wanted = schema.predicates
    unchanged = wanted == predicates and version == await source.version_of(predicates)
    return schema, version if unchanged else None


def _grouped(pairs: Pairs) -> dict[Term, list[Term]]:
    groups: dict[Term, list[Term]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups
