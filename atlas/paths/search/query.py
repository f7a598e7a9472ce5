"""What a path search asks."""

from __future__ import annotations

from dataclasses import dataclass

from atlas.errors import BadInput
from atlas.rdf.terms import RDF_TYPE, RDFS, iri, term_id

MAX_LENGTH = 64
# A distance that no search reaches. Two of them still add up inside a byte.
FAR = 127

_SCHEMA_NAMES = ("subClassOf", "subPropertyOf", "domain", "range", "label", "comment")
SCHEMA_PREDICATES = {
    term_id(term): term for term in (RDF_TYPE, *(iri(RDFS + name) for name in _SCHEMA_NAMES))
}
LAYERS = ("instances", "schema", "all")


@dataclass(frozen=True, slots=True)
class PathQuery:
    """The simple paths of at most `max_length` statements from `start` to `end`. Terms are ids.

    With `directed`, each statement leads from its subject to its object. None restricts nothing.

    `layer` is one of `LAYERS`; with none, a path has no schema predicate that `include` does not name.
    `schema_resources` are the classes, which "instances" avoids, or for "schema" the classes and properties.
    """

    start: int
    end: int
    max_length: int = 4
    directed: bool = False
    include: frozenset[int] | None = None
    exclude: frozenset[int] = frozenset()
    graphs: frozenset[int] | None = None
    layer: str | None = None
    schema_resources: frozenset[int] = frozenset()

    def __post_init__(self) -> None:
        if not 1 <= self.max_length <= MAX_LENGTH:
            raise BadInput(f"max_length must be from 1 to {MAX_LENGTH}, not {self.max_length}")

    @property
    def schema_predicates(self) -> frozenset[int]:
        """Those that a path may follow."""
        if self.include is None and self.layer not in ("schema", "all"):
            return frozenset()
        return frozenset(SCHEMA_PREDICATES).intersection(self.include or SCHEMA_PREDICATES) - self.exclude

    @property
    def stays_in_schema(self) -> bool:
        """A predicate that `include` names is followed wherever it is, so that lifts the restriction."""
        return self.layer == "schema" and self.include is None
