"""Placeholders for what only the stored schema can settle. `Reasoner.expand` leaves none of them.

Each is a subtype of the plain node that it stands in for, so code that walks the algebra before
expansion, to bind a parameter or choose a dataset, need not know them.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Self, TypeAlias

from atlas.algebra.query import Pattern, Query, Var
from atlas.algebra.update import Update

Kind: TypeAlias = Literal["class", "property"]
CLASS_OR_PROPERTY: tuple[Kind, ...] = ("class", "property")


@dataclass(frozen=True, slots=True)
class SchemaQuery(Query):
    """A query that may hold placeholders. No other is searched for them."""


@dataclass(frozen=True, slots=True)
class SchemaUpdate(Update):
    """An update that may hold placeholders."""


@dataclass(frozen=True, slots=True)
class Place:
    line: int | None
    column: int | None
    excerpt: str


class BareName(str):
    """In a term's position, the local name of a stored class or property."""

    kinds: tuple[Kind, ...]
    place: Place

    def __new__(cls, text: str, kinds: tuple[Kind, ...], place: Place) -> Self:
        name = super().__new__(cls, text)
        name.kinds, name.place = kinds, place
        return name


@dataclass(frozen=True, slots=True)
class FreeName(Var):
    """A word that no `from` binds: a parameter if the request gives it a value, and else `fallback`."""

    fallback: BareName


@dataclass(frozen=True, slots=True)
class Instance(Pattern):
    """`rdf:type`, subclasses included."""


@dataclass(frozen=True, slots=True)
class Edge(Pattern):
    """A property, sub-properties included."""


@dataclass(frozen=True, slots=True)
class Stated(Pattern):
    """Stored statements only, even under inference."""


@dataclass(frozen=True, slots=True)
class Head(Pattern):
    """`name{X}`: an edge to the object, unless the predicate is a class, of which that is an instance."""

    stated: bool


@dataclass(frozen=True, slots=True)
class Extent(Pattern):
    """A name alone: its edges, unless it is a class, whose instances bind the subject only.

    Extents with one object variable are operands of one set operation, and must be of one kind.
    """

    stated: bool
    place: Place


class Relation(StrEnum):
    """What a `Related` says of its subject and object. The first three have one term in both places."""

    RESOURCE = "is a resource"
    CLASS = "is a class"
    PROPERTY = "is a property"
    SUBCLASS = "is a descendant class of"
    SUBPROPERTY = "is a descendant property of"
    CHILD_CLASS = "is a child class of"
    CHILD_PROPERTY = "is a child property of"
    BELOW = "is a descendant of"
    AT_OR_BELOW = "is, or is a descendant of"  # one end is a constant
    DOMAIN = "has the domain"
    RANGE = "has the range"
    STARTS_AT = "may start at"
    ENDS_AT = "may end at"


@dataclass(frozen=True, slots=True)
class Related(Pattern):
    """A fact about the schema. The predicate is a `Relation`."""
