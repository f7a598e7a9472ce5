"""A record of what clients did and saw, and a judge of whether the five promises allow it.

It knows nothing of Atlas. A statement is any hashable value, and each has one owner. Threads may share it.

    with history.writing(statements) as write:        # or `removal=True`
        ...                                           # an exception leaves the write in doubt
        write.refuse()                                # only if the answer promised that nothing changed
    with history.reading("through node 2") as read:   # a read that raises is not judged
        read.saw(found, among=None)                   # `among`: the statements that it would have found
    history.check()
    history.check_converged({"by subject": ..., "by object": ...})
"""

from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from math import inf


class BrokenPromise(AssertionError):
    pass


@dataclass
class Write:
    statements: frozenset
    removal: bool
    began: int
    acknowledged: float = inf  # a write in doubt may take effect at any later time
    refused: bool = False

    def refuse(self):
        self.refused = True


@dataclass
class Read:
    label: str
    began: int
    ended: float = inf
    found: frozenset | None = None
    among: frozenset | None = None

    def saw(self, found, among=None):
        self.found = frozenset(found)
        self.among = None if among is None else frozenset(among)


class History:
    def __init__(self):
        self.writes = []
        self.reads = []
        self._ticks = count()

    @contextmanager
    def writing(self, statements, *, removal=False):
        write = Write(frozenset(statements), removal, next(self._ticks))
        self.writes.append(write)
        yield write
        if not write.refused:
            write.acknowledged = next(self._ticks)

    @contextmanager
    def reading(self, label=""):
        read = Read(label, next(self._ticks))
        yield read
        read.ended = next(self._ticks)
        if read.found is not None:
            self.reads.append(read)

    @property
    def acknowledged(self):
        return sum(write.acknowledged < inf for write in self.writes)

    def check(self):
        """Of each statement, a read shows a write that no acknowledged one had replaced when it began."""
        writes_of = defaultdict(list)
        for write in self.writes:
            if not write.refused:
                for statement in write.statements:
                    writes_of[statement].append(write)
        for read in self.reads:
            for statement in read.found.union(writes_of if read.among is None else read.among):
                present = statement in read.found
                if present not in _allowed(writes_of.get(statement, ()), read):
                    fault = "shows a removed, refused or unwritten" if present else "lacks the acknowledged"
                    raise BrokenPromise(f"the read {read.label} {fault} statement {statement}")

    def check_converged(self, views):
        """Once all is quiet, every named view (an index, a node) has the same, lawful statements."""
        (first_name, first), *others = views.items()
        for name, view in others:
            if difference := set(first) ^ set(view):
                raise BrokenPromise(f"{first_name} and {name} differ in {sorted(difference, key=str)[:5]}")
        with self.reading(f"{first_name}, at the end,") as read:
            read.saw(first)
        self.check()


def _allowed(writes, read):
    """Which of present (True) and absent (False) the read may show."""
    newest = max((write.began for write in writes if write.acknowledged < read.began), default=None)
    allowed = {False} if newest is None else set()
    for write in writes:
        if write.began < read.ended and (newest is None or write.acknowledged > newest):
            allowed.add(not write.removal)
    return allowed
