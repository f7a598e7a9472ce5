"""The route for small queries: nested loops over the store, on plain lists.

Where a query touches a few hundred statements, NumPy's fixed costs and planning outweigh the reading. So a
query's shape is rewritten and compiled once, into closures that take its constants as arguments. No text is
compiled, and no answer is kept.

Invariant: a run gives the answer that the columns would, or gives up after a few milliseconds and leaves the
query to them. Start reading at `solve` below, and then at `compiler.py`.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

from atlas.algebra.query import Dataset, Operator
from atlas.algebra.recent import Recent
from atlas.algebra.rewrites import rewrite
from atlas.algebra.shapes import shape_of, with_placeholders
from atlas.engine.small.compiler import CompiledShape, NotSmall, compile_shape
from atlas.engine.small.run import Outgrown, Row, SmallRun
from atlas.engine.source import Source
from atlas.limits import MB
from atlas.rdf.terms import Term

__all__ = ["Outgrown", "SmallSolutions", "solve"]

_MAX_SKIPPED = 64
_BYTES_A_PART = 400


@dataclass(slots=True)
class _Entry:
    """A shape whose runs outgrow this route tries it ever more seldom, until one fits again."""

    compiled: CompiledShape | None
    size: int
    failures: int = 0
    skips: int = 0


@dataclass(slots=True)
class SmallSolutions:
    run: SmallRun
    rows: list[Row]
    slots: dict[str, int]

    def column(self, name: str) -> list[int]:
        slot = self.slots.get(name)
        return [0] * len(self.rows) if slot is None else [row[slot] for row in self.rows]


_ENTRIES: Recent[_Entry] = Recent(32 * MB)
# By identity. An entry holds the operator too, so that its id is not given to another while it is here.
_SEEN: Recent[tuple[Operator, _Entry, list[Term]]] = Recent(16 * MB)


async def solve(operator: Operator, source: Source, dataset: Dataset, base: str) -> SmallSolutions | None:
    """The solutions, or None where the columns must find them."""
    prober = source.prober()
    if prober is None:
        return None
    if (seen := _SEEN.get(id(operator))) is None:
        if (shape := shape_of(operator)) is None:
            return None
        seen = operator, _entry(operator, *shape), shape[1]
        _SEEN.put(id(operator), seen, seen[1].size + sum(map(len, shape[1])))
    _, entry, arguments = seen
    if (compiled := entry.compiled) is None:
        return None
    if entry.skips and not prober.trace:
        entry.skips -= 1
        return None
    source.budget.check()
    run = SmallRun(source, prober, compiled.layout, arguments, dataset, base)
    try:
        rows = await compiled.step(run, [run.start])
    except Outgrown:
        entry.skips = min(2**entry.failures - 1, _MAX_SKIPPED)
        entry.failures = min(entry.failures + 1, _MAX_SKIPPED.bit_length())
        return None
    entry.failures = 0
    return SmallSolutions(run, rows, compiled.layout.variables)


def _entry(operator: Operator, key: tuple[Hashable, ...], arguments: list[Term]) -> _Entry:
    if (entry := _ENTRIES.get(key)) is None:
        # Lists of alternatives and paths are single parts of a key, and may be long.
        entry = _Entry(None, _BYTES_A_PART * len(key) + len(repr(key)))
        with suppress(NotSmall):
            entry.compiled = compile_shape(rewrite(with_placeholders(operator, arguments)))
        _ENTRIES.put(key, entry, entry.size)
    return entry
