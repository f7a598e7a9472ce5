"""One node's index of the literals in its shards, and the exact view of it that a search gets.

The postings may have literals that are gone. Which ones a version has is read from the store, and is read
again only for the shards whose entries have changed.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from atlas.engine.search.postings import Postings
from atlas.limits import Budget
from atlas.rdf.columns import NO_IDS, SYSTEM_GRAPH, Ids, Mask, Terms, distinct, locate, run_starts
from atlas.storage.entries import G, Index, O, shards_of
from atlas.storage.snapshot import Snapshot

_OBJECTS_AT_ONCE, _TEXTS_AT_ONCE = 300_000, 20_000
_BYTES_AT_ONCE = 16 << 20
_MAX_SMALL_PARTS, _SMALL_PART = 8, 10_000


class _IndexedShard(NamedTuple):
    fingerprint: int = 0
    objects: Ids = NO_IDS
    literals: Ids = NO_IDS  # those of the objects that are strings
    words: int = 0


@dataclass(frozen=True, slots=True)
class IndexView:
    """The strings that some shards have at one version."""

    parts: Sequence[Postings]
    literals: int
    words: int
    _present: Ids
    _chosen: Mask
    _shard_bits: int

    def has(self, ids: Ids) -> Mask:
        found: Mask = locate(ids, self._present)[1] & self._chosen[shards_of(ids, self._shard_bits)]
        return found


class TextIndex:
    """It is empty until the first search, and each search brings it up to date. Any thread may use it."""

    def __init__(self, shard_bits: int) -> None:
        self._shard_bits = shard_bits
        self._shards = [_IndexedShard()] * (1 << shard_bits)
        self._parts: list[Postings] = []
        self._present: Ids | None = NO_IDS
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        """About how many bytes it takes."""
        ids = sum(shard.objects.nbytes + 2 * shard.literals.nbytes for shard in self._shards)
        return ids + sum(part.size for part in self._parts)

    @property
    def is_busy(self) -> bool:
        return self._lock.locked()

    def view(self, snapshot: Snapshot, shards: Sequence[int], budget: Budget) -> IndexView:
        """What is indexed before the budget runs out is kept, so a later search goes on from there."""
        prints: list[int] = snapshot.fingerprints(Index.OBJECT).tolist()
        chosen = np.zeros(len(prints), np.bool_)
        chosen[list(shards)] = True
        with self._lock:
            stale = [
                shard
                for shard, known in enumerate(self._shards)
                if known.fingerprint != prints[shard] and (chosen[shard] or not prints[shard])
            ]
            if stale:
                self._refresh(snapshot, stale, prints, budget)
                self._tidy()
            own = [self._shards[shard] for shard in shards]
            sizes = sum([len(shard.literals) for shard in own]), sum([shard.words for shard in own])
            return IndexView(tuple(self._parts), *sizes, self._all_present(), chosen, self._shard_bits)

    def _all_present(self) -> Ids:
        if self._present is None:
            self._present = np.concatenate([shard.literals for shard in self._shards])
        return self._present

    def _refresh(self, snapshot: Snapshot, stale: list[int], prints: list[int], budget: Budget) -> None:
        waiting: dict[int, Ids] = {}
        for shard in stale:
            budget.check()
            waiting[shard] = _objects(snapshot, shard) if prints[shard] else NO_IDS
            if shard != stale[-1] and sum(map(len, waiting.values())) < _OBJECTS_AT_ONCE:
                continue
            new = [objects[~locate(objects, self._shards[at].objects)[1]] for at, objects in waiting.items()]
            self._learn(snapshot, np.concatenate(new), budget)
            for at, objects in waiting.items():
                self._shards[at] = self._indexed(prints[at], objects)
            waiting, self._present = {}, None

    def _learn(self, snapshot: Snapshot, ids: Ids, budget: Budget) -> None:
        for part in self._parts:
            ids = ids[~locate(ids, part.ids)[1]]
        strings: list[Terms] = []
        for start in range(0, len(ids), _TEXTS_AT_ONCE):
            budget.check()
            terms = snapshot.every_term(ids[start : start + _TEXTS_AT_ONCE])
            strings.append(terms.filter(terms.starting('"') & ~terms.texts.str.ends_with(">").to_numpy()))
            if start + _TEXTS_AT_ONCE >= len(ids) or sum(each.size for each in strings) > _BYTES_AT_ONCE:
                if len(literals := Terms.concat(strings)):
                    self._parts.append(Postings.of(literals))
                strings = []

    def _indexed(self, fingerprint: int, objects: Ids) -> _IndexedShard:
        is_string, words = np.zeros(len(objects), np.bool_), 0
        for part in self._parts if len(objects) else ():
            first, last = part.ids.searchsorted(objects[0]), part.ids.searchsorted(objects[-1], "right")
            if first < last:
                places, found = locate(part.ids[first:last], objects)
                is_string[places[found]] = True
                words += int(part.lengths[first:last][found].sum())
        return _IndexedShard(fingerprint, objects, objects[is_string], words)

    def _tidy(self) -> None:
        """Merge the small parts when they are many, and any part that has lost half its literals."""
        present = self._all_present()
        merging = [part for part in self._parts if len(part.ids) < _SMALL_PART]
        if len(merging) > _MAX_SMALL_PARTS:
            self._replace(merging, present)
        if sum(len(part.ids) for part in self._parts) > 2 * len(present) + _SMALL_PART:
            for part in [
                each for each in self._parts if 2 * locate(each.ids, present)[1].sum() < len(each.ids)
            ]:
                self._replace([part], present)

    def _replace(self, old: list[Postings], kept: Ids) -> None:
        new, gone = Postings.merged(old, kept), set(map(id, old))
        self._parts = [part for part in (*self._parts, new) if id(part) not in gone and len(part.ids)]


def _objects(snapshot: Snapshot, shard: int) -> Ids:
    parts = [NO_IDS]
    for found in snapshot.table(Index.OBJECT).scan([snapshot.key_range(shard)]):
        objects = found.column(O).compress(found.column(G) != SYSTEM_GRAPH)
        parts.append(objects.compress(run_starts(objects)))
    return distinct(np.concatenate(parts))
