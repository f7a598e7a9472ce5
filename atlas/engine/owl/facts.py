"""Statements held in memory as columns of ids, by their class or their property."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from atlas.engine.owl.ontology import Extension
from atlas.engine.rows import Rows
from atlas.rdf.arrays import spans
from atlas.rdf.columns import Ids, Mask, locate

# The columns of an extension. That of a class has only the first.
FIRST, SECOND = "first", "second"
_COLUMNS = {"class": [FIRST], "forward": [FIRST, SECOND]}
_RUN_RATIO = 8


class Facts:
    """It never changes.

    Each table is of a class or of a forward property. It is a few sorted runs, each several times as long as
    the next, so that adding a few facts does not copy all the others.
    """

    def __init__(self, tables: Mapping[Extension, Sequence[Rows]] | None = None) -> None:
        filled = ((each, [run for run in runs if len(run)]) for each, runs in (tables or {}).items())
        self.tables = {extension: runs for extension, runs in filled if runs}

    @classmethod
    def of(cls, parts: Iterable[tuple[Extension, Rows]]) -> Facts:
        grouped: dict[Extension, list[Rows]] = {}
        for extension, rows in parts:
            grouped.setdefault(extension, []).append(rows)
        return cls(
            {
                each: [Rows.concat(own).unique().sorted_by(_COLUMNS[each.kind])]
                for each, own in grouped.items()
            }
        )

    def __len__(self) -> int:
        return sum(len(run) for _, run in self)

    def __iter__(self) -> Iterator[tuple[Extension, Rows]]:
        return ((extension, run) for extension, runs in self.tables.items() for run in runs)

    def count(self, extension: Extension) -> int:
        return sum(
            map(len, self.tables.get(extension.turned if extension.kind == "inverse" else extension, ()))
        )

    def read(
        self, extension: Extension, firsts: Ids | None = None, seconds: Ids | None = None
    ) -> Rows | None:
        """The rows whose columns are among those of the sorted, distinct ids that are given."""
        if extension.kind == "inverse":
            rows = self.read(extension.turned, seconds, firsts)
            return None if rows is None else Rows({FIRST: rows[SECOND], SECOND: rows[FIRST]}, len(rows))
        if (runs := self.tables.get(extension)) is None:
            return None
        if firsts is not None:
            runs = [_starting(run, firsts) for run in runs]
        if seconds is not None:
            runs = [run.filter(locate(run[SECOND], seconds)[1]) for run in runs]
        return Rows.concat(runs)

    def mapped(self, change: Callable[[Ids], Ids]) -> Facts:
        return Facts.of((each, mapped(rows, change)) for each, rows in self)

    def plus(self, new: Facts) -> Facts:
        """`new` must have none of these."""
        tables = dict(self.tables)
        for extension, last in new:
            runs = list(tables.get(extension, ()))
            while runs and len(runs[-1]) < _RUN_RATIO * len(last):
                last = _merged(runs.pop(), last)
            tables[extension] = [*runs, last]
        return Facts(tables)

    def without(self, others: Facts) -> Facts:
        tables = dict(self.tables)
        for extension, other in others:
            if extension in tables:
                tables[extension] = [run.filter(~_among(run, other)) for run in tables[extension] if len(run)]
        return Facts(tables)

    def within(self, others: Facts) -> Facts:
        return self.without(self.without(others))


def mapped(rows: Rows, change: Callable[[Ids], Ids]) -> Rows:
    return Rows({name: change(column) for name, column in rows.columns.items()}, len(rows))


def _starting(rows: Rows, firsts: Ids) -> Rows:
    if len(firsts) * 16 > len(rows):
        return rows.filter(locate(rows[FIRST], firsts)[1])
    starts = rows[FIRST].searchsorted(firsts)
    return rows.take(spans(starts, rows[FIRST].searchsorted(firsts, "right") - starts))


def _places(rows: Rows, table: Rows) -> NDArray[np.intp]:
    """Where each row is in a sorted table, or belongs there. All are searched for together, by halving.

    `places_among` gives the same, but is slower where many rows tie in a table, as those of a closure do.
    """
    low = table[FIRST].searchsorted(rows[FIRST])
    if SECOND not in rows.columns:
        return low
    high = table[FIRST].searchsorted(rows[FIRST], "right")
    while (is_open := low < high).any():
        middle = (low + high) // 2
        is_later = is_open & (table[SECOND].take(middle, mode="clip") < rows[SECOND])
        low, high = np.where(is_later, middle + 1, low), np.where(is_later, high, middle)
    return low


def _merged(one: Rows, other: Rows) -> Rows:
    places = _places(other, one)
    columns = {name: np.insert(column, places, other[name]) for name, column in one.columns.items()}
    return Rows(columns, len(one) + len(other))


def _among(rows: Rows, others: Rows) -> Mask:
    """Both are sorted runs. The shorter is looked up in the longer."""
    few, many = sorted((rows, others), key=len)
    places = _places(few, many)
    found: Mask = np.all([many[name].take(places, mode="clip") == few[name] for name in few.columns], axis=0)
    if few is rows:
        return found
    among = np.zeros(len(rows), np.bool_)
    among[places[found]] = True
    return among
