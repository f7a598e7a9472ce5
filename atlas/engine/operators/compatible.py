"""Joining rows by SPARQL's rule, under which an unbound variable agrees with anything."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from atlas.engine.pairs import Pairs
from atlas.engine.rows import Rows, count_pairs, has_match, matching_pairs
from atlas.limits import Budget
from atlas.rdf.columns import UNBOUND, Ids, Mask, Positions


def by_boundness(rows: Rows) -> list[tuple[Positions | None, Rows]]:
    """Split rows by which columns they bind: each part's places (None for all), and its bound columns."""
    gaps = {name: column == UNBOUND for name, column in rows.columns.items() if not column.all()}
    if not gaps:
        return [(None, rows)]
    first, numbers = Rows({name: gap.astype(np.uint64) for name, gap in gaps.items()}, len(rows)).groups()
    parts = np.split(numbers.argsort(kind="stable"), np.bincount(numbers).cumsum()[:-1])
    return [
        (places, rows.select(name for name, column in rows.columns.items() if column[row]).take(places))
        for row, places in zip(first, parts, strict=True)
    ]


def shared(left: Rows, right: Rows) -> list[str]:
    return [name for name in left.columns if name in right.columns]


def meetings(
    left: Rows, right: Rows, budget: Budget
) -> Iterator[tuple[Positions | None, Rows, Positions | None, Rows]]:
    """Each part of `left` with each part of `right`, as `by_boundness` splits their shared columns."""
    names = shared(left, right)
    right_parts = by_boundness(right.select(names))
    for left_places, left_part in by_boundness(left.select(names)):
        for right_places, right_part in right_parts:
            budget.check()
            yield left_places, left_part, right_places, right_part


def compatible_pairs(left: Rows, right: Rows, budget: Budget) -> tuple[Positions, Positions]:
    """The places of the rows that agree."""
    lefts, rights, total = [], [], 0
    for left_places, left_part, right_places, right_part in meetings(left, right, budget):
        ours, theirs = matching_pairs(left_part, right_part, shared(left_part, right_part), budget)
        lefts.append(ours if left_places is None else left_places[ours])
        rights.append(theirs if right_places is None else right_places[theirs])
        total += len(ours)
        budget.check_memory(total * 8 * (3 + len(left.columns | right.columns)), f"a join of {total:,} rows")
    if len(lefts) == 1:
        return lefts[0], rights[0]
    return np.concatenate(lefts), np.concatenate(rights)


def merged(left: Rows, right: Rows, left_places: Positions, right_places: Positions) -> Rows:
    columns = left.take(left_places).columns
    for name, column in right.columns.items():
        if name not in columns:
            columns[name] = column.take(right_places)
        elif not columns[name].all():
            columns[name] = np.maximum(columns[name], column.take(right_places))  # UNBOUND is the least id
    return Rows(columns, len(left_places))


def joined(left: Rows, right: Rows, budget: Budget, keep: Collection[str] | None = None) -> Rows:
    """The join, with only the columns in `keep` if that is given."""
    kept = (left, right) if keep is None else (left.select(keep), right.select(keep))
    if not left.columns and len(left) == 1:
        return kept[1]
    if not kept[0].columns and not kept[1].columns and len(shared(left, right)) < 2:
        met = meetings(left, right, budget)
        total = sum(count_pairs(ours, theirs, shared(ours, theirs)) for _, ours, _, theirs in met)
        return _only_counted(total, budget)
    return merged(*kept, *compatible_pairs(left, right, budget))


def left_joined(left: Rows, right: Rows, budget: Budget, keep: Collection[str] | None) -> Rows:
    """`joined`, and the rows of `left` that agree with none of `right`."""
    kept = (left, right) if keep is None else (left.select(keep), right.select(keep))
    on = shared(left, right)
    if (
        not kept[0].columns
        and not kept[1].columns
        and len(on) == 1
        and left[on[0]].all()
        and right[on[0]].all()
    ):
        pairs = Pairs(left, right, on)
        return _only_counted(pairs.total + pairs.unpaired, budget)
    return merged_or_alone(*kept, *compatible_pairs(left, right, budget))


def merged_or_alone(left: Rows, right: Rows, left_places: Positions, right_places: Positions) -> Rows:
    """`merged`, and the rows of `left` that are in no pair."""
    matched = merged(left, right, left_places, right_places)
    alone = np.ones(len(left), np.bool_)
    alone[left_places] = False
    return Rows.concat([matched, left.filter(alone)]) if alone.any() else matched


def _only_counted(total: int, budget: Budget) -> Rows:
    budget.check_memory(
        total * 8, f"a join of {total:,} rows"
    )  # for the column that the next operator may add
    return Rows({}, total)


def has_compatible(left: Rows, right: Rows, budget: Budget, through: Collection[str] | None = None) -> Mask:
    """Which rows of `left` agree with one of `right`, both binding a variable of `through` if it is given."""
    found = np.zeros(len(left), np.bool_)
    if not len(right):
        return found
    for places, left_part, _, right_part in meetings(left, right, budget):
        on: Sequence[str] = shared(left_part, right_part)
        if through is None or any(name in through for name in on):
            hits = has_match(left_part, right_part, on, budget) if on else True
            found[slice(None) if places is None else places] |= hits
    return found


def bind(rows: Rows, name: str, new: Ids) -> Rows:
    """Give each row its value for `name`, dropping those that have another already."""
    if name not in rows.columns:
        return rows.with_column(name, new)
    old = rows[name]
    return rows.with_column(name, np.maximum(old, new)).filter(
        (old == new) | (old == UNBOUND) | (new == UNBOUND)
    )
