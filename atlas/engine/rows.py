"""Solutions as columns of ids, and the few things that every operator does to them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from atlas.limits import Budget
from atlas.rdf.arrays import ascends, mix, sorting_order, spans
from atlas.rdf.columns import Ids, Mask, Positions, distinct, id_order, is_sorted, locate, run_starts

# For `Budget.run`: NumPy handles this many ids in the time of one of its rows.
IDS_A_ROW = 20
# Below this many rows, the fewest NumPy calls win.
_SMALL = 1_000
# And below this many, plain Python does.
_TINY = 200

# Which rows have partners; where each one's run of partners starts among the sorted keys; the runs'
# lengths, unless all are 1; and the order that sorts the keys, unless they came sorted.
Runs: TypeAlias = tuple[Positions, Positions, Positions | None, Positions | None]


@dataclass(frozen=True, slots=True)
class Rows:
    """A bag of solutions. A variable is unbound where its id is UNBOUND, or where it has no column.

    Columns are shared between values, so never change one in place.
    """

    columns: dict[str, Ids]
    length: int

    @classmethod
    def empty(cls, names: Iterable[str] = ()) -> Rows:
        return cls({name: np.empty(0, np.uint64) for name in names}, 0)

    @classmethod
    def concat(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        names = dict.fromkeys(name for part in parts for name in part.columns)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
        return cls(columns, sum(part.length for part in parts))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, name: str) -> Ids:
        column = self.columns.get(name)
        return np.zeros(self.length, np.uint64) if column is None else column

    @property
    def weight(self) -> int:
        """The work of a few passes over the columns, in the rows of `Budget.run`."""
        return self.length * (3 + len(self.columns)) // (5 * IDS_A_ROW)

    def take(self, places: Positions) -> Rows:
        return Rows({name: column.take(places) for name, column in self.columns.items()}, len(places))

    def filter(self, keep: Mask) -> Rows:
        return self if keep.all() else self.take(keep.nonzero()[0])

    def slice(self, start: int, stop: int | None) -> Rows:
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        return Rows(columns, len(range(self.length)[start:stop]))

    def select(self, names: Iterable[str]) -> Rows:
        """Those of the named columns that exist."""
        return Rows({name: self.columns[name] for name in names if name in self.columns}, self.length)

    def with_column(self, name: str, column: Ids) -> Rows:
        return Rows({**self.columns, name: column}, self.length)

    def sorted_by(self, names: Iterable[str]) -> Rows:
        """The rows sorted by the ids in the named columns, which is an order that every node agrees on."""
        columns = list(self.select(names).columns.values())
        if self.length < 2 or not columns or ascends(columns):
            return self
        return self.take(sorting_order(columns))

    def groups(self) -> tuple[Positions, Positions]:
        """The first row of each set of equal rows, in order, and for every row the number of its set."""
        if (starts := self._sorted_starts()) is not None:
            return starts.nonzero()[0], starts.cumsum() - 1
        leaders = self._leaders()
        leads = leaders == np.arange(self.length)
        return leads.nonzero()[0], (leads.cumsum() - 1).take(leaders)

    def ranks(self) -> Positions:
        """For each row, how many equal rows come before it."""
        _, numbers = self.groups()
        order = numbers.argsort(kind="stable")
        ranks = np.empty(self.length, np.intp)
        ranks[order] = np.arange(self.length) - numbers[order].searchsorted(numbers[order])
        return ranks

    def distinct(self) -> Rows:
        """Each row once, in the order of first appearance."""
        if self.length < 2:
            return self
        starts = self._sorted_starts()
        return self.filter(self._leaders() == np.arange(self.length) if starts is None else starts)

    def unique(self) -> Rows:
        """Each row once, in any order. One column comes out sorted, which later joins make use of."""
        if len(self.columns) != 1:
            return self.distinct()
        [(name, column)] = self.columns.items()
        each = distinct(column)
        return Rows({name: each}, len(each))

    def _sorted_starts(self) -> Mask | None:
        """Which rows differ from the one before, if that is all it takes to tell them apart."""
        columns = list(self.columns.values())
        if not columns:
            return run_starts(np.zeros(self.length, np.uint64))
        if self.length < _SMALL or not is_sorted(columns[0]):
            return None
        starts = run_starts(columns[0])
        return starts if len(columns) == 1 or starts.all() else None

    def _leaders(self) -> Positions:
        """For each row, the first that equals it."""
        columns = list(self.columns.values())
        if not columns or not self.length:
            return np.zeros(self.length, np.intp)
        if self.length < _SMALL:
            return _leaders_by_sorting(columns)
        bits = self.length.bit_length() + 1
        slots = (mix(*columns) >> np.uint64(64 - bits)).view(np.int64)
        table = np.empty(1 << bits, np.int32)
        table[slots[::-1]] = np.arange(self.length - 1, -1, -1, dtype=np.int32)  # the last write stays
        leaders = table.take(slots).astype(np.intp)
        crowded = np.logical_or.reduce([column.take(leaders) != column for column in columns]).nonzero()[0]
        if len(crowded):
            leaders[crowded] = crowded[_leaders_by_sorting([column[crowded] for column in columns])]
        return leaders


UNIT = Rows({}, 1)


def matching_pairs(left: Rows, right: Rows, on: Sequence[str], budget: Budget) -> tuple[Positions, Positions]:
    """The pairs of rows that are equal in the columns `on`, in no order. Too many are refused unmade."""
    found = few_pairs(left, right, on, budget, len(left) * len(right))
    assert found is not None
    return found


def few_pairs(
    left: Rows, right: Rows, on: Sequence[str], budget: Budget, at_most: int
) -> tuple[Positions, Positions] | None:
    """`matching_pairs`, or None if they are more than `at_most`."""
    if len(on) == 1 and left.length + right.length < _TINY:
        return _pairs_in_python(left[on[0]].tolist(), right[on[0]].tolist())
    left_keys, right_keys = _key(left, on), _key(right, on)
    swap = _better_searched(left_keys, right_keys)
    runs = _runs(right_keys, left_keys) if swap else _runs(left_keys, right_keys)
    if (total := _total(runs)) > at_most:
        return None
    budget.check_memory(total * 8 * (3 + len(left.columns | right.columns)), f"a join of {total:,} rows")
    budget.check()
    return pairs_of(runs, right, left, on)[::-1] if swap else pairs_of(runs, left, right, on)


def count_pairs(left: Rows, right: Rows, on: Sequence[str]) -> int:
    """How many `matching_pairs` there are. It is exact for one column or none, whose keys are no hashes."""
    left_keys, right_keys = _key(left, on), _key(right, on)
    swap = _better_searched(left_keys, right_keys)
    return _total(_runs(right_keys, left_keys) if swap else _runs(left_keys, right_keys))


def _total(runs: Runs) -> int:
    return len(runs[0]) if runs[2] is None else int(runs[2].sum())


def equal_runs(left: Rows, right: Rows, on: Sequence[str]) -> Runs:
    """For the rows of `left`, where their partners are in `right`."""
    return _runs(_key(left, on), _key(right, on))


def pairs_of(runs: Runs, left: Rows, right: Rows, on: Sequence[str]) -> tuple[Positions, Positions]:
    ours, theirs, counts, order = runs
    if counts is not None:
        ours, theirs = ours.repeat(counts), spans(theirs, counts)
    if order is not None:
        theirs = order.take(theirs)
    if len(on) > 1:  # the keys were hashes
        same = np.logical_and.reduce([left[name][ours] == right[name][theirs] for name in on])
        return ours[same], theirs[same]
    return ours, theirs


def paired(left: Rows, right: Rows, ours: Positions, theirs: Positions, names: Collection[str]) -> Rows:
    """The named columns of some pairs of rows. A column of both sides is taken from the left."""
    columns = {name: column.take(ours) for name, column in left.columns.items() if name in names}
    for name, column in right.columns.items():
        if name in names and name not in columns:
            columns[name] = column.take(theirs)
    return Rows(columns, len(ours))


def has_match(left: Rows, right: Rows, on: Sequence[str], budget: Budget) -> Mask:
    """Which rows of `left` equal some row of `right` in the columns `on`."""
    if len(on) == 1:
        return is_in(left[on[0]], right[on[0]])
    found = np.zeros(len(left), np.bool_)
    found[matching_pairs(left.select(on), right.select(on).distinct(), on, budget)[0]] = True
    return found


def is_in(ids: Ids, among: Ids) -> Mask:
    return ids == among[0] if len(among) == 1 else locate(ids, distinct(among))[1]


def _pairs_in_python(left: list[int], right: list[int]) -> tuple[Positions, Positions]:
    places: dict[int, list[int]] = {}
    for place, key in enumerate(right):
        places.setdefault(key, []).append(place)
    left_places, right_places = [], []
    for place, key in enumerate(left):
        for other in places.get(key, ()):
            left_places.append(place)
            right_places.append(other)
    return np.array(left_places, np.intp), np.array(right_places, np.intp)


def _leaders_by_sorting(columns: Sequence[Ids]) -> Positions:
    key = columns[0] if len(columns) == 1 else mix(*columns)
    order = key.argsort()
    starts = run_starts(*(column[order] for column in columns))
    if len(columns) > 1 and (starts != run_starts(key[order])).any():
        order = np.lexsort(columns)  # different rows share a hash
        starts = run_starts(*(column[order] for column in columns))
    leaders = np.empty(len(order), np.intp)
    leaders[order] = np.minimum.reduceat(order, starts.nonzero()[0])[starts.cumsum() - 1]
    return leaders


def _key(rows: Rows, on: Sequence[str]) -> Ids:
    if not on:
        return np.zeros(len(rows), np.uint64)
    return rows[on[0]] if len(on) == 1 else mix(*(rows[name] for name in on))


def _better_searched(these: Ids, those: Ids) -> bool:
    """Whether to search among `these`: the smaller side gets sorted, unless the larger already is."""
    if len(these) + len(those) < _SMALL:
        return False
    if len(these) > len(those):
        return is_sorted(these)
    return not is_sorted(those)


def _runs(wanted: Ids, keys: Ids) -> Runs:
    order = None if len(keys) > _SMALL and is_sorted(keys) else id_order(keys)
    if order is not None:
        keys = keys.take(order)
    if len(wanted) < max(_SMALL, len(keys) // 30):
        first = keys.searchsorted(wanted)
        return np.arange(len(wanted)), first, keys.searchsorted(wanted, "right") - first, order
    if len(wanted) == len(keys) and np.array_equal(wanted, keys) and run_starts(keys).all():
        return np.arange(len(keys)), np.arange(len(keys)), None, order  # as for two properties of one class
    starts = run_starts(keys).nonzero()[0]
    repeats = len(starts) < len(keys)
    runs, found = locate(wanted, keys.take(starts) if repeats else keys)
    places = found.nonzero()[0]
    runs = runs.take(places)
    if not repeats:
        return places, runs, None, order
    return places, starts.take(runs), np.diff(starts, append=len(keys)).take(runs), order
