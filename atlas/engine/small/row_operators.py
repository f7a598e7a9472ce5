"""The row operators that combine others. A `tag` is a spare slot that says which row a result came from."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from atlas.engine.small.run import Outgrown, Row, RowOperator, SmallRun


def in_turn(row_ops: Sequence[RowOperator]) -> RowOperator:
    if len(row_ops) == 1:
        return row_ops[0]

    async def each(run: SmallRun, rows: list[Row]) -> list[Row]:
        for row_op in row_ops:
            if not rows:
                break
            rows = await row_op(run, rows)
        return rows

    return each


def then(first: RowOperator, second: RowOperator) -> RowOperator:
    """As `in_turn`, but the second also runs on no rows."""

    async def both(run: SmallRun, rows: list[Row]) -> list[Row]:
        return await second(run, await first(run, rows))

    return both


def union(row_ops: Sequence[RowOperator]) -> RowOperator:
    async def every(run: SmallRun, rows: list[Row]) -> list[Row]:
        found = [row for row_op in row_ops for row in await row_op(run, rows)]
        run.spend(0, len(found))
        return found

    return every


def _tagged(rows: list[Row], tag: int) -> list[Row]:
    tagged = list(map(list.copy, rows))
    for number, row in enumerate(tagged):
        row[tag] = number
    return tagged


def tagging(tag: int) -> RowOperator:
    async def number(_: SmallRun, rows: list[Row]) -> list[Row]:
        return _tagged(rows, tag)

    return number


def optional(row_op: RowOperator, tag: int) -> RowOperator:
    async def extend(run: SmallRun, rows: list[Row]) -> list[Row]:
        if len(rows) == 1:
            return await row_op(run, rows) or rows
        found = await row_op(run, _tagged(rows, tag))
        matched = {row[tag] for row in found}
        found = found + [row for number, row in enumerate(rows) if number not in matched]
        run.spend(0, len(found))
        return found

    return extend


def existing(row_op: RowOperator, tag: int, wanted: bool) -> RowOperator:
    """Keeps the rows for which it is `wanted` that the row operator has a solution."""

    async def test(run: SmallRun, rows: list[Row]) -> list[Row]:
        matched = {row[tag] for row in await row_op(run, _tagged(rows, tag))}
        return [row for number, row in enumerate(rows) if (number in matched) == wanted]

    return test


def marking(row_op: RowOperator, tag: int, slot: int, truths: Sequence[int]) -> RowOperator:
    """Puts in `slot` whether the row operator has a solution. `truths` are the slots of false and true."""

    async def mark(run: SmallRun, rows: list[Row]) -> list[Row]:
        matched = {row[tag] for row in await row_op(run, _tagged(rows, tag))} if rows else set()
        marked = list(map(list.copy, rows))
        for number, row in enumerate(marked):
            row[slot] = row[truths[number in matched]]
        return marked

    return mark


def _compatible(run: SmallRun, rows: list[Row], others: list[Row], slots: Sequence[int]) -> list[list[Row]]:
    """For each row, the others that agree with it in the slots that both bind."""
    shared = [slot for slot in slots if any(row[slot] for row in rows)]
    on = [slot for slot in shared if all(row[slot] for row in rows) and all(row[slot] for row in others)]
    loose = [slot for slot in shared if slot not in on]
    by_key: dict[tuple[int, ...], list[Row]] = {}
    for other in others:
        by_key.setdefault(tuple([other[slot] for slot in on]), []).append(other)
    partners = [by_key.get(tuple([row[slot] for slot in on]), []) for row in rows]
    run.spend(len(rows) + len(others) + sum(map(len, partners)) * (1 + len(loose)))
    if not loose:
        return partners
    return [
        [other for other in own if all(row[at] == other[at] or not row[at] or not other[at] for at in loose)]
        for row, own in zip(rows, partners, strict=True)
    ]


def apart(row_op: RowOperator, slots: Sequence[int]) -> RowOperator:
    """Runs the row operator by itself, unaware of the rows given, and then joins its `slots` with those."""

    async def join(run: SmallRun, rows: list[Row]) -> list[Row]:
        partners = _compatible(run, rows, await row_op(run, [run.start]), slots)
        run.spend(0, sum(map(len, partners)))
        joined = []
        for row, own in zip(rows, partners, strict=True):
            for other in own:
                joined.append(new := row.copy())
                for slot in slots:
                    new[slot] = new[slot] or other[slot]
        return joined

    return join


def minus(row_op: RowOperator, slots: Sequence[int]) -> RowOperator:
    async def remove(run: SmallRun, rows: list[Row]) -> list[Row]:
        partners = _compatible(run, rows, await row_op(run, [run.start]), slots)
        return [
            row
            for row, own in zip(rows, partners, strict=True)
            if not any(row[slot] and other[slot] for other in own for slot in slots)
        ]

    return remove


def table(slots: Sequence[int], cells: Sequence[Sequence[int | None]]) -> RowOperator:
    """VALUES, to be run `apart`. Each cell is the slot of a constant."""

    async def rows(run: SmallRun, _: list[Row]) -> list[Row]:
        made = [run.start.copy() for _ in cells]
        for new, own in zip(made, cells, strict=True):
            for slot, cell in zip(slots, own, strict=True):
                new[slot] = 0 if cell is None else new[cell]
        return made

    return rows


def clearing(slots: Sequence[int]) -> RowOperator:
    async def clear(_: SmallRun, rows: list[Row]) -> list[Row]:
        cleared = list(map(list.copy, rows))
        for row in cleared:
            for slot in slots:
                row[slot] = 0
        return cleared

    return clear


def distinct(slots: Sequence[int]) -> RowOperator:
    async def once(_: SmallRun, rows: list[Row]) -> list[Row]:
        first: dict[tuple[int, ...], Row] = {}
        for row in rows:
            first.setdefault(tuple([row[slot] for slot in slots]), row)
        return list(first.values())

    return once


def window(start: int, stop: int | None, rank: int) -> RowOperator:
    """OFFSET and LIMIT. A cut between tied rows is left to the columns, whose pages agree on an order."""

    async def cut(_: SmallRun, rows: list[Row]) -> list[Row]:
        if any(at and at < len(rows) and rows[at - 1][rank] == rows[at][rank] for at in (start, stop)):
            raise Outgrown
        return rows[start:stop]

    return cut


def repeating(step: RowOperator, ends: tuple[int, int], start: int, end: int, times: str) -> RowOperator:
    """A repeated path from the bound slot `start`. `step` leads from the first of `ends` to the second."""
    source, target = ends

    async def follow(run: SmallRun, rows: list[Row]) -> list[Row]:
        origins = {row[start] for row in rows}
        neighbours: dict[int, set[int]] = {}
        frontier = origins
        while frontier:
            run.spend(0, len(frontier))
            seeds = [run.start.copy() for _ in frontier]
            for seed, node in zip(seeds, frontier, strict=True):
                seed[source], neighbours[node] = node, set()
            steps = await step(run, seeds)
            for row in steps:
                neighbours[row[source]].add(row[target])
            frontier = set() if times == "?" else {row[target] for row in steps}.difference(neighbours)
        reached = {origin: _reached(origin, neighbours, times, run.spend) for origin in origins}
        joined = []
        for row in rows:
            own = reached[row[start]]
            for node in own & {row[end]} if row[end] else own:
                joined.append(new := row.copy())
                new[end] = node
            run.spend(len(own) // 4)
        run.spend(0, len(joined))
        return joined

    return follow


def _reached(
    origin: int, neighbours: dict[int, set[int]], times: str, spend: Callable[[int], None]
) -> set[int]:
    found = set(neighbours[origin])
    waiting = [] if times == "?" else list(found)
    while waiting:
        spend(1)
        new = neighbours[waiting.pop()] - found
        found |= new
        waiting += new
    return found if times == "+" else found | {origin}
