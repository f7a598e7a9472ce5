"""A judge of whether committed transactions and reads are serializable, in an order that fits real time.

It knows nothing of Atlas. The data is a set of keys, and each event says whose write of a key it read.
The judge builds the dependency graph of Adya's "Weak Consistency" and looks for a cycle. It infers the
order of a key's writes from the graph itself, so the versions that the database reports play no part in
that. They are then compared with the graph.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from math import inf
from operator import attrgetter


class BrokenPromise(AssertionError):
    pass


@dataclass(frozen=True)
class Event:
    """A committed transaction, or a read. It took effect at some time between `began` and `ended`."""

    name: str
    began: float = -inf
    ended: float = inf
    reads: Collection[tuple[str, str | None]] = ()  # keys, with the name of the writer; None if unwritten
    writes: Collection[str] = ()
    version: int | None = None  # as reported: the one that it made, or else the one that it read
    # A read that may have seen an unconfirmed write, which a later read is allowed to miss.
    may_be_ahead: bool = False


def check_serializable(events):
    """Raises `BrokenPromise` with the cycle, or with the versions that contradict the history."""
    graph = _Graph(events)
    while graph.order_writes(reach := graph.reach()):
        pass
    graph.check_versions(reach)


def _members(mask):
    while mask:
        yield (lowest := mask & -mask).bit_length() - 1
        mask ^= lowest


class _Graph:
    """A set of events is an integer, with one bit for each."""

    def __init__(self, events):
        self._events = events = sorted(events, key=attrgetter("began"))
        places = {event.name: at for at, event in enumerate(events) if event.writes}
        self._writers = defaultdict(int)
        for at in places.values():
            for key in events[at].writes:
                self._writers[key] |= 1 << at
        starts, everything = [event.began for event in events], (1 << len(events)) - 1
        writing = sum(1 << at for at in places.values())
        self._after = [
            (writing if event.may_be_ahead else everything) & -(1 << bisect_right(starts, event.ended))
            for event in events
        ]
        self._readers = defaultdict(int)  # by key and writer
        for at, event in enumerate(events):
            for key, name in event.reads:
                if name is None:
                    self._after[at] |= self._writers[key] & ~(1 << at)
                elif name in places and key in events[places[name]].writes:
                    self._after[places[name]] |= 1 << at
                    self._readers[key, places[name]] |= 1 << at
                else:
                    raise BrokenPromise(f"{event.name} read {key} from {name}, which committed no such write")

    def reach(self):
        """For each event, all those that must come after it."""
        reach = [None] * len(self._events)
        for root in reversed(range(len(reach))):
            found = {} if reach[root] is not None else {root: 0}  # for each event on the path to here
            while found:
                at = next(reversed(found))
                successor = next(_members(self._after[at] & ~found[at]), None)
                if successor is None:
                    reach[at] = found.pop(at)
                elif reach[successor] is not None:
                    found[at] |= reach[successor] | 1 << successor
                elif successor in found:
                    raise self._cycle(list(found)[list(found).index(successor) :])
                else:
                    found[successor] = 0
        return reach

    def order_writes(self, reach):
        """No other write of a key comes between a write and its reader. True if that gave a new edge."""
        grown = False
        for (key, writer), readers in self._readers.items():
            later = self._writers[key] & reach[writer]
            for reader in _members(readers):
                if new := later & ~reach[reader] & ~(1 << reader):
                    self._after[reader] |= new
                    grown = True
            for other in _members(self._writers[key] & ~later & ~(1 << writer)):
                if reach[other] & readers and not reach[other] >> writer & 1:
                    self._after[other] |= 1 << writer
                    grown = True
        return grown

    def check_versions(self, reach):
        """Versions never go back along an edge, and a read of a version follows the commit that made it."""
        events = self._events
        ranks = {
            at: (each.version, not each.writes) for at, each in enumerate(events) if each.version is not None
        }
        ordered = sorted(ranks, key=ranks.get)
        lower = [0]
        for at in ordered:
            lower.append(lower[-1] | 1 << at)
        for at, before in zip(ordered, [None, *ordered], strict=False):
            if events[at].writes and ranks.get(before) == ranks[at]:
                raise BrokenPromise(f"{events[before].name} and {events[at].name} made the same version")
            for other in _members(reach[at] & lower[bisect_left(ordered, ranks[at], key=ranks.get)]):
                raise BrokenPromise(f"{events[at]} precedes {events[other]}, but not by their versions")

    def _cycle(self, path):
        # The search may have gone the long way round.
        for length in range(1, len(path)):
            for start in range(len(path) - length + 1):
                if self._after[path[start + length - 1]] >> path[start] & 1:
                    return self._cycle(path[start : start + length])
        steps = "".join(f"\n    {self._events[at]}" for at in path)
        return BrokenPromise(f"each of these must precede the next, and the last the first:{steps}")
