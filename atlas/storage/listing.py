"""Reading a few entries of a table as Python lists, which is several times as fast as making columns."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import lmdb

from atlas.storage.blocks import Layout, Prefix, narrow, offsets
from atlas.storage.entries import OWNER, G

_PAST_EVERY_ID = 1 << 64


class Lister:
    """It sees each statement once, if that is in any graph that the reader `sees`."""

    __slots__ = ("_cursor", "_layout", "_sees")

    def __init__(self, cursor: lmdb.Cursor[Any], layout: Layout, sees: Callable[[int], bool]) -> None:
        self._cursor = cursor
        self._layout = layout
        self._sees = sees

    def starting(
        self, prefixes: Iterable[Prefix], fields: Sequence[int], at_most: int
    ) -> tuple[list[int], list[list[int]]] | None:
        """For the statements that start with each prefix: that prefix's number, and a list for each field.

        None on meeting more than `at_most` entries.
        """
        layout, cursor, sees = self._layout, self._cursor, self._sees
        seek, value, packers = cursor.set_range, cursor.value, layout.packers
        graph = layout.slot[G]
        alike = 1 << graph | 1 << layout.slot[OWNER]
        numbers: list[int] = []
        columns: list[list[int]] = [[] for _ in fields]
        wanted = [(layout.slot[field], column) for field, column in zip(fields, columns, strict=True)]
        for number, prefix in enumerate(prefixes):
            more = seek(packers[len(prefix)](*prefix))
            while more:
                words = memoryview(value()).cast("Q")
                start, stop = narrow(words, prefix)
                if start == stop:
                    break
                if (at_most := at_most - (stop - start)) < 0:
                    return None
                length, constants = words[0], words[1]
                at = offsets(length, constants)
                if constants & alike != alike:
                    picks: Sequence[int] = self._first_seen(words, range(start, stop))
                else:
                    picks = range(start, stop) if sees(words[at[graph]]) else ()
                numbers += [number] * len(picks)
                for slot, column in wanted:
                    first = at[slot]
                    if constants >> slot & 1:
                        column += [words[first]] * len(picks)
                    elif len(picks) == stop - start:
                        column += words[first + start : first + stop].tolist()
                    else:
                        column += [words[first + pick] for pick in picks]
                more = stop == length and cursor.next()
        return numbers, columns

    def completing(self, prefix: Prefix, values: Iterable[int]) -> set[int]:
        """The values that make a statement with `prefix`, which lacks only its last field.

        Each block is opened once, however many of the values fall into it.
        """
        cursor, slot, graph = self._cursor, len(prefix), self._layout.slot[G]
        pack = self._layout.packers[slot + 1]
        found: set[int] = set()
        last = -1
        for value in sorted(values):
            if value > last:
                if not cursor.set_range(pack(*prefix, value)):
                    break
                words = memoryview(cursor.value()).cast("Q")
                start, stop = narrow(words, prefix)
                if start == stop:
                    break
                length, constants = words[0], words[1]
                at = offsets(length, constants)
                first = at[slot]
                low, high = (first, first + 1) if constants >> slot & 1 else (first + start, first + stop)
                last = words[high - 1] if stop == length else _PAST_EVERY_ID
                all_seen = constants >> graph & 1 and self._sees(words[at[graph]])
            low = bisect_left(words, value, low, high)
            if low == high:
                break
            if words[low] == value and (
                all_seen or self._first_seen(words, range(*narrow(words, (*prefix, value))))
            ):
                found.add(value)
        return found

    def _first_seen(self, words: memoryview, run: range) -> list[int]:
        """For each statement in a run, its first entry in a graph that the reader sees."""
        constants, at, graph = words[1], offsets(words[0], words[1]), self._layout.slot[G]
        varying = [at[slot] for slot in range(len(self._layout.place)) if not constants >> slot & 1]
        graphs, step = at[graph], 0 if constants >> graph & 1 else 1
        picks: list[int] = []
        for entry in run:
            if self._sees(words[graphs + entry * step]) and (
                not picks or any(words[first + entry] != words[first + picks[-1]] for first in varying)
            ):
                picks.append(entry)
        return picks
