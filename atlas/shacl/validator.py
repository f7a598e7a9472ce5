"""Checking shapes, one constraint at a time for all their focus nodes together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlas.algebra.query import Call, Var
from atlas.engine.expressions import compute, holds
from atlas.engine.rows import Rows, has_match, is_in
from atlas.errors import BadDocument
from atlas.rdf.columns import NO_IDS, Ids, Mask, distinct, locate
from atlas.shacl.data import DataGraph, union
from atlas.shacl.graph import TRUE, shown
from atlas.shacl.shapes import (
    PATH,
    THIS,
    VALUE,
    Cardinality,
    Closed,
    Comparison,
    Conformance,
    Constraint,
    OfClass,
    QueryConstraint,
    Shape,
    UniqueLanguages,
    ValueTest,
)

_THIS, _VALUE = THIS.name, VALUE.name
# In the results of a property shape, the focus node of the shape that has it as a property.
_OUTER = ".outer"


@dataclass(frozen=True, slots=True)
class Failures:
    """One constraint's results.

    The rows have THIS, and may have VALUE, PATH and a query's other variables.
    """

    shape: Shape
    constraint: Constraint
    rows: Rows

    @property
    def focus(self) -> Ids:
        """The nodes that were being validated when each result came up."""
        return self.rows[_OUTER if _OUTER in self.rows.columns else _THIS]


class ShapeValidator:
    """A recursive shape holds for all the nodes that cannot be shown to break it."""

    def __init__(self, data: DataGraph) -> None:
        self._data = data
        self._run = data.run
        self._open: set[frozenset[Shape]] = set()
        self._asked: dict[Shape, Ids] = {}
        self._waiting: dict[Shape, Ids] = {}
        self._failing: dict[Shape, Ids] = {}

    async def validate(
        self, shape: Shape, focus: Ids, narrowed: Mapping[Shape, Ids] | None = None
    ) -> list[Failures]:
        """`narrowed` has the nodes to check for some of its property shapes, in place of all."""
        if not len(focus) or not (shape.constraints or shape.properties):
            return []
        values, found = await self._data.values(shape.path, focus), []
        for constraint in shape.constraints:
            self._run.budget.check()
            if len(rows := await self._check(constraint, shape, focus, values)):
                found.append(Failures(shape, constraint, rows))
        for part in shape.properties:
            nodes = focus if shape.path is None else distinct(values[_VALUE])
            failures = await self.validate(part, narrowed.get(part, nodes) if narrowed else nodes)
            for each in failures:
                # A node is reported once for each focus node that it is a value of.
                rows = each.rows.with_column(_OUTER, each.focus)
                if shape.path is not None:
                    rows = await self._run.join(
                        rows, Rows({_OUTER: values[_VALUE], ".above": values[_THIS]}, len(values))
                    )
                    rows = rows.with_column(_OUTER, rows[".above"]).select(set(rows.columns) - {".above"})
                found.append(Failures(each.shape, each.constraint, rows))
        return found

    async def _conforms(self, shape: Shape, nodes: Ids) -> Mask:
        """A node is checked only once, unless something that it rests on in a ring turns out to fail."""
        asked = self._asked.get(shape, NO_IDS)
        if len(new := nodes[~is_in(nodes, asked)]):
            self._asked[shape] = union([asked, new])
            self._postpone(shape, new)
            if (ring := shape.ring or frozenset({shape})) not in self._open:
                self._open.add(ring)
                await self._settle(ring)
                self._open.remove(ring)
        return ~is_in(nodes, self._failing.get(shape, NO_IDS))

    def _postpone(self, shape: Shape, nodes: Ids) -> None:
        if len(nodes):
            self._waiting[shape] = union([self._waiting.get(shape, NO_IDS), nodes])

    async def _settle(self, ring: frozenset[Shape]) -> None:
        """Check all that waits for a ring's shapes. What has not failed yet counts as conforming."""
        while shape := next((each for each in self._waiting if each in ring), None):
            nodes, known = self._waiting.pop(shape), self._failing.get(shape, NO_IDS)
            failing = union(each.focus for each in await self.validate(shape, nodes[~is_in(nodes, known)]))
            self._failing[shape] = union([known, failing])
            resting: dict[Shape, Ids] = {}
            for other in shape.ring & self._asked.keys() if len(failing) else ():
                doubted = await self._resting_on(other, shape, failing, resting)
                self._postpone(other, doubted[is_in(doubted, self._asked[other])])

    async def _resting_on(self, shape: Shape, other: Shape, nodes: Ids, known: dict[Shape, Ids]) -> Ids:
        """The focus nodes whose check by `shape` asks whether one of the nodes conforms to the `other`."""
        if shape not in known:
            values = [await self._resting_on(part, other, nodes, known) for part in shape.properties]
            values.append(nodes if shape.refers_to(other) else NO_IDS)
            known[shape] = await self._data.origins(shape.path, union(values))
        return known[shape]

    async def _check(self, constraint: Constraint, shape: Shape, focus: Ids, values: Rows) -> Rows:
        run, nodes = self._run, values[_VALUE]
        match constraint:
            case ValueTest(test=test):
                return values.filter(~await holds(test, values, run.context))
            case OfClass(class_=class_):
                return values.filter(~is_in(nodes, await self._data.instances(class_, distinct(nodes))))
            case Conformance(shapes=shapes):
                count = np.zeros(len(values), np.intp)
                for each in shapes:
                    count += await self._conforms(each, nodes)
                return values.filter((count < constraint.least) | (count > constraint.most))
            case Cardinality():
                return await self._miscounted(constraint, focus, values)
            case Comparison():
                return await self._compared(constraint, focus, values)
            case UniqueLanguages():
                tagged = values.filter(await holds(Call("HASLANG", (VALUE,)), values, run.context))
                languages = tagged.with_column(
                    _VALUE, await compute(Call("LANG", (VALUE,)), tagged, run.context)
                )
                return (
                    languages.filter(languages.ranks() == 1).select([_THIS]) if len(languages) else languages
                )
            case Closed(allowed=allowed):
                found = await self._data.statements(distinct(nodes))
                found = found.filter(~is_in(found[PATH.name], self._data.ids(allowed)))
                strays = Rows(
                    {".node": found[_THIS], **found.select([PATH.name, _VALUE]).columns}, len(found)
                )
                return await run.join(
                    Rows({_THIS: values[_THIS], ".node": nodes}, len(values)),
                    strays,
                    [_THIS, PATH.name, _VALUE],
                )
        assert isinstance(constraint, QueryConstraint)
        return await self._queried(constraint, shape, focus, values)

    async def _miscounted(self, constraint: Cardinality, focus: Ids, values: Rows) -> Rows:
        if constraint.only:
            values = values.filter(values[_VALUE] == self._run.lexicon.add(constraint.only))
        if constraint.shape:
            values = values.filter(await self._conforms(constraint.shape, values[_VALUE]))
        for rival in constraint.rivals:
            values = values.filter(~await self._conforms(rival, values[_VALUE]))
        counts = np.bincount(locate(values[_THIS], focus)[0], minlength=len(focus))
        return Rows({_THIS: focus}, len(focus)).filter(
            (counts < constraint.least) | (counts > constraint.most)
        )

    async def _compared(self, constraint: Comparison, focus: Ids, values: Rows) -> Rows:
        run, others = self._run, await self._data.values(constraint.other, focus)
        if constraint.sign in ("<", "<="):
            pairs = await run.join(
                values, Rows({_THIS: others[_THIS], ".bound": others[_VALUE]}, len(others))
            )
            passing = await holds(Call(constraint.sign, (VALUE, Var(".bound"))), pairs, run.context)
            return pairs.filter(~passing).select([_THIS, _VALUE])
        shared = has_match(values, others, [_THIS, _VALUE], run.budget)
        if constraint.sign == "!=":
            return values.filter(shared)
        return Rows.concat(
            [values.filter(~shared), others.filter(~has_match(others, values, [_THIS, _VALUE], run.budget))]
        )

    async def _queried(self, constraint: QueryConstraint, shape: Shape, focus: Ids, values: Rows) -> Rows:
        given = values if constraint.selected is None else Rows({_THIS: focus}, len(focus))
        for name, term in constraint.given.items():
            given = given.with_column(name, self._data.ids([term]).repeat(len(given)))
        if constraint.selected is None:
            passing = await self._data.solve(constraint.body, given, ())
            return given.filter(~has_match(given, passing, [_THIS, _VALUE], self._run.budget))
        rows = await self._data.solve(constraint.body, given, constraint.selected, is_set=False)
        if (rows["failure"] == self._data.ids([TRUE])[0]).any():
            raise BadDocument(f"a SPARQL constraint of {shown(shape.node)} has reported a failure")
        if shape.path is None:
            rows = rows.with_column(_VALUE, np.where(rows[_VALUE] == 0, rows[_THIS], rows[_VALUE]))
        return rows
