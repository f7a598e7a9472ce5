"""The stored classes and properties, for looking up bare names and telling the two kinds apart."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from atlas.algebra.query import OneOf, Pattern, Var
from atlas.algebra.schema import BareName, Kind, Place
from atlas.engine.inference.reading import is_stored, read_terms, texts
from atlas.engine.inference.schema import Schema
from atlas.engine.source import Source
from atlas.errors import BadQuery
from atlas.rdf.columns import distinct
from atlas.rdf.terms import RDF, RDF_TYPE, RDFS, Term, iri, is_iri

OWL = "http://www.w3.org/2002/07/owl#"
RDFS_LITERAL = iri(RDFS + "Literal")
CLASS_TYPES = OneOf((iri(RDFS + "Class"), iri(OWL + "Class")))
PROPERTY_TYPES = OneOf(
    (iri(RDF + "Property"), *(iri(f"{OWL}{kind}Property") for kind in ("Object", "Datatype", "Annotation")))
)

_S, _P, _O = Var("s"), Var("p"), Var("o")
_SEPARATOR = re.compile("[#/:]")
# With more shards changed, asking all nodes for their predicates is cheaper than fetching the statements.
_MAX_SHARDS_FETCHED = 8
_MAX_LISTED = 10

Index: TypeAlias = dict[str, set[Term]]


class Meaning(NamedTuple):
    term: Term
    kind: Kind


class Vocabulary:
    """A node's cache of the names in use, which it checks against the data's versions each time."""

    def __init__(self) -> None:
        self._known: dict[Kind, Index] = {}
        self._known_for: tuple[Schema, int] | None = None
        self._predicates: Index = {}  # may still hold some that are no longer used
        self._versions: Sequence[int | None] = ()

    async def look_up(self, names: Sequence[BareName], schema: Schema, source: Source) -> list[Meaning]:
        for name in names:
            if not name.kinds:
                raise refusal(
                    name.place, f"{name} is not bound by a from clause; a resource is written &{name}"
                )
        return await self._look_up(names, schema, source) if names else []

    async def _look_up(self, names: Sequence[BareName], schema: Schema, source: Source) -> list[Meaning]:
        known = await self._declared_and_typed(schema, source)
        used = await self._used(source) if any("property" in name.kinds for name in names) else {}
        meanings = []
        for name in names:
            found = {term: kind for kind in reversed(name.kinds) for term in known[kind].get(name, ())}
            undeclared = used if "property" in name.kinds else {}
            for term in sorted(undeclared.get(name, set()) - found.keys()):
                if await is_stored(source, Pattern(_S, term, _O)):
                    found[term] = "property"
            if name.default:
                found = {term: kind for term, kind in found.items() if term != RDFS_LITERAL}
                found = found or {name.default: "class"}
            if len(found) != 1:
                raise _not_one(
                    name, sorted(found), set(undeclared).union(*(known[kind] for kind in name.kinds))
                )
            meanings.append(Meaning(*found.popitem()))
        return meanings

    async def _declared_and_typed(self, schema: Schema, source: Source) -> dict[Kind, Index]:
        version = await source.version_of([RDF_TYPE])
        if self._known_for == (schema, version):
            return self._known
        (typed,) = await read_terms(source, Pattern(_S, RDF_TYPE, _O), "o")
        (classes,) = await read_terms(source, Pattern(_S, RDF_TYPE, CLASS_TYPES), "s")
        (properties,) = await read_terms(source, Pattern(_S, RDF_TYPE, PROPERTY_TYPES), "s")
        classes += [*typed, *schema.known_classes]
        properties += schema.known_properties
        known: dict[Kind, Index] = await source.budget.run(
            lambda: {"class": _index(classes), "property": _index(properties)}, len(classes) + len(properties)
        )
        self._known, self._known_for = known, (schema, version)
        return known

    async def _used(self, source: Source) -> Index:
        """The classes and properties in use. After a small write only the changed shards are read again."""
        versions = await source.versions()
        before, known = self._versions or [None] * len(versions), self._predicates
        changed = [shard for shard, version in enumerate(versions) if version != before[shard]]
        if not changed:
            return known
        if len(changed) > _MAX_SHARDS_FETCHED:
            (predicates,) = await read_terms(source, Pattern(_S, _P, _O), "p")
        else:
            predicates = await texts(source, distinct((await source.statements(changed))["p"]))
            predicates += [term for terms in known.values() for term in terms]
        index = await source.budget.run(lambda: _index(predicates), len(predicates))
        self._predicates, self._versions = index, versions
        return index


async def kind_of(term: Term, schema: Schema, source: Source) -> Kind | None:
    """Whether a name is a class or a property, or None if nothing stored uses it as either."""
    if term in schema.known_classes:
        return "class"
    if term in schema.known_properties:
        return "property"
    if await is_stored(source, Pattern(_S, RDF_TYPE, term)):
        return "class"
    return "property" if await is_stored(source, Pattern(_S, term, _O)) else None


def refusal(place: Place, detail: str) -> BadQuery:
    return BadQuery(detail, line=place.line, column=place.column, excerpt=place.excerpt)


def _index(terms: Iterable[Term]) -> Index:
    index: Index = {}
    for term in filter(is_iri, terms):
        index.setdefault(_SEPARATOR.split(term[1:-1])[-1], set()).add(term)
    return index


def _not_one(name: BareName, candidates: list[Term], others: set[str]) -> BadQuery:
    if candidates:
        listed = ", ".join(candidates[:_MAX_LISTED])
        more = f" and {len(candidates) - _MAX_LISTED} more" if len(candidates) > _MAX_LISTED else ""
        return refusal(name.place, f"{name} could be any of {listed}{more}; write it with a prefix")
    close = difflib.get_close_matches(name[:100], others - {name})
    hint = f"; did you mean {' or '.join(close)}?" if close else ""
    return refusal(
        name.place, f"no stored {' or '.join(name.kinds)}, and no variable here, is named {name}{hint}"
    )
