"""Placeholders for what only the stored schema can settle. `Reasoner.expand` leaves none of them.

Each is a subtype of the plain node that it stands in for, so code that walks the algebra before
expansion, to bind a parameter or choose a dataset, need not know them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Self, TypeAlias

from atlas.algebra.query import (
    Call,
    Conjunction,
    Expression,
    Operator,
    OrderBy,
    Pattern,
    Query,
    Slice,
    SortKey,
    Var,
)
from atlas.algebra.update import Modify, Update
from atlas.algebra.walk import nodes
from atlas.rdf.terms import RDF, RDFS, XSD, Term, iri, literal

Kind: TypeAlias = Literal["class", "property"]
CLASS_OR_PROPERTY: tuple[Kind, ...] = ("class", "property")

# Placeholders among the functions of a `Call`. Each takes a value, and then the properties that it is a
# value of. The first reads an untyped literal as their declared range, if that is a number or a date.
# The second is one side of a comparison, and does the same unless the other side is text too.
AS_RANGE, COMPARED_AS_RANGE = "AS RANGE", "COMPARED AS RANGE"

_OTHER_LITERAL_TYPES = frozenset(
    {
        iri(RDFS + "Literal"),
        *(
            iri(RDF + name)
            for name in ("langString", "dirLangString", "PlainLiteral", "XMLLiteral", "HTML", "JSON")
        ),
    }
)


@dataclass(frozen=True, slots=True)
class SchemaQuery(Query):
    """A query that may hold placeholders. No other is searched for them.

    One that `is_standing` is subscribed to, so its expansion may not rely on which literals are stored now.
    """

    is_standing: bool = False
    is_select: bool = False  # whether it was written as a `select`, and not as a bare function or condition


@dataclass(frozen=True, slots=True)
class SchemaUpdate(Update):
    """An update that may hold placeholders. `names` are the classes and properties in its items and paths."""

    names: tuple[Term, ...] = ()


@dataclass(frozen=True, slots=True)
class Place:
    line: int | None
    column: int | None
    excerpt: str


class BareName(str):
    """In a term's position, the local name of a stored class or property.

    If nothing stored has the name, it means the built-in class `default`, where there is one.
    """

    kinds: tuple[Kind, ...]
    place: Place
    default: Relation | None

    def __new__(
        cls, text: str, kinds: tuple[Kind, ...], place: Place, default: Relation | None = None
    ) -> Self:
        name = super().__new__(cls, text)
        name.kinds, name.place, name.default = kinds, place, default
        return name


@dataclass(frozen=True, slots=True)
class FreeName(Var):
    """A word that no `from` binds: a parameter if the request gives it a value, and else `fallback`."""

    fallback: BareName


@dataclass(frozen=True, slots=True)
class Instance(Pattern):
    """A pattern of `rdf:type` that also matches the instances of subclasses."""


@dataclass(frozen=True, slots=True)
class Member(Pattern):
    """Like `Instance`, but the object may also be a container (`rdf:Bag`, `Seq`, `Alt`) of the subject.

    Unlike other patterns it has duplicates: a solution for each position that a member has.
    """


@dataclass(frozen=True, slots=True)
class Edge(Pattern):
    """A pattern of a property that also matches its sub-properties."""


@dataclass(frozen=True, slots=True)
class Stated(Pattern):
    """A pattern that matches only stored statements, even under inference."""


@dataclass(frozen=True, slots=True)
class Head(Pattern):
    """`name{X}`: an edge to the object, unless the predicate is a class, of which that is an instance."""

    stated: bool


@dataclass(frozen=True, slots=True)
class ContainerHead(Head):
    """`L{X}`, where L is a variable: the object is a member of the subject, which is that variable.

    The predicate is the word L. Where a stored class or property has that name, this is a `Head` of it.
    """


@dataclass(frozen=True, slots=True)
class ClassStart(Pattern):
    """`{$C}p{Y}`: the subject, where an edge of the predicate starts, stands for the class in the object.

    The properties of RDFS and OWL, and `rdf:type`, leave from the class itself, and never from its instances.
    """


@dataclass(frozen=True, slots=True)
class SchemaHead(Pattern):
    """`name{$C}`: the object is a class at which the property may end, or else at or below the class.

    The subject is the object again. With `exact`, a class gives only itself.
    """

    exact: bool = False


@dataclass(frozen=True, slots=True)
class Extent(Pattern):
    """A name alone: its edges, unless it is a class, whose instances bind the subject only.

    Extents with one object variable are operands of one set operation, and must be of one kind.
    `position` keeps one row: that member of a container, or that row of an extent in the order of terms.
    """

    stated: bool
    place: Place
    position: int | None = None


class Relation(StrEnum):
    """What a `Related` says of its subject and object. The first group are the built-in classes."""

    RESOURCE = "is a resource"
    CLASS = "is a class"
    PROPERTY = "is a property"
    TOP_CLASS = "is a class with no parent"
    LEAF_CLASS = "is a class with no child"
    TOP_PROPERTY = "is a property with no parent"
    LEAF_PROPERTY = "is a property with no child"
    DATA_PROPERTY = "is a property of data"
    LITERAL = "is a literal"
    LITERAL_TYPE = "is a literal type"
    TYPE = "is a class or a literal type"
    NAMESPACE = "is a namespace"

    CONTAINER = "is the variable of this name"  # what the word of a `ContainerHead` means by default
    SAME_CLASS = "is a class, and is"
    STANDS_FOR_CLASS = "is the class, or is no class and has the stated class"
    STANDS_FOR_TYPE = "stands for the class, or has the datatype"
    HAS_TYPE = "has the stated class or the datatype"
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
    """A fact about the schema. The predicate is a `Relation`. A built-in class has its member at both ends.

    `depth` limits how many levels a descendant may be below.
    """

    depth: int | None = None


@dataclass(frozen=True, slots=True)
class CommonAncestor(Pattern):
    """The object is a nearest common ancestor of the other two, which are both classes or both properties."""


def is_literal_type(name: object) -> bool:
    """Whether it is one of the standard datatypes, or `rdfs:Literal`."""
    return isinstance(name, str) and (name.startswith(f"<{XSD}") or name in _OTHER_LITERAL_TYPES)


def namespace_text(name: Expression) -> Call:
    """An IRI's text up to its last `#`, `/` or `:`. It is an error for any other term."""
    text = Call("REPLACE", (Call("STR", (name,)), literal("^(.*[#/:])[^#/:]*$"), literal("$1")))
    return Call("IF", (Call("ISIRI", (name,)), text, Call("COALESCE")))


def row_at(operator: Operator, columns: Sequence[str], position: int) -> Operator:
    """The row that has this position, from 0, when the columns are in SPARQL's order of terms."""
    return Slice(OrderBy(operator, tuple(SortKey(Var(name)) for name in columns)), position, 1)


def membership_property(position: int) -> Term:
    """The property that leads from a container to the member at this position, from 0."""
    return iri(f"{RDF}_{position + 1}")


def asks_for_stated(request: Query | Update) -> bool:
    """Whether it has RQL's `^`, which matches only stored statements."""
    if isinstance(request, SchemaUpdate):
        bodies = [each.where for each in request.operations if isinstance(each, Modify) and each.where]
    else:
        bodies = [request.body] if isinstance(request, SchemaQuery) else []
    leaves = (node for body in bodies for node in nodes(body) if isinstance(node, Conjunction))
    return any(
        isinstance(each, Stated) or getattr(each, "stated", False)
        for leaf in leaves
        for each in leaf.patterns
    )
