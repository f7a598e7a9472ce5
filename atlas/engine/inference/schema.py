"""The hierarchies, domains and ranges of all graphs, and a node's cached copy of them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import TypeAlias

from atlas.engine.inference.hierarchy import Hierarchy
from atlas.engine.inference.reading import texts
from atlas.engine.source import Source
from atlas.rdf.terms import RDFS, Statement, Term, iri, term_id

SUBCLASS_OF, SUBPROPERTY_OF = iri(RDFS + "subClassOf"), iri(RDFS + "subPropertyOf")
DOMAIN, RANGE = iri(RDFS + "domain"), iri(RDFS + "range")
SCHEMA_PREDICATES = (SUBCLASS_OF, SUBPROPERTY_OF, DOMAIN, RANGE)

Pairs: TypeAlias = Sequence[tuple[Term, Term]]


class Schema:
    """RDFS's statements at one version.

    `predicates` are the four that it is made of, and their sub-properties.
    """

    def __init__(self, rows: Iterable[tuple[Term, Term, Term]] = ()) -> None:
        """Each row is a predicate, a subject and an object."""
        statements: dict[Term, list[tuple[Term, Term]]] = {}
        for predicate, subject, object_ in rows:
            statements.setdefault(predicate, []).append((subject, object_))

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

    @cached_property
    def node_ids(self) -> frozenset[int]:
        """The ids of the terms that inference can make a subject or an object in any graph."""
        terms = (*self.known_classes, *self.properties.parents, *self.properties.children)
        return frozenset(map(term_id, terms))

    def inherited(self, declared: Mapping[Term, list[Term]], name: Term) -> list[Term]:
        """A property's `domains` or `ranges`. One that declares none has those of its parents."""
        ends: list[Term] = []
        waiting, seen = [name], {name}
        for own in waiting:
            if own in declared:
                ends += declared[own]
            else:
                parents = [parent for parent in self.properties.parents.get(own, ()) if parent not in seen]
                seen.update(parents)
                waiting += parents
        return ends


class SchemaCache:
    """Keeps a schema until its predicates change.

    It checks on every use, so a query gets that of its own version.
    """

    def __init__(self) -> None:
        self._schema = Schema()
        self._version: int | None = None

    async def current(self, source: Source) -> Schema:
        schema, known = self._schema, self._version
        if known is None or known != await source.version_of(schema.predicates):
            # With no lock: whoever held it could be waiting for a turn that the other queries occupy.
            schema, known = await load_schema(source)
            self._schema, self._version = schema, known
        return schema


async def load_schema(
    source: Source, removed: Collection[Statement] = (), inserted: Collection[Statement] = ()
) -> tuple[Schema, int]:
    """The stored schema and its version, or what the schema would be after a change."""
    predicates: tuple[Term, ...] = SCHEMA_PREDICATES
    while True:
        rows, version = await source.statements_with(predicates), await source.version_of(predicates)
        columns = [await texts(source, rows[name]) for name in "pso"]
        kept = ((p, s, o) for p, s, o in zip(*columns, strict=True) if (s, p, o) not in removed)
        added = ((p, s, o) for s, p, o in inserted if p in predicates)
        schema = await source.budget.run(partial(Schema, chain(kept, added)), len(rows) + len(inserted))
        if set(schema.predicates) == set(predicates):
            return schema, version
        predicates = schema.predicates


def _grouped(pairs: Pairs) -> dict[Term, list[Term]]:
    groups: dict[Term, list[Term]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups
