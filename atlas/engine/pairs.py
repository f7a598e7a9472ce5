"""The pairs of rows that a join would make: counted first, and made only as they are wanted."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator, Sequence

import numpy as np

from atlas.engine.rows import Rows, equal_runs, pairs_of
from atlas.limits import Budget
from atlas.rdf.columns import Mask, Positions

# A join of more pairs than this is tested a batch at a time, so that only those that pass take memory.
BATCH_PAIRS = 500_000
_FIRST_BATCH, _GROWTH = 2_000, 8


class Pairs:
    """The pairs of rows that are equal in the columns `on`.

    `total` can be a little high, where hashes collide.
    """

    def __init__(self, left: Rows, right: Rows, on: Sequence[str]) -> None:
        self._left, self.right, self._on = left, right, on
        self._places, self._first, counts, self._order = equal_runs(left, right, on)
        self._counts = np.ones(len(self._places), np.intp) if counts is None else counts
        self.total = int(self._counts.sum())

    @property
    def most_partners(self) -> int:
        return int(self._counts.max(initial=0))

    @property
    def unpaired(self) -> int:
        """How many left rows have no partner."""
        return len(self._left) - int(np.count_nonzero(self._counts))

    def batches(self, *, growing: bool = False) -> Iterator[tuple[Positions, Positions]]:
        """All the pairs, in the order of the left rows. The first batches of a `growing` series are small."""
        ends = self._counts.cumsum()
        done, size = 0, _FIRST_BATCH if growing else BATCH_PAIRS
        while done < self.total:
            stop = min(done + size, self.total)
            some = slice(int(ends.searchsorted(done, "right")), int(ends.searchsorted(stop)) + 1)
            starts = ends[some] - self._counts[some]
            skipped = np.maximum(done - starts, 0)
            yield self._made(some, skipped, np.minimum(ends[some], stop) - starts - skipped)
            done, size = stop, min(size * _GROWTH, BATCH_PAIRS)

    def sample(self, each: int) -> tuple[Positions, Positions]:
        """At most `each` pairs for every left row."""
        return self._made(slice(None), 0, np.minimum(self._counts, each))

    async def any_passing(
        self, test: Callable[[Positions, Positions], Awaitable[Mask]], groups: Positions, budget: Budget
    ) -> Mask:
        """For each group of left rows, whether one of its pairs passes. `groups` numbers the left rows.

        Each round tries more partners for the rows whose group is still undecided.
        """
        found = np.zeros(int(groups.max(initial=-1)) + 1, np.bool_)
        waiting, tried, each = self._counts.nonzero()[0], 0, 1
        while len(waiting):
            step = max(1, BATCH_PAIRS // each)
            for start in range(0, len(waiting), step):
                some = waiting[start : start + step]
                some = some[~found[groups[self._places[some]]]]
                counts = np.minimum(self._counts[some] - tried, each)
                ours, theirs = await budget.run(lambda: self._made(some, tried, counts), len(some) * each)  # noqa: B023
                found[groups[ours[await test(ours, theirs)]]] = True
            tried, each = tried + each, min(each * _GROWTH, BATCH_PAIRS)
            waiting = waiting[(self._counts[waiting] > tried) & ~found[groups[self._places[waiting]]]]
        return found

    def _made(
        self, some: slice | Positions, skipped: int | Positions, counts: Positions
    ) -> tuple[Positions, Positions]:
        runs = self._places[some], self._first[some] + skipped, counts, self._order
        return pairs_of(runs, self._left, self.right, self._on)
