"""Shapes, and the few kinds of constraint that all of SHACL's components come down to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isinf

from atlas.algebra.query import Expression, Operator, PathExpression, Var
from atlas.rdf.terms import Term

# The columns of a shape's values and of its results, which are also the names that SHACL-SPARQL gives them.
THIS, VALUE, PATH = Var("this"), Var("value"), Var("path")


@dataclass(frozen=True, slots=True)
class Constraint:
    component: Term
    complaint: str  # the message, for a shape that has none of its own


@dataclass(frozen=True, slots=True)
class ValueTest(Constraint):
    """Each value must pass a test of VALUE."""

    test: Expression


@dataclass(frozen=True, slots=True)
class OfClass(Constraint):
    class_: Term


@dataclass(frozen=True, slots=True)
class Cardinality(Constraint):
    """There must be so many values. Only those count that are `only`, or fit `shape` and no rival."""

    least: int = 0
    most: float = float("inf")
    shape: Shape | None = None
    rivals: Sequence[Shape] = ()
    only: Term | None = None


@dataclass(frozen=True, slots=True)
class Conformance(Constraint):
    """Each value must conform to so many of some shapes."""

    shapes: Sequence[Shape]
    least: int
    most: int


@dataclass(frozen=True, slots=True)
class Comparison(Constraint):
    """The values are compared with those of another property, by `=`, `!=`, `<` or `<=`."""

    sign: str
    other: Term


@dataclass(frozen=True, slots=True)
class UniqueLanguages(Constraint):
    pass


@dataclass(frozen=True, slots=True)
class Closed(Constraint):
    allowed: Sequence[Term]


@dataclass(frozen=True, slots=True)
class QueryConstraint(Constraint):
    """Each solution of a SELECT is a violation, and so is each value for which an ASK has none."""

    body: Operator
    selected: Sequence[str] | None  # None for an ASK
    given: Mapping[str, Term]
    messages: Sequence[Term]
    node: Term | None  # the value of sh:sparql


@dataclass(slots=True, eq=False)
class Shape:
    """A node shape has no `path`. Shapes may refer to one another in a ring."""

    node: Term
    severity: Term
    messages: Sequence[Term] = ()
    path: PathExpression | None = None
    targets: Mapping[str, Sequence[Term]] = field(default_factory=dict)  # by the local name of their property
    target_queries: Sequence[Operator] = ()  # whose values of THIS are focus nodes too
    constraints: list[Constraint] = field(default_factory=list)
    properties: list[Shape] = field(default_factory=list)
    ring: frozenset[Shape] = frozenset()  # those that it refers to and that refer to it, at any distance

    def reached(self, *, only_properties: bool = False) -> set[Shape]:
        """Those that it refers to, at any distance."""
        found, waiting = set[Shape](), [self]
        while waiting:
            shape = waiting.pop()
            new = (
                set(shape.properties if only_properties else (each for each, _ in shape.references())) - found
            )
            found |= new
            waiting += new
        return found

    def refers_to(self, other: Shape) -> bool:
        return any(each is other for each, _ in self.references())

    def references(self) -> list[tuple[Shape, bool]]:
        """The shapes that it tests its values against, and whether conforming to each can only help."""
        found = [(each, True) for each in self.properties]
        for each in self.constraints:
            if isinstance(each, Conformance):
                found += [(shape, each.most >= len(each.shapes)) for shape in each.shapes]
            elif isinstance(each, Cardinality) and each.shape:
                found += [
                    (each.shape, isinf(each.most)),
                    *((rival, each.least == 0) for rival in each.rivals),
                ]
        return found
