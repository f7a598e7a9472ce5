"""The leader's queue of turns, which keeps a transaction that meets conflicts from starving.

A transaction that has its turn holds back every commit that would write what it reads. Turns are given in
order of arrival among those that conflict, so nobody waits for ever. They only spare retries: every commit
is still checked, and a turn that is lost does no harm.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf

from atlas.shards.log.footprints import Footprint


@dataclass(slots=True, eq=False)
class Turn:
    reads: Footprint
    writes: Footprint
    expires: float = inf
    behind: set[Turn] = field(default_factory=set)  # the earlier turns that it waits for

    def conflicts_with(self, other: Turn) -> bool:
        return self.reads.overlaps(other.writes) or self.writes.overlaps(other.reads)


class Turns:
    def __init__(self) -> None:
        self._queue: dict[object, Turn] = {}

    def __bool__(self) -> bool:
        return bool(self._queue)

    def get(self, name: object) -> Turn | None:
        return self._queue.get(name)

    def join(self, name: object, turn: Turn) -> Turn:
        """Queue a turn. It has come once nothing is left in its `behind`."""
        if name not in self._queue:
            turn.behind = {other for other in self._queue.values() if turn.conflicts_with(other)}
            self._queue[name] = turn
        return self._queue[name]

    def end(self, name: object) -> None:
        if ended := self._queue.pop(name, None):
            for turn in self._queue.values():
                turn.behind.discard(ended)

    def expire(self, now: float) -> None:
        for name in [name for name, turn in self._queue.items() if turn.expires < now]:
            self.end(name)
