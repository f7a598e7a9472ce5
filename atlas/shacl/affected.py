"""The nodes whose conformance a commit could have changed.

A path that a commit made or broke has a first changed statement, and all before that one are still stored. So
it is enough to walk back from the changes in the new data.
"""

from __future__ import annotations

from typing import cast

from atlas.algebra import query as q
from atlas.algebra.paths import can_be_empty
from atlas.algebra.walk import nodes
from atlas.engine.rows import Rows, is_in
from atlas.rdf.columns import NO_IDS, Ids
from atlas.rdf.terms import RDF_TYPE, Term, term_id
from atlas.shacl.data import DataGraph, union
from atlas.shacl.graph import SUBCLASS_OF
from atlas.shacl.shapes import THIS, Closed, Comparison, OfClass, QueryConstraint, Shape


class _EveryNode(Exception):
    """The change could matter to any node."""


class Affected:
    """`changes` has columns s, p and o for the statements that were inserted or removed."""

    def __init__(self, data: DataGraph, changes: Rows) -> None:
        self._data = data
        self._changes = changes
        self._predicates = set(changes["p"].tolist())
        self._known: dict[Shape, Ids] = {}

    async def focus(self, shape: Shape) -> tuple[Ids, dict[Shape, Ids]]:
        """The shape's focus nodes that must be checked again, among them any new ones.

        Some of its property shapes need only a part of those, which is given too.
        """
        try:
            for query in shape.target_queries:
                await self._queried(query, None)
            parts = [self._ends(each, "s") for each in shape.targets["targetSubjectsOf"]]
            parts += [self._ends(each, "o") for each in shape.targets["targetObjectsOf"]]
            new = union([*parts, self._retyped() if shape.targets["targetClass"] else NO_IDS])
            candidates = union([new, await self._dirty(shape)])
        except _EveryNode:
            self._known = {}
            return await self._data.targets(shape), {}
        focus = await self._data.targets(shape, candidates) if len(candidates) else NO_IDS
        return focus, {
            part: focus[is_in(focus, union([new, await self._dirty(part)]))]
            for part in (shape.properties if shape.path is None and len(focus) else ())
        }

    async def _dirty(self, shape: Shape) -> Ids:
        if shape not in self._known:
            ring = shape.ring or frozenset({shape})
            self._known |= dict.fromkeys(ring, NO_IDS)
            waiting = {each: await self._dirty_once(each) for each in ring}
            while waiting:
                found = waiting.pop(each := next(iter(waiting)))
                found = found[~is_in(found, self._known[each])]
                self._known[each] = union([self._known[each], found])
                for user in (user for user in shape.ring if len(found) and user.refers_to(each)):
                    earlier = await self._data.origins(user.path, found)
                    waiting[user] = union([waiting.get(user, NO_IDS), earlier])
        return self._known[shape]

    async def _dirty_once(self, shape: Shape) -> Ids:
        own = [NO_IDS if shape.path is None else await self._crossing(shape.path)]
        values = [await self._dirty(other) for other, _ in shape.references()]
        for constraint in shape.constraints:
            match constraint:
                case OfClass():
                    values.append(self._retyped())
                case Closed():
                    values.append(self._changes["s"])
                case Comparison(other=other):
                    own.append(self._ends(other, "s"))
                case QueryConstraint():
                    own.append(await self._queried(constraint.body, THIS))
        return union([*own, await self._data.origins(shape.path, union(values))])

    async def _crossing(self, path: q.PathExpression, *, is_inverse: bool = False) -> Ids:
        """The nodes from which the path leads, or led, over a changed statement."""

        def directed(part: q.PathExpression) -> q.PathExpression:
            return q.InversePath(part) if is_inverse else part

        match path:
            case str():
                return self._ends(path, "o" if is_inverse else "s")
            case q.InversePath(inner):
                return await self._crossing(inner, is_inverse=not is_inverse)
            case q.AlternativePath(choices):
                return union([await self._crossing(each, is_inverse=is_inverse) for each in choices])
            case q.SequencePath(steps):
                found = NO_IDS
                for step in steps if is_inverse else reversed(steps):
                    earlier = await self._data.origins(directed(step), found)
                    found = union([earlier, await self._crossing(step, is_inverse=is_inverse)])
                # In SPARQL, such a sequence leads from a node to itself only while a statement has that node.
                return union([found, self._changes["s"], self._changes["o"]]) if can_be_empty(path) else found
            case q.RepeatedPath(inner, times):
                found = await self._crossing(inner, is_inverse=is_inverse)
                return (
                    found
                    if times == "?"
                    else await self._data.origins(q.RepeatedPath(directed(inner), "*"), found)
                )
        raise _EveryNode

    async def _queried(self, body: q.Operator, focus: q.Var | None) -> Ids:
        """A changed statement matters only to the node at its end, if the pre-bound `focus` is there."""
        parts = []
        for node in nodes(body):
            if isinstance(node, q.Graph | q.NestedPattern | q.TextSearch):
                raise _EveryNode
            links: list[tuple[object, object, object]] = []
            if isinstance(node, q.Conjunction):
                links += [pattern.slots for pattern in node.patterns]
            elif isinstance(node, q.Path):
                links.append((node.subject, node.path, node.object))
            for subject, link, object_ in links:
                is_inverse = subject != focus
                if isinstance(link, q.Var):
                    found = self._changes["o" if is_inverse else "s"]
                else:
                    found = await self._crossing(cast(q.PathExpression, link), is_inverse=is_inverse)
                # A path of no steps joins every node of the graph to itself, and any statement can add a
                # node.
                if focus not in (subject, object_) and (
                    len(found)
                    or (
                        isinstance(node, q.Path) and isinstance(subject, q.Var) and isinstance(object_, q.Var)
                    )
                ):
                    raise _EveryNode
                parts.append(found)
        return union(parts)

    def _retyped(self) -> Ids:
        if term_id(SUBCLASS_OF) in self._predicates:
            raise _EveryNode
        return self._ends(RDF_TYPE, "s")

    def _ends(self, predicate: Term, end: str) -> Ids:
        identifier = term_id(predicate)
        return (
            self._changes[end][self._changes["p"] == identifier] if identifier in self._predicates else NO_IDS
        )
