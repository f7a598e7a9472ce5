"""Bound parameters: values put into a query's algebra, so that no text is ever built from them.

A bound variable is the same constant everywhere, subqueries included. It is replaced in patterns,
which lets the value route them, and bound again only where something reads it by name.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import pyoxigraph

from atlas.algebra import query as q
from atlas.algebra.update import Modify, Update
from atlas.errors import BadInput
from atlas.rdf.terms import XSD, Term, blank, iri, literal

T = TypeVar("T")

_TRUE = literal("true", XSD + "boolean")


def read_term(text: str) -> Term | None:
    """The canonical form of one N-Triples term, or None if the text is anything else."""
    try:
        (statement,) = pyoxigraph.parse(f"<a:s> <a:p> {text} .".encode(), pyoxigraph.RdfFormat.N_TRIPLES)
    except (SyntaxError, ValueError):
        return None
    match term := statement.object:
        case pyoxigraph.NamedNode():
            return iri(term.value)
        case pyoxigraph.BlankNode():
            return blank(term.value)
        case pyoxigraph.Literal() if term.direction is None:
            return literal(term.value, term.datatype.value, term.language)
    return None


def map_children(value: Any, change: Callable[[Any], Any]) -> Any:
    """An algebra value, or a tuple of them, with `change` applied to each of its parts."""
    if isinstance(value, tuple):
        return tuple(map(change, value))
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(change(getattr(value, field.name)) for field in fields(value)))
    return value


def bind(request: T, values: Mapping[str, Term]) -> T:
    """The query or update with these variables bound."""
    if not values:
        return request
    binder = _Binder(values)
    bound: T = binder.visit(request)
    # A misspelt name would leave its variable free, and DELETE WHERE would then remove everything.
    for name in values.keys() - binder.seen:
        kind = "update" if isinstance(request, Update) else "query"
        raise BadInput(f"${name} is given a value, but the {kind} has no such variable")
    return bound


class _Binder:
    def __init__(self, values: Mapping[str, Term]) -> None:
        self.values = values
        self.seen: list[str] = []

    def visit(self, value: Any) -> Any:
        match value:
            case str() | None:
                return value
            case q.Var(name) if name in self.values:
                self.seen.append(name)
                return self.values[name]
            case q.Call("BOUND", (q.Var(name),)) if name in self.values:
                self.seen.append(name)
                return _TRUE
            case q.Extend(variable=name) if name in self.values:
                raise self._assigned(name)
            case q.Values():
                return self._narrowed(value)
            case q.Service(variables=names) if bound := self._among(names):
                row = tuple(self.values[name] for name in bound)
                return q.Join((q.Values(bound, (row,)), map_children(value, self.visit)))
            case q.Minus(kept, removed):
                # MINUS removes nothing unless its sides share a variable.
                return q.Minus(self._keeping(kept), self._keeping(removed))
            case q.Project(operand, names):
                return q.Project(self._extended(self.visit(operand), names), names)
            case q.Group(operand, keys, aggregates):
                for name in self._among(name for name, _ in aggregates):
                    raise self._assigned(name)
                return q.Group(self._extended(self.visit(operand), keys), keys, self.visit(aggregates))
            case q.Query(form, body):
                return replace(value, body=self._extended(self.visit(body), _read_by(form)))
            case Modify(remove, insert, where) if where is not None:
                # Templates keep their variables: a blank node written in one would be made anew.
                return replace(value, where=self._extended(self.visit(where), _read_by((remove, insert))))
        return map_children(value, self.visit)

    def _among(self, names: Iterable[str]) -> tuple[str, ...]:
        found = tuple(dict.fromkeys(name for name in names if name in self.values))
        self.seen += found
        return found

    def _extended(self, operand: q.Operator, names: Iterable[str]) -> q.Operator:
        for name in self._among(names):
            if not _gives(operand, name):
                operand = q.Extend(operand, name, self.values[name])
        return operand

    def _keeping(self, operand: q.Operator) -> q.Operator:
        before = len(self.seen)
        return self._extended(self.visit(operand), self.seen[before:])

    def _narrowed(self, table: q.Values) -> q.Values:
        if not self._among(table.variables):
            return table
        given = [self.values.get(name) for name in table.variables]
        free = [place for place, term in enumerate(given) if term is None]
        rows = tuple(
            tuple(row[place] for place in free)
            for row in table.rows
            if all(None in (term, cell) or term == cell for term, cell in zip(given, row, strict=True))
        )
        return q.Values(tuple(table.variables[place] for place in free), rows)

    @staticmethod
    def _assigned(name: str) -> BadInput:
        return BadInput(f"${name} cannot be given a value: the text assigns it with AS")


def _gives(operator: q.Operator, name: str) -> bool:
    """Whether an operator that was already visited binds the parameter."""
    while isinstance(operator, q.Slice | q.Distinct | q.OrderBy | q.Filter):
        operator = operator.operand
    if isinstance(operator, q.Group):
        return name in operator.keys
    return isinstance(operator, q.Project) and name in operator.variables


def _read_by(form: Any) -> list[str]:
    """The variables that a query's form or an update's templates take from each solution."""
    if isinstance(form, q.Select):
        return list(form.variables)
    if isinstance(form, q.Var):
        return [form.name]
    names: list[str] = []
    map_children(form, lambda part: names.extend(_read_by(part)))
    return names
