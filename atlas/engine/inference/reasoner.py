"""The step between parsing and running."""

from __future__ import annotations

from dataclasses import replace
from typing import overload

from atlas.algebra.query import Conjunction, Operator, Path, Query, Select, Service, Template, Values
from atlas.algebra.recent import Recent
from atlas.algebra.schema import SchemaQuery, SchemaUpdate
from atlas.algebra.update import CheckedModify, Modify, Operation, Update
from atlas.algebra.walk import nodes
from atlas.engine.inference.building import Builder
from atlas.engine.inference.expansion import Expansion
from atlas.engine.inference.names import ResolvedNames, effort, learn_names
from atlas.engine.inference.ranges import TypedProperties
from atlas.engine.inference.schema import Schema, SchemaCache
from atlas.engine.inference.vocabulary import Vocabulary
from atlas.engine.source import Source
from atlas.limits import MB
from atlas.rdf.terms import Term

# In the terms of `Budget.run`: how many rows take as long as one statement of the schema may.
_ROWS_A_STATEMENT = 10
_CACHE_SIZE = 16 * MB
_BYTES_A_NODE = 200


class Reasoner:
    """A node's expander of queries. It holds only caches, and checks each against the network before use."""

    def __init__(self) -> None:
        self._schemas = SchemaCache()
        self._vocabulary = Vocabulary()
        self._typed = TypedProperties()
        # By the identity of the query's body, which an entry holds so that no other takes its id.
        self._expanded: Recent[tuple[Operator, Operator]] = Recent(_CACHE_SIZE)
        self._expanded_for: Schema | None = None

    @overload
    async def expand(self, request: Query, source: Source, rdfs: bool) -> Query: ...

    @overload
    async def expand(self, request: Update, source: Source, rdfs: bool) -> Update: ...

    async def expand(self, request: Query | Update, source: Source, rdfs: bool) -> Query | Update:
        """Plain algebra for the schema as it is now. With nothing to do, it is `request` itself."""
        has_placeholders = isinstance(request, SchemaQuery | SchemaUpdate)
        if not rdfs and not has_placeholders:
            return request
        schema = await self._schemas.current(source)
        if isinstance(request, Update):
            operations = [
                await self._operation(operation, has_placeholders, schema, source, rdfs)
                for operation in request.operations
            ]
            return Update(tuple(operations), request.base)
        names = None
        if isinstance(request, SchemaQuery):
            typed = None if request.is_standing else self._typed
            names = await learn_names(request.body, (), self._vocabulary, schema, source, typed)
        body = await self._body(request.body, names, schema, source, rdfs)
        form = request.form
        if names and isinstance(form, Select) and _is_class_extent(form, names):
            form = Select(form.variables[:1])
        return Query(form, body, request.dataset, request.base)

    async def schema_predicates(self, source: Source) -> tuple[Term, ...]:
        """RDFS's four and their sub-properties. Expand again when `source.version_of` these changes."""
        return (await self._schemas.current(source)).predicates

    async def _body(
        self, body: Operator, names: ResolvedNames | None, schema: Schema, source: Source, rdfs: bool
    ) -> Operator:
        if schema is not self._expanded_for:
            self._expanded, self._expanded_for = Recent(_CACHE_SIZE), schema
        cache = self._expanded
        learned = (tuple(names.meanings.values()), tuple(names.kinds.items()), names.typed) if names else None
        key = id(body), rdfs, learned
        if (known := cache.get(key)) is not None:
            return known[1]

        def expanded() -> Operator:
            result = Expansion(Builder(schema, source.budget), names, rdfs).operator(body)
            cache.put(key, (body, result), _footprint(result))
            return result

        return await source.budget.run(expanded, schema.size * _ROWS_A_STATEMENT + effort(body))

    async def _operation(
        self, operation: Operation, has_placeholders: bool, schema: Schema, source: Source, rdfs: bool
    ) -> Operation:
        if not isinstance(operation, Modify):
            return operation
        where, templates = operation.where, (*operation.remove, *operation.insert)
        names = None
        if has_placeholders:
            slots = [slot for each in templates for slot in (each.subject, each.predicate, each.object)]
            slots += operation.names if isinstance(operation, CheckedModify) else ()
            names = await learn_names(where, slots, self._vocabulary, schema, source)
        expansion = Expansion(Builder(schema, source.budget), names, rdfs)

        def resolved(templates: tuple[Template, ...]) -> tuple[Template, ...]:
            if not names or not names.meanings:
                return templates
            term = expansion.resolved
            return tuple(
                Template(term(each.subject), term(each.predicate), term(each.object), each.graph)
                for each in templates
            )

        def expanded() -> Modify:
            plain = expansion.operator(where) if where else None
            result = replace(
                operation, remove=resolved(operation.remove), insert=resolved(operation.insert), where=plain
            )
            if isinstance(result, CheckedModify):
                return replace(result, names=tuple(map(expansion.resolved, result.names)))
            return result

        return await source.budget.run(
            expanded, schema.size * _ROWS_A_STATEMENT + effort(where) + len(templates)
        )


def _is_class_extent(form: Select, names: ResolvedNames) -> bool:
    """Whether the query is a class's name alone, which was compiled with a property's two columns."""
    return names.extent_kinds.get(form.variables[-1], "property") != "property"


def _footprint(operator: Operator) -> int:
    leaves = Conjunction | Values | Path | Service | str
    return sum(
        _BYTES_A_NODE + (len(repr(node)) if isinstance(node, leaves) else 0) for node in nodes(operator)
    )
