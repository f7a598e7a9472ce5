"""The row operators that read the values of terms: tests, BIND, ORDER BY and aggregates.

`exact` evaluates them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from atlas.algebra.query import Aggregate, Call, Expression, Var
from atlas.algebra.walk import arguments, transform
from atlas.engine.expressions import patterns
from atlas.engine.expressions.aggregates import fold
from atlas.engine.expressions.exact import Column, Exact, NeedsThread, parsed
from atlas.engine.expressions.program import Invoke, Program
from atlas.engine.small.run import Row, RowLayout, RowOperator, SmallRun
from atlas.limits import INLINE_ROWS
from atlas.rdf.terms import XSD, is_iri, literal
from atlas.rdf.xsd.order import sort_key
from atlas.rdf.xsd.values import effective_boolean

TRUTHS = literal("false", XSD + "boolean"), literal("true", XSD + "boolean")
_CALL_WORK, _VALUE_WORK = 2, 2
# Going to a thread, and to Polars there, costs as much as this many rows.
_THREAD_WORK = 500
_MAX_PATTERNS_ON_LOOP = 16


async def values_of(run: SmallRun, ids: Sequence[int]) -> Column:
    distinct = set(ids)
    run.spend(_VALUE_WORK * len(distinct))
    texts = await run.learn(distinct)
    distinct.discard(0)
    run.spend(sum([len(texts[each]) for each in distinct]) // 2_000)
    values = {each: parsed(texts[each]) for each in distinct}
    return list(map(values.get, ids))


class RowExpression:
    """An expression with no EXISTS, evaluated once for each distinct row of its inputs."""

    def __init__(self, expression: Expression, layout: RowLayout) -> None:
        slots: dict[str, int] = {}

        def as_input(node: Expression) -> Expression:
            if isinstance(node, Call):
                return node
            slot = layout.variable(node.name) if isinstance(node, Var) else layout.constant(str(node))
            slots[str(slot)] = slot
            return Var(str(slot))

        self._program = Program.unbound(transform(expression, as_input, arguments))
        self._slots = slots
        self._calls = self._program.calls
        self._patterns = sum(
            isinstance(step, Invoke) and step.function in patterns.FUNCTIONS for step in self._program.steps
        )
        self._is_volatile = self._program.is_volatile
        # Their results can be far longer than their arguments.
        self._may_grow = bool(self._program.functions & {"*", "/", "CONCAT"})
        self.slot = None if self._calls else next(iter(slots.values()))

    async def values(self, run: SmallRun, rows: list[Row]) -> Column:
        if self.slot is not None or not rows:
            return await values_of(run, [row[self.slot or 0] for row in rows])
        slots = list(self._slots.values())
        inputs = [tuple([row[slot] for slot in slots]) for row in rows]
        cases = inputs if self._is_volatile else list(dict.fromkeys(inputs))
        run.spend(_CALL_WORK * self._calls * len(cases), len(rows))
        ids = [identifier for case in cases for identifier in case]
        read = await values_of(run, ids)
        variables = {name: read[at :: len(slots)] for at, name in enumerate(self._slots)}
        is_long = (
            self._may_grow and sum([len(run.texts.get(each, "")) for each in ids]) * self._calls > 50_000
        )
        try:
            if is_long or self._patterns > _MAX_PATTERNS_ON_LOOP:
                raise NeedsThread
            results = Exact(run.context, range(len(cases)), on_loop=True).run(self._program, variables)
        except NeedsThread:
            run.spend(_THREAD_WORK)
            work = partial(Exact(run.context, range(len(cases))).run, self._program, variables)
            results = await run.source.budget.run(work, INLINE_ROWS)
        if self._patterns:
            await run.source.budget.share_loop(_THREAD_WORK * self._patterns)
        if len(cases) == len(inputs):
            return results
        return list(map(dict(zip(cases, results, strict=True)).__getitem__, inputs))

    async def ids(self, run: SmallRun, rows: list[Row]) -> list[int]:
        if (slot := self.slot) is not None:
            return [row[slot] for row in rows]
        run.spend(_VALUE_WORK * len(rows))
        return [run.add(value.term) if value else 0 for value in await self.values(run, rows)]


def testing(test: Expression, layout: RowLayout) -> RowOperator:
    on_ids = _test_of_ids(test, layout)
    if on_ids is not None:

        async def by_id(_: SmallRun, rows: list[Row]) -> list[Row]:
            return list(filter(on_ids, rows))

        return by_id
    expression = RowExpression(test, layout)

    async def by_value(run: SmallRun, rows: list[Row]) -> list[Row]:
        values = await expression.values(run, rows)
        return [row for row, value in zip(rows, values, strict=True) if effective_boolean(value)]

    return by_value


def _test_of_ids(test: Expression, layout: RowLayout) -> Callable[[Row], bool] | None:
    negated = False
    if isinstance(test, Call) and test.function == "!" and len(test.arguments) == 1:
        negated, test = True, test.arguments[0]
    if not isinstance(test, Call) or not all(isinstance(part, Var | str) for part in test.arguments):
        return None
    slots = [
        layout.variable(each.name) if isinstance(each, Var) else layout.constant(str(each))
        for each in test.arguments
    ]
    if test.function == "BOUND" and len(slots) == 1:
        return lambda row: bool(row[slots[0]]) != negated
    has_iri = any(isinstance(part, str) and is_iri(part) for part in test.arguments)
    if len(slots) == 2 and (test.function == "SAMETERM" or (test.function in ("=", "!=") and has_iri)):
        (left, right), differ = slots, negated != (test.function == "!=")
        return lambda row: bool(row[left] and row[right]) and (row[left] == row[right]) != differ
    return None


def binding(slot: int, expression: RowExpression) -> RowOperator:
    async def bind(run: SmallRun, rows: list[Row]) -> list[Row]:
        bound = []
        for row, value in zip(rows, await expression.ids(run, rows), strict=True):
            if not value or row[slot] == value:
                bound.append(row)
            elif not row[slot]:
                bound.append(new := row.copy())
                new[slot] = value
        return bound

    return bind


def sorting(keys: Sequence[tuple[RowExpression, bool]], rank: int) -> RowOperator:
    """Each key comes with whether it descends. Rows that tie get the same number in the slot `rank`."""

    async def sort(run: SmallRun, rows: list[Row]) -> list[Row]:
        if len(rows) < 2:
            return rows
        run.spend(_CALL_WORK * len(rows) * len(keys))
        columns = [list(map(sort_key, await expression.values(run, rows))) for expression, _ in keys]
        order = list(range(len(rows)))
        for column, (_, descending) in zip(columns[::-1], keys[::-1], strict=True):
            order.sort(key=column.__getitem__, reverse=descending)
        ordered: list[Row] = []
        by_row, last, number = list(zip(*columns, strict=True)), None, 0
        for at in order:
            if by_row[at] != last:
                last, number = by_row[at], number + 1
            ordered.append(new := rows[at].copy())
            new[rank] = number
        return ordered

    return sort


def grouping(
    keys: Sequence[int],
    aggregates: Sequence[tuple[int, Aggregate, RowExpression | None]],
    visible: Sequence[int],
) -> RowOperator:
    """`visible` are the slots by which COUNT(DISTINCT *) tells rows apart."""

    async def group(run: SmallRun, rows: list[Row]) -> list[Row]:
        members: dict[tuple[int, ...], list[int]] = {} if keys else {(): []}
        for at, row in enumerate(rows):
            members.setdefault(tuple([row[slot] for slot in keys]), []).append(at)
        run.spend((len(rows) + 2 * _VALUE_WORK * len(members)) * len(aggregates))
        groups = [run.start.copy() for _ in members]
        for new, key in zip(groups, members, strict=True):
            for slot, identifier in zip(keys, key, strict=True):
                new[slot] = identifier
        for slot, aggregate, expression in aggregates:
            if expression is None:
                numbers: dict[tuple[int, ...], int] = {}
                ids = [
                    numbers.setdefault(tuple([row[at] for at in visible]), len(numbers) + 1) for row in rows
                ]
            else:
                ids = await expression.ids(run, rows)
            reads_values = aggregate.function not in ("COUNT", "SAMPLE")
            values = dict(zip(ids, await values_of(run, ids), strict=True)) if reads_values else {}
            for new, places in zip(groups, members.values(), strict=True):
                own = [ids[at] for at in places]
                if aggregate.distinct:
                    own = list(dict.fromkeys(own))
                if aggregate.function == "COUNT":
                    new[slot] = run.add(f'"{len(own) - own.count(0)}"^^<{XSD}integer>')
                elif aggregate.function == "SAMPLE":
                    new[slot] = max(own, default=0)
                elif all(own):
                    if aggregate.function == "GROUP_CONCAT":
                        run.spend(
                            sum([len(run.texts[each]) + len(aggregate.separator) for each in own]) // 200
                        )
                    result = fold(aggregate, [value for each in own if (value := values[each])])
                    new[slot] = run.add(result.term) if result else 0
        return groups

    return group
