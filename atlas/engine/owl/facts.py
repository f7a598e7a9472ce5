"""Statements held in memory as columns of ids, by their class or their property."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from atlas.engine.owl.ontology import Extension
from atlas.engine.rows import Rows
from atlas.rdf.arrays import spans
from atlas.rdf.columns import Ids, Mask, locate

# The columns of an extension. That of a class has only the first.
FIRST, SECOND = "first", "second"
_COLUMNS = {"class": [FIRST], "forward": [FIRST, SECOND]}


class Facts:
    """It never changes.

    Each table is of a class or of a forward property, and is sorted.
    """

    def __init__(self, tables: Mapping[Extension, Rows] | None = None) -> None:
        self.tables = {extension: rows for extension, rows in (tables or {}).items() if len(rows)}

    @classmethod
    def of(cls, parts: Iterable[tuple[Extension, Rows]]) -> Facts:
        grouped: dict[Extension, list[Rows]] = {}
        for extension, rows in parts:
            grouped.setdefault(extension, []).append(rows)
        return cls(
            {each: Rows.concat(own).unique().sorted_by(_COLUMNS[each.kind]) for each, own in grouped.items()}
        )

    def __len__(self) -> int:
        return sum(map(len, self.tables.values()))

    def __iter__(self) -> Iterator[tuple[Extension, Rows]]:
        return iter(self.tables.items())

    def read(self, extension: Extension, firsts: Ids | None, seconds: Ids | None) -> Rows | None:
        """The rows whose columns are among those of the sorted, distinct ids that are given."""
        if extension.kind == "inverse":
            rows = self.read(extension.turned, seconds, firsts)
            return None if rows is None else Rows({FIRST: rows[SECOND], SECOND: rows[FIRST]}, len(rows))
        if (rows := self.tables.get(extension)) is None:
            return None
        if firsts is not None:
            rows = _starting(rows, firsts)
        return rows if seconds is None else rows.filter(locate(rows[SECOND], seconds)[1])

    def mapped(self, change: Callable[[Ids], Ids]) -> Facts:
        return Facts.of((each, mapped(rows, change)) for each, rows in self)

    def plus(self, new: Facts) -> Facts:
        """`new` must have none of these."""
        tables = dict(self.tables)
        for extension, rows in new:
            if (old := tables.get(extension)) is not None:
                places = _places(rows, old)
                columns = {
                    name: np.insert(column, places, rows[name]) for name, column in old.columns.items()
                }
                rows = Rows(columns, len(old) + len(rows))
            tables[extension] = rows
        return Facts(tables)

    def without(self, others: Facts) -> Facts:
        return Facts(
            {
                each: rows.filter(~_among(rows, others.tables[each])) if each in others.tables else rows
                for each, rows in self
            }
        )

    def within(self, others: Facts) -> Facts:
        shared = ((each, rows) for each, rows in self if each in others.tables)
        return Facts({each: rows.filter(_among(rows, others.tables[each])) for each, rows in shared})


def mapped(rows: Rows, change: Callable[[Ids], Ids]) -> Rows:
    return Rows({name: change(column) for name, column in rows.columns.items()}, len(rows))


def _starting(rows: Rows, firsts: Ids) -> Rows:
    if len(firsts) * 16 > len(rows):
        return rows.filter(locate(rows[FIRST], firsts)[1])
    starts = rows[FIRST].searchsorted(firsts)
    return rows.take(spans(starts, rows[FIRST].searchsorted(firsts, "right") - starts))


def _places(rows: Rows, table: Rows) -> NDArray[np.intp]:
    """Where each row is in a sorted table, or belongs there. All are searched for together, by halving."""
    low = table[FIRST].searchsorted(rows[FIRST])
    if SECOND not in rows.columns:
        return low
    high = table[FIRST].searchsorted(rows[FIRST], "right")
    while (is_open := low < high).any():
        middle = (low + high) // 2
        is_later = is_open & (table[SECOND].take(middle, mode="clip") < rows[SECOND])
        low, high = np.where(is_later, middle + 1, low), np.where(is_later, high, middle)
    return low


def _among(rows: Rows, table: Rows) -> Mask:
    places = _places(rows, table)
    found: Mask = np.all(
        [table[name].take(places, mode="clip") == rows[name] for name in rows.columns], axis=0
    )
    return found
