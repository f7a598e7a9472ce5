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
from atlas.algebra.schema import SchemaQuery, SchemaUpdate
from atlas.algebra.update import Modify, Operation, Update
from atlas.algebra.walk import Node, children, transform
from atlas.errors import BadInput
from atlas.rdf.reading.checking import term_text
from atlas.rdf.reading.nesting import nests_too_deeply
from atlas.rdf.terms import XSD, Term, blank, iri, literal

Request = TypeVar("Request", q.Query, Update)

_TRUE = literal("true", XSD + "boolean")


def read_term(text: str, *, turtle: bool = False) -> Term | None:
    """The canonical form of one term in N-Triples or Turtle, or None if the text is anything else."""
    syntax = pyoxigraph.RdfFormat.TURTLE if turtle else pyoxigraph.RdfFormat.N_TRIPLES
    try:
        if nests_too_deeply(text.encode()):
            return None
        (statement,) = pyoxigraph.parse(f"<a:s> <a:p> {text} .".encode(), syntax)
    except (SyntaxError, ValueError):
        return None
    match term := statement.object:
        case pyoxigraph.NamedNode():
            return iri(term.value)
        case pyoxigraph.BlankNode():
            return blank(term.value)
        case pyoxigraph.Literal() if term.direction is None:
            return literal(term.value, term.datatype.value, term.language)
    return term_text(term)


def map_children(value: Any, change: Callable[[Any], Any]) -> Any:
    """An algebra value, or a tuple of them, with `change` applied to each of its parts."""
    if isinstance(value, tuple):
        return tuple(map(change, value))
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(change(getattr(value, field.name)) for field in fields(value)))
    return value


def bind(request: Request, values: Mapping[str, Term]) -> Request:
    """The query or update with these variables bound."""
    if not values:
        return request
    binder = _Binder(values, has_as=not isinstance(request, SchemaQuery | SchemaUpdate))
    if isinstance(request, Update):
        kind, bound = "update", replace(request, operations=tuple(map(binder.operation, request.operations)))
    else:
        kind, bound = "query", replace(request, body=binder.body(request.body, _read_by(request.form)))
    # A misspelt name would leave its variable free, and DELETE WHERE would then remove everything.
    for name in values.keys() - binder.seen:
        raise BadInput(f"${name} is given a value, but the {kind} has no such variable")
    return bound


class _Binder:
    """Walks the algebra from the leaves up, and puts each parameter's value in place of its variable."""

    def __init__(self, values: Mapping[str, Term], *, has_as: bool) -> None:
        self.values = values
        self._has_as = has_as
        self.seen: set[str] = set()
        self._own: list[str] = []
        # The parameters that each finished node would have bound. Holding the node keeps its id unique.
        self._in_scope: dict[int, tuple[Node, frozenset[str]]] = {}

    def operation(self, operation: Operation) -> Operation:
        if not isinstance(operation, Modify) or operation.where is None:
            return operation
        # Templates keep their variables: a blank node written in one would be made anew.
        read = _read_by((operation.remove, operation.insert))
        return replace(operation, where=self.body(operation.where, read))

    def body(self, operator: q.Operator, read: Iterable[str]) -> q.Operator:
        return self._extended(transform(operator, self._visit), read)

    def _visit(self, node: Node) -> Node:
        self._own = []
        bound = self._replaced(node)
        if isinstance(node, q.Operator):
            inner = () if isinstance(node, q.Project | q.Group) else children(node)
            visible = inner[:1] if isinstance(node, q.Minus) else inner
            self._in_scope[id(bound)] = bound, frozenset(self._own).union(*map(self._scope, visible))
        return bound

    def _replaced(self, node: Node) -> Node:
        """The node with the parameters bound. Its children have been visited already."""
        match node:
            case q.Var() | q.Path() | q.NestedPattern() | q.TextSearch():
                replaced: Node = self._slots(node)
                return replaced
            case q.Conjunction(patterns):
                return replace(node, patterns=self._slots(patterns))
            case q.Graph(name):
                return replace(node, name=self._slots(name))
            case q.Call("BOUND", (str(),)):
                return _TRUE
            case q.Extend(operand, name, expression) if name in self.values:
                if self._has_as:
                    raise self._assigned(name)
                # RQL has no AS. Its compiler gave a column this name in order to join on it.
                self._among([name])
                return q.Filter(operand, q.Call("SAMETERM", (expression, self.values[name])))
            case q.Values():
                return self._narrowed(node)
            case q.Service(endpoint, variables=names):
                service, given = replace(node, endpoint=self._slots(endpoint)), self._among(names)
                row = tuple(self.values[name] for name in given)
                return q.Join((q.Values(given, (row,)), service)) if given else service
            case q.Minus(kept, removed):
                # MINUS removes nothing unless its sides share a variable.
                shared = sorted(self._scope(kept) & self._scope(removed))
                return q.Minus(self._extended(kept, shared), self._extended(removed, shared))
            case q.Project(operand, names):
                return q.Project(self._extended(operand, names), names)
            case q.Group(operand, keys, aggregates):
                for name in self._among(name for name, _ in aggregates):
                    raise self._assigned(name)
                return q.Group(self._extended(operand, keys), keys, aggregates)
        return node

    def _slots(self, value: Any) -> Any:
        if isinstance(value, q.Var):
            return self.values[value.name] if self._among([value.name]) else value
        return map_children(value, self._slots)

    def _scope(self, node: Node) -> frozenset[str]:
        return self._in_scope.get(id(node), (node, frozenset()))[1]

    def _among(self, names: Iterable[str]) -> tuple[str, ...]:
        found = tuple(dict.fromkeys(name for name in names if name in self.values))
        self.seen.update(found)
        self._own += found
        return found

    def _extended(self, operand: q.Operator, names: Iterable[str]) -> q.Operator:
        for name in [name for name in self._among(names) if not _gives(operand, name)]:
            operand = q.Extend(operand, name, self.values[name])
        return operand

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
