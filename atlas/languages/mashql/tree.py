"""A MashQL query as values. Names follow the paper's Definition 1."""

from __future__ import annotations

from dataclasses import dataclass

from atlas.algebra.query import Var
from atlas.rdf.terms import Term


@dataclass(frozen=True, slots=True)
class ObjectFilter:
    """A test of an object's value. `test` is its JSON key, and each `not` around it flips `negated`."""

    test: str
    operands: tuple[Var | Term, ...]
    negated: bool = False


@dataclass(frozen=True, slots=True)
class QueryNode:
    """A subject or an object: one of the `identifiers`, and an instance of one of the `types`, if any."""

    variable: str | None = None
    output: bool = False
    identifiers: tuple[Term, ...] = ()
    types: tuple[Term, ...] = ()
    filter: ObjectFilter | None = None
    restrictions: tuple[Restriction, ...] = ()


@dataclass(frozen=True, slots=True)
class Restriction:
    """A property and its object.

    `property` has `identifiers`, for a union of properties, or is a variable.
    """

    modality: str | None
    property: QueryNode
    reverse: bool
    object: QueryNode


@dataclass(frozen=True, slots=True)
class MashQuery:
    """The union of the queries on each of `subjects`."""

    subjects: tuple[QueryNode, ...]
    sources: tuple[Term, ...]
    prefixes: dict[str, str]
    limit: int | None
