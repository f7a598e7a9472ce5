"""BRAHMS's read-only image of the data, with links, literals and schema apart.

Term texts are not in it: any node can look those up by id.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from atlas.limits import Budget
from atlas.paths.arrays import NO_EDGES, NO_NUMBERS, Edges, as_rows
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable
from atlas.paths.search.query import SCHEMA_PREDICATES, PathQuery
from atlas.paths.search.walker import Walker
from atlas.rdf.columns import Mask, as_ids

# The version of each shard that an image reflects. None is equal to no version.
Versions: TypeAlias = tuple[int | None, ...]


@dataclass(frozen=True, slots=True)
class ShardStatements:
    """All the statements whose subjects lie in some shards, by kind."""

    shards: Sequence[int]
    versions: Versions  # of all shards, once this has been applied
    links: Edges  # between instances: what paths are made of by default
    literals: Edges
    schema: Edges  # between an instance and its class, or among classes and properties

    def apply(self, layer: Layer, edges: Edges, budget: Budget) -> Layer:
        return layer.replace(as_ids(self.shards), len(self.versions).bit_length() - 1, edges, budget)


def by_kind(edges: Edges, has_literal: Mask) -> tuple[Edges, Edges, Edges]:
    """Divide statements into links, literals and schema."""
    is_schema = np.isin(edges[1], as_ids(SCHEMA_PREDICATES)) & ~has_literal
    is_link = ~is_schema & ~has_literal
    return edges.compress(is_link, 1), edges.compress(has_literal, 1), edges.compress(is_schema, 1)


@dataclass(frozen=True)
class Image:
    """All the statements in three layers, with the version that each shard was read at."""

    versions: Versions = ()
    links: Layer = Layer()  # noqa: RUF009
    literals: Layer = Layer()  # noqa: RUF009
    schema: Layer = Layer()  # noqa: RUF009

    @property
    def layers(self) -> tuple[Layer, Layer, Layer]:
        return self.links, self.literals, self.schema

    def searched_by(self, query: PathQuery) -> Layer:
        """The least part of the image that has every statement that the query may follow."""
        if not query.schema_predicates:
            return self.links
        if query.include is not None and query.include <= SCHEMA_PREDICATES.keys():
            return self.schema
        return self._links_and_schema

    @cached_property
    def _links_and_schema(self) -> Layer:
        """Both as one layer. It shares the large table of links, and counts the schema as added to that."""
        added = np.concatenate([Layer(self.links.added).edges(), self.schema.edges()], axis=1)
        return Layer(self.links.base, StatementTable.build(added), self.links.removed)

    def updated(self, reading: ShardStatements, budget: Budget) -> Image:
        return Image(
            reading.versions,
            reading.apply(self.links, reading.links, budget),
            reading.apply(self.literals, reading.literals, budget),
            reading.apply(self.schema, reading.schema, budget),
        )


def neighbourhood(
    layers: Sequence[Layer],
    resource: int | None,
    predicate: int | None,
    graphs: frozenset[int] | None,
    budget: Budget,
) -> Edges:
    """The distinct statements, as three rows, that touch a resource, or have a predicate, or both."""
    parts = [NO_EDGES]
    for layer in layers:
        if resource is None and predicate is not None:
            parts.append(layer.edges(layer.with_property(predicate)))
        elif resource is not None and (vertex := layer.vertex(resource)) is not None:
            include = None if predicate is None else frozenset({predicate})
            walker = Walker(layer, PathQuery(resource, resource, include=include), budget)
            rows = [rows for _, _, rows in walker.steps(np.array([vertex]), forward=True)]
            parts.append(layer.edges(np.concatenate([NO_NUMBERS, *rows])))
    edges = np.concatenate(parts, axis=1)
    if graphs is not None:
        edges = edges.compress(np.isin(edges[3], as_ids(graphs)), 1)
    return edges[:3, np.sort(as_rows(edges[:3]).groups()[0])]
