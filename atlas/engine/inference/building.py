"""The pieces of plain algebra that expansions are made of."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from atlas.algebra.analysis import mentioned
from atlas.algebra.query import (
    Call,
    Conjunction,
    Distinct,
    Expression,
    Extend,
    Filter,
    Join,
    OneOf,
    Operator,
    Pattern,
    Project,
    Slot,
    Union,
    Values,
    Var,
)
from atlas.engine.inference.schema import Schema
from atlas.limits import Budget
from atlas.rdf.terms import Term, is_resource

_BYTES_A_ROW = 200
_ROWS_BETWEEN_CHECKS = 10_000


class Builder:
    """What one query's expansion works with."""

    def __init__(self, schema: Schema, budget: Budget) -> None:
        self.schema = schema
        self.budget = budget
        self._numbers = itertools.count(1)
        self._rows = 0

    def fresh(self) -> Var:
        return Var(f".rdfs{next(self._numbers)}")

    def table(self, slots: Sequence[Slot], rows: Iterable[Sequence[Term]]) -> Values:
        """The distinct bindings with which `slots` match one of the `rows`."""
        first = {slot: slots.index(slot) for slot in slots if isinstance(slot, Var)}
        found: dict[tuple[Term, ...], None] = {}
        for row in rows:
            self._rows += 1
            if self._rows % _ROWS_BETWEEN_CHECKS == 0:
                self.budget.check()
                self.budget.check_memory(self._rows * _BYTES_A_ROW, "the closure of the schema")
            if all(
                term == row[first[slot]] if isinstance(slot, Var) else term in terms_of(slot)
                for slot, term in zip(slots, row, strict=True)
            ):
                found[tuple(row[place] for place in first.values())] = None
        return Values(tuple(variable.name for variable in first), tuple(found))


def terms_of(slot: Term | OneOf) -> tuple[Term, ...]:
    return slot.terms if isinstance(slot, OneOf) else (slot,)


def constant(slot: Slot) -> Term | None:
    return slot if isinstance(slot, str) else None


def one_of(terms: Sequence[Term]) -> Term | OneOf:
    return terms[0] if len(terms) == 1 else OneOf(tuple(sorted(terms)))


def stored(subject: Slot, predicate: Slot, object_: Slot) -> Conjunction:
    return Conjunction((Pattern(subject, predicate, object_),))


def not_literal(variable: Var) -> Call:
    """The test that it can be a subject, which neither a literal nor a triple term can."""
    return Call("||", (Call("ISIRI", (variable,)), Call("ISBLANK", (variable,))))


def tested(operator: Operator, test: Expression) -> Operator:
    """The rows that pass a test, which runs where the data is if it can."""
    if isinstance(operator, Conjunction) and mentioned(test):
        return Conjunction(operator.patterns, (*operator.constraints, test))
    return Filter(operator, test)


def computed(operator: Operator, slot: Slot, value: Expression) -> Operator:
    """The rows in which `slot`, a new variable or a constant, has a computed value."""
    if isinstance(slot, Var):
        return Filter(Extend(operator, slot.name, value), Call("BOUND", (slot,)))
    return Filter(operator, Call("IN", (value, *terms_of(slot))))


def only_resources(operator: Operator, slot: Slot) -> Operator:
    """The rows in which `slot` is neither a literal nor a triple term."""
    if not isinstance(slot, Var):
        return operator if any(map(is_resource, terms_of(slot))) else Values((), ())
    return tested(operator, not_literal(slot))


def pointing_at(resource: Slot, predicate: Slot, subject: Slot) -> Operator:
    return only_resources(stored(subject, predicate, resource), resource)


def any_of(branches: Iterable[Operator], slots: Iterable[Slot]) -> Operator:
    """The set of the slots' bindings that some branch gives."""
    names = tuple(dict.fromkeys(slot.name for slot in slots if isinstance(slot, Var)))
    match [branch for branch in branches if not _is_empty(branch)]:
        case []:
            return Values(names, ())
        case [Conjunction() | Values() as only] if set(only.variables) == set(names):
            return only
        case [only]:
            return Distinct(Project(only, names))
        case several:
            return Distinct(Project(Union(tuple(several)), names))


def _is_empty(operator: Operator) -> bool:
    match operator:
        case Values(_, rows):
            return not rows
        case Join(operands):
            return any(map(_is_empty, operands))
    return False
