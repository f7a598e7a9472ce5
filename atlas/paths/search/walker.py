"""Moving through a layer as a query allows, and measuring distances on the way."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from copy import copy
from typing import TypeAlias

import numpy as np

from atlas.limits import Budget
from atlas.paths.arrays import BLOCK, Distances, Numbers, blocks
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable
from atlas.paths.search.query import FAR, SCHEMA_PREDICATES, PathQuery
from atlas.rdf.columns import Mask, as_ids, locate

# The vertex that each step leaves, the vertex that it reaches, and its statement's row.
Steps: TypeAlias = tuple[Numbers, Numbers, Numbers]


class Walker:
    """Lists the steps from vertices that a query's direction, predicates and graphs allow."""

    def __init__(self, layer: Layer, query: PathQuery, budget: Budget) -> None:
        self.layer = layer
        self.budget = budget
        self._directed = query.directed
        self._base = _LinkFilter(layer.base, query, layer.alive)
        self._added = _LinkFilter(layer.added, query, None)

    def breadth(self, vertices: Numbers) -> int:
        """About how many steps leave the vertices."""
        base = self.layer.base
        return len(vertices) + int(base.degrees(vertices[vertices < len(base.nodes)]).sum())

    def steps(self, vertices: Numbers, forward: bool) -> Iterator[Steps]:
        """Every step from the sorted vertices, in blocks; against the path's direction unless `forward`."""
        base, added, numbers = self.layer.base, self.layer.added, self.layer.added_vertices
        in_base = vertices[vertices < len(base.nodes)]
        in_added = np.isin(numbers, vertices).nonzero()[0] if len(added) else numbers
        directions = (forward,) if self._directed else (True, False)
        for block in blocks(base.degrees(in_base), 4 * BLOCK):
            self.budget.check()
            for outgoing in directions:
                yield self._base.apply(base.around(in_base[block], outgoing))
        for outgoing in directions if len(in_added) else ():
            tails, heads, rows = self._added.apply(added.around(in_added, outgoing))
            yield numbers[tails], numbers[heads], rows + len(base)


class _LinkFilter:
    """Tells which rows of one table a query may follow."""

    def __init__(self, table: StatementTable, query: PathQuery, alive: Mask | None) -> None:
        properties = ~np.isin(table.properties, as_ids(query.exclude))
        if query.include is not None:
            properties &= np.isin(table.properties, as_ids(query.include))
        tests = [(table.p, properties)]
        if query.graphs is not None:
            tests.append((table.g, np.isin(table.graphs, as_ids(query.graphs))))
        self._tests = [(column, allowed) for column, allowed in tests if not allowed.all()]
        self._alive = alive
        self._table = table
        # The nodes that a step may touch; and in the schema, those that a step by any predicate may.
        self._open: Mask | None = None
        self._in_schema: Mask | None = None
        ends = {query.start, query.end}
        if query.layer == "instances":
            self._open = ~_marked(table, query.schema_resources - ends)
        elif query.stays_in_schema:
            self._open = _marked(table, query.schema_resources | ends)
            self._in_schema = _marked(table, query.schema_resources)
        self._is_schema_predicate = np.isin(table.properties, as_ids(SCHEMA_PREDICATES))

    def apply(self, steps: Steps) -> Steps:
        tails, heads, rows = steps
        masks = [allowed[column[rows]] for column, allowed in self._tests]
        if self._alive is not None:
            masks.append(self._alive[rows])
        if self._open is not None:
            masks.append(self._open[tails] & self._open[heads])
        if self._in_schema is not None:
            by_predicate = self._is_schema_predicate[self._table.p[rows]]
            masks.append(by_predicate | (self._in_schema[tails] & self._in_schema[heads]))
        if not masks:
            return steps
        keep = np.logical_and.reduce(masks)
        return tails[keep], heads[keep], rows[keep]


def _marked(table: StatementTable, resources: Collection[int]) -> Mask:
    places, found = locate(as_ids(resources), table.nodes)
    marked = np.zeros(len(table.nodes), np.bool_)
    marked[places[found]] = True
    return marked


class Ball:
    """A breadth-first search. `distances` are exact up to `radius`, and FAR where nothing is known.

    Set some distances before growing it; they need not be equal. It never passes through `wall`.
    """

    def __init__(self, walker: Walker, forward: bool, wall: int | None = None) -> None:
        self.distances: Distances = np.full(walker.layer.vertex_count, FAR, np.uint8)
        self.radius = 0
        self._walker = walker
        self._forward = forward
        self._wall = wall

    def frontier(self) -> Numbers:
        vertices: Numbers = (self.distances == self.radius).nonzero()[0]
        return vertices if self._wall is None else vertices.compress(vertices != self._wall)

    def grow(self, frontier: Numbers) -> None:
        self.radius += 1
        for _, heads, _ in self._walker.steps(frontier, self._forward) if len(frontier) else ():
            self.distances[heads[self.distances[heads] > self.radius]] = self.radius

    def fill(self, radius: int) -> Distances:
        while self.radius < radius:
            self.grow(self.frontier())
        return self.distances

    def towards(self, other: Ball, length: int) -> Distances:
        """Exact distances for the vertices on walks of `length` or less to the centre of `other`.

        The two radii must add up to `length` or more. Only those vertices are expanded, which is why
        a search never has to go the whole way round either end.
        """
        ball = copy(self)
        ball.distances = self.distances.copy()
        while ball.radius < length:
            frontier = ball.frontier()
            ball.grow(frontier[other.distances[frontier] <= length - ball.radius])
        return ball.distances
