"""Reading a few claims of a table as Python lists, which is several times as fast as making columns."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence

from atlas.errors import Damaged
from atlas.storage.blocks import PAST, Prefix, narrow, offsets
from atlas.storage.entries import OWNER, G
from atlas.storage.sources import SegmentSource
from atlas.storage.table import Table

_PAST_EVERY_ID = 1 << 64


class Lister:
    """It sees each statement once, if that is in any graph that the reader `sees`."""

    __slots__ = ("_layout", "_sees", "_table")

    def __init__(self, table: Table, sees: Callable[[int], bool]) -> None:
        self._table = table
        self._layout = table.layout
        self._sees = sees

    def starting(
        self, prefixes: Iterable[Prefix], fields: Sequence[int], at_most: int
    ) -> tuple[list[int], list[list[int]]] | None:
        """For the statements that start with each prefix: that prefix's number, and a list for each field.

        None on meeting more than `at_most` claims.
        """
        layout, runs, sees = self._layout, self._table.runs, self._sees
        graph = layout.slot[G]
        alike = 1 << graph | 1 << layout.slot[OWNER]
        numbers: list[int] = []
        columns: list[list[int]] = [[] for _ in fields]
        wanted = [(layout.slot[field], column) for field, column in zip(fields, columns, strict=True)]
        for number, prefix in enumerate(prefixes):
            for words, start, stop in runs(prefix, prefix):
                if (at_most := at_most - (stop - start)) < 0:
                    return None
                constants = words[1]
                at = offsets(words[0], constants)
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
        return numbers, columns

    def completing(self, prefix: Prefix, values: Iterable[int]) -> set[int]:
        """The values that make a statement with `prefix`, which lacks only its last field."""
        table, ordered = self._table, sorted(values)
        on_disk, in_memory = table.sources(prefix, prefix)
        is_alone = len(on_disk) == 1 and not in_memory
        found: set[int] = set()
        # The values whose entries in one source may be overruled by those in another.
        unsure: set[int] = set()
        for source in on_disk:
            try:
                self._complete(source, prefix, ordered, found, None if is_alone else unsure)
            except Damaged:
                unsure.update(ordered)
        for memory in in_memory:
            first = self._layout.pack(prefix)
            if rows := memory.rows(first, first + PAST, table.version):
                if len(rows) > 8 * len(ordered):
                    places = [first + value.to_bytes(8) for value in ordered]
                    rows = [rows[bisect_left(rows, place) % len(rows)] for place in places]
                there = {int.from_bytes(row[len(first) : len(first) + 8]) for row in rows}
                unsure |= there.intersection(ordered)
        for value in unsure:
            place = (*prefix, value)
            if any(self._first_seen(words, range(*ends)) for words, *ends in table.runs(place, place)):
                found.add(value)
            else:
                found.discard(value)
        return found

    def _complete(
        self,
        source: SegmentSource,
        prefix: Prefix,
        values: list[int],
        found: set[int],
        unsure: set[int] | None,
    ) -> None:
        """Look sorted values up in one source, opening each block once. `unsure` is None if it is alone."""
        slot, graph, version = len(prefix), self._layout.slot[G], self._table.version
        pack, fences = self._layout.packers[slot + 1], source.fences
        if not fences:
            source.check(self._layout.pack(prefix), self._layout.pack(prefix) + PAST)
        last = -1
        for value in values:
            if value > last:
                place = pack(*prefix, value)
                if (block := bisect_left(fences, place)) == len(fences):
                    return
                fence = fences[block]
                last = int.from_bytes(fence[-8:]) if fence[:-8] == place[:-8] else _PAST_EVERY_ID
                sure = unsure is None or source.is_plain(block, version)
                words = source.live(block, version) if sure else source.raw(block)
                start, stop = narrow(words, prefix)
                low = high = 0
                if start < stop:
                    constants = words[1]
                    at = offsets(words[0], constants)
                    first = at[slot]
                    low, high = (first, first + 1) if constants >> slot & 1 else (first + start, first + stop)
                    all_seen = constants >> graph & 1 and self._sees(words[at[graph]])
            low = bisect_left(words, value, low, high)
            if low < high and words[low] == value:
                if not sure and unsure is not None:
                    unsure.add(value)
                elif all_seen or self._first_seen(words, range(*narrow(words, (*prefix, value)))):
                    found.add(value)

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
