"""The graphs that a request's options choose, applied to its algebra."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from atlas.algebra.query import STORED_DATASET, Dataset, Graph, Query, Template
from atlas.algebra.update import Clear, Create, Load, Modify, Operation, Transfer, Update
from atlas.errors import BadInput
from atlas.rdf.terms import Term
from atlas.server.requests.parameters import map_children

T = TypeVar("T")

# rdflib's name for the default graph, which its SPARQL store sends as though it were a named one.
RDFLIB_DEFAULT: Term = "<urn:x-rdflib:default>"


@dataclass(frozen=True, slots=True)
class GraphChoice:
    """The graphs that a request names in its options, which replace or narrow those in its text."""

    only: tuple[Term, ...] = ()  # graph=
    default: tuple[Term, ...] = ()  # default-graph-uri=, using-graph-uri=
    named: tuple[Term, ...] = ()  # named-graph-uri=, using-named-graph-uri=
    union: bool = False  # union-default-graph=

    def for_query(self, query: Query) -> Query:
        dataset = self.dataset(query.dataset)
        return query if dataset is query.dataset else replace(query, dataset=dataset)

    def for_update(self, update: Update) -> Update:
        if self == NO_CHOICE:
            return update
        if len(self.only) > 1:
            raise BadInput("an update takes one graph=, which is where it inserts")
        return replace(update, operations=tuple(map(self._for_operation, update.operations)))

    def dataset(self, written: Dataset) -> Dataset:
        if self.default == (RDFLIB_DEFAULT,) or self.only == (RDFLIB_DEFAULT,):
            return Dataset("stored", self.named or None)
        if self.default or self.named:
            return Dataset(self.default, self.named)
        if self.only:
            return Dataset(self.only, self.only)
        return replace(written, default="union") if self.union and written.default == "stored" else written

    def _for_operation(self, operation: Operation) -> Operation:
        graph = self.only[0] if self.only and self.only[0] != RDFLIB_DEFAULT else None
        if isinstance(operation, Load):
            return replace(operation, graph=operation.graph or graph)
        if isinstance(operation, Clear) and graph and operation.target == "DEFAULT":
            return replace(operation, target=graph)
        if isinstance(operation, Transfer):
            return replace(operation, source=operation.source or graph, target=operation.target or graph)
        if not isinstance(operation, Modify):
            return operation
        own_dataset = operation.dataset != STORED_DATASET
        if (self.default or self.named) and (own_dataset or operation.graph):
            raise BadInput("using-graph-uri and using-named-graph-uri cannot be combined with USING or WITH")
        dataset = operation.dataset
        if graph and not own_dataset:
            dataset = Dataset((graph,))  # as WITH does
        elif not self.only:
            dataset = self.dataset(dataset)
        return replace(operation, dataset=dataset, graph=operation.graph or graph)


NO_CHOICE = GraphChoice()


def unname_default_graph(request: T) -> T:
    """The query or update with rdflib's name for the default graph read as the default graph."""

    def visit(value: Any) -> Any:
        match value:
            case Graph(name, operand) if name == RDFLIB_DEFAULT:
                return visit(operand)
            case Template() | Load() if value.graph == RDFLIB_DEFAULT:
                return replace(value, graph=None)
            case Modify() if value.graph == RDFLIB_DEFAULT:
                return visit(replace(value, graph=None))
            case Dataset(default, named) if default == (RDFLIB_DEFAULT,):
                return Dataset("stored", named)
            case Clear(target, silent) if target == RDFLIB_DEFAULT:
                return Clear("DEFAULT", silent)
            case Create(graph) if graph == RDFLIB_DEFAULT:
                return Modify()
        return map_children(value, visit)

    result: T = visit(request)
    return result
