"""The two kinds of term in RDF 1.2 that rdflib has no class for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from rdflib import Literal
from rdflib.term import Node


@dataclass(frozen=True)
class TripleTerm(Node):
    """A triple as the object of a statement. It unpacks into its three parts, which are rdflib terms.

    Example:
        for row in store.query("SELECT ?claim { ?reifier rdf:reifies ?claim }"):
            subject, predicate, object_ = row.claim
    """

    subject: Node
    predicate: Node
    object: Node

    def __iter__(self) -> Iterator[Node]:
        return iter((self.subject, self.predicate, self.object))

    def __lt__(self, other: Any) -> bool:
        """Triple terms come last, as in ORDER BY."""
        return isinstance(other, TripleTerm) and self.n3() < other.n3()

    def __gt__(self, other: Any) -> bool:
        return not isinstance(other, TripleTerm) or self.n3() > other.n3()

    def __getnewargs__(self) -> tuple[()]:
        return ()

    def __str__(self) -> str:
        return self.n3()

    def n3(self, namespace_manager: Any = None) -> str:
        return f"<<( {' '.join(part.n3(namespace_manager) for part in self)} )>>"


class DirectedLiteral(Literal):
    """A literal with a language and a base direction, which is "ltr" or "rtl".

    Example:
        title = atlas.DirectedLiteral("CSS: عالم", "ar", "rtl")
        store.query("SELECT ?book { ?book <urn:title> ?title }", parameters={"title": title})
    """

    direction: str

    def __new__(cls, text: str, lang: str, direction: str) -> Self:
        if not lang or direction not in ("ltr", "rtl"):
            raise ValueError('a directed literal needs a language, and the direction "ltr" or "rtl"')
        made = super().__new__(cls, text, lang=lang)
        assert isinstance(made, cls)
        made.direction = direction
        return made

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and getattr(other, "direction", None) == self.direction

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((str(self), (self.language or "").lower(), self.direction))

    def __reduce__(self) -> tuple[Any, Any]:
        return DirectedLiteral, (str(self), self.language, self.direction)

    def __repr__(self) -> str:
        return f"DirectedLiteral({str(self)!r}, {self.language!r}, {self.direction!r})"

    def _literal_n3(self, use_plain: bool = False, qname_callback: Any = None) -> str:
        """Both `n3` and rdflib's writer of Turtle call this."""
        return f"{super()._literal_n3(use_plain, qname_callback)}--{self.direction}"
