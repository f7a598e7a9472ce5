"""What validation asks of the data graph. Each question is about a whole column of nodes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from atlas.algebra.paths import can_be_empty
from atlas.algebra.query import (
    Conjunction,
    InversePath,
    Operator,
    Path,
    PathExpression,
    Pattern,
    RepeatedPath,
)
from atlas.engine.operators.demand import Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows, is_in
from atlas.rdf.columns import NO_IDS, Ids, as_ids, distinct
from atlas.rdf.terms import RDF_TYPE, Term
from atlas.shacl.graph import SUBCLASS_OF
from atlas.shacl.shapes import PATH, THIS, VALUE, Shape

# Up to so many nodes, reading their types costs less than reading the instances of a class.
_FEW_NODES = 200


def union(parts: Iterable[Ids]) -> Ids:
    filled = [part for part in parts if len(part)]
    return distinct(np.concatenate(filled)) if filled else NO_IDS


class DataGraph:
    """The default graph of an evaluation. Nodes are given and returned as sorted, distinct ids."""

    def __init__(self, run: Evaluation) -> None:
        self.run = run
        self._below: dict[Term, Ids] = {}

    def ids(self, terms: Sequence[Term]) -> Ids:
        return distinct(as_ids(map(self.run.lexicon.add, terms)))

    async def solve(
        self, operator: Operator, given: Rows, keep: Sequence[str], *, is_set: bool = True
    ) -> Rows:
        """The operator's solutions with each of the distinct `given` rows pre-bound."""
        if not len(given):
            return Rows.empty([*keep, *given.columns])
        demand = Demand(self.run.default_scope, frozenset((*keep, *given.columns)), is_set, outer=given)
        rows = demand.prune(await self.run.evaluate(operator, demand))
        if len(given.columns) == 1 and rows[(name := next(iter(given.columns)))].all():
            rows = rows.filter(is_in(rows[name], given[name]))
        else:
            rows = await self.run.join(rows, given)
        return await self.run.budget.run(rows.distinct, rows.weight) if is_set else rows

    async def values(self, path: PathExpression | None, nodes: Ids) -> Rows:
        """Columns THIS and VALUE, each pair once. With no path, each node is its own value."""
        given = Rows({THIS.name: nodes}, len(nodes))
        themselves = given.with_column(VALUE.name, nodes)
        if path is None:
            return themselves
        rows = await self.solve(Path(THIS, path, VALUE), given, [VALUE.name])
        rows = Rows({name: rows[name] for name in (THIS.name, VALUE.name)}, len(rows))
        if can_be_empty(path):  # SPARQL's sequences pass only through nodes that are in some statement
            return Rows.concat([rows.filter(rows[THIS.name] != rows[VALUE.name]), themselves])
        return rows

    async def origins(self, path: PathExpression | None, nodes: Ids) -> Ids:
        """The nodes from which the path leads to one of these."""
        if path is None or not len(nodes):
            return nodes
        return distinct((await self.values(InversePath(path), nodes))[VALUE.name])

    async def statements(self, nodes: Ids) -> Rows:
        """Columns THIS, PATH and VALUE."""
        anything = Conjunction((Pattern(THIS, PATH, VALUE),))
        return await self.solve(anything, Rows({THIS.name: nodes}, len(nodes)), [PATH.name, VALUE.name])

    async def instances(self, class_: Term, among: Ids | None = None) -> Ids:
        if among is not None and len(among) <= _FEW_NODES:
            types = await self.values(RDF_TYPE, among)
            direct = types[THIS.name][types[VALUE.name] == self.run.lexicon.add(class_)]
            if not len(types) or len(direct) == len(distinct(types[THIS.name])):
                return distinct(direct)
            return distinct(types[THIS.name][is_in(types[VALUE.name], await self._subclasses(class_))])
        found = await self.origins(RDF_TYPE, await self._subclasses(class_))
        return found if among is None else among[is_in(among, found)]

    async def targets(self, shape: Shape, among: Ids | None = None) -> Ids:
        """Its focus nodes, or those of them that are `among` some nodes."""
        parts = [self.ids(shape.targets["targetNode"])]
        parts += [await self.instances(class_, among) for class_ in shape.targets["targetClass"]]
        for name, ends in (("targetSubjectsOf", (THIS, VALUE)), ("targetObjectsOf", (VALUE, THIS))):
            for predicate in shape.targets[name]:
                linked = Conjunction((Pattern(ends[0], predicate, ends[1]),))
                if among is None:
                    parts.append((await self.run.solve(linked, [THIS.name], distinct=True))[THIS.name])
                else:
                    parts.append(
                        (await self.solve(linked, Rows({THIS.name: among}, len(among)), []))[THIS.name]
                    )
        for query in shape.target_queries:
            selected = (await self.run.solve(query, [THIS.name], distinct=True))[THIS.name]
            parts.append(selected[selected != 0])
        found = union(parts)
        return found if among is None else found[is_in(found, among)]

    async def _subclasses(self, class_: Term) -> Ids:
        if class_ not in self._below:
            self._below[class_] = await self.origins(RepeatedPath(SUBCLASS_OF, "*"), self.ids([class_]))
        return self._below[class_]
