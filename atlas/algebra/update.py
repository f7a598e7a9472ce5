"""Updates, as RUL and SPARQL Update compile to them. Operations run in order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from atlas.algebra.query import STORED_DATASET, Dataset, Operator, Template
from atlas.rdf.terms import DEFAULT_BASE, Term


@dataclass(frozen=True, slots=True)
class Modify:
    """Find all solutions of `where`, then remove, then insert. With no `where` the templates are data.

    A template with no graph means `graph`, or else the default graph; with `remove_anywhere`, such a
    removal applies to every graph that holds the statement.
    """

    remove: tuple[Template, ...] = ()
    insert: tuple[Template, ...] = ()
    where: Operator | None = None
    dataset: Dataset = STORED_DATASET
    graph: Term | None = None
    remove_anywhere: bool = False


@dataclass(frozen=True, slots=True)
class CheckedModify(Modify):
    """A `Modify` that is refused unless its `names` are declared, and it fits the domains and ranges."""

    names: tuple[Term, ...] = ()


@dataclass(frozen=True, slots=True)
class Load:
    source: Term
    graph: Term | None = None
    silent: bool = False


@dataclass(frozen=True, slots=True)
class Create:
    graph: Term
    silent: bool = False


@dataclass(frozen=True, slots=True)
class Clear:
    """CLEAR and DROP, which are one thing: a graph exists while it has statements."""

    target: Term | Literal["DEFAULT", "NAMED", "ALL"]
    silent: bool = False


@dataclass(frozen=True, slots=True)
class Transfer:
    verb: Literal["ADD", "COPY", "MOVE"]
    source: Term | None
    target: Term | None
    silent: bool = False


Operation: TypeAlias = Modify | Load | Create | Clear | Transfer


@dataclass(frozen=True, slots=True)
class Update:
    operations: tuple[Operation, ...]
    base: str = DEFAULT_BASE
