"""The last version at which a shard's subjects, or a predicate's statements, changed. Caches key on it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence

from atlas.shards.log.footprints import ANY
from atlas.shards.log.records import Record

# Predicates share buckets, so one can seem to have changed when it has not.
_BUCKETS = 1024


class ChangeIndex:
    """Lists of versions: for each shard, for each bucket of predicates, and for writes of any predicate."""

    def __init__(self, shard_count: int, last_changes: Sequence[int]) -> None:
        self._shard_count = shard_count
        self._changes = [[version] for version in last_changes or [0] * (shard_count + _BUCKETS + 1)]

    def note(self, record: Record) -> None:
        predicates = {shape[1] for shape in record.footprint().shapes}
        for slot in {*record.subject_shards(), *map(self._slot, predicates)}:
            self._changes[slot].append(record.version)

    def of_shards(self, version: int) -> list[int]:
        return _last(self._changes[: self._shard_count], version)

    def of_predicates(self, predicates: Iterable[int], version: int) -> int:
        return max(_last([self._changes[self._slot(each)] for each in (ANY, *predicates)], version))

    def forget_before(self, version: int) -> list[int]:
        """Returns the `last_changes` of a checkpoint at that version."""
        for changes in self._changes:
            if len(changes) > 1:
                del changes[: bisect_right(changes, version) - 1]
        return [changes[0] for changes in self._changes]

    def _slot(self, predicate: int) -> int:
        return self._shard_count + (_BUCKETS if predicate == ANY else predicate % _BUCKETS)


def _last(slots: Iterable[list[int]], version: int) -> list[int]:
    return [each[-1] if each[-1] <= version else each[bisect_right(each, version) - 1] for each in slots]
