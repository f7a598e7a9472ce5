"""What the holders of a lookup's keys say about its size. Figures are hints: no answer depends on them."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.engine.chains.lookups import EVERYWHERE, Lookup
from atlas.engine.holders.client import ShardClient
from atlas.engine.holders.messages import CountEntries
from atlas.overlay.messages import serve
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import Ids, run_starts
from atlas.shards.access import ShardAccess
from atlas.storage.entries import Index, O, S
from atlas.storage.snapshot import Snapshot

_FRESH_SECONDS = 10.0
MAX_REMEMBERED = 20_000
_SAMPLE = 1_000


@dataclass(frozen=True, slots=True)
class KeyCounts:
    statements: int
    per_subject: float
    per_object: float


class Statistics:
    """Asks holders for counts, and remembers them until they are old or the data has changed much."""

    def __init__(self, shards: ShardAccess) -> None:
        self._shards = shards
        self.generation = 0  # grows each time that the counts are forgotten
        self._counts: dict[Lookup, KeyCounts] = {}
        self._stale_at = 0.0
        self._changed = 0
        self._size = 0
        self._seen = shards.log.committed
        serve(shards.peers, CountEntries, self._serve)
        shards.log.on_commit.append(self._note_commits)

    def expire(self) -> None:
        """Forget the counts if they are too old or too many."""
        now = time.monotonic()
        if now > self._stale_at or len(self._counts) > MAX_REMEMBERED:
            self._counts, self._stale_at, self._changed = {}, now + _FRESH_SECONDS, 0
            self.generation += 1

    async def counts(self, lookups: Sequence[Lookup], client: ShardClient) -> list[KeyCounts]:
        self.expire()
        known, scheme = self._counts, self._shards.scheme
        unknown = [lookup for lookup in dict.fromkeys(lookups) if lookup not in known]

        def request(held: list[int]) -> CountEntries:
            within = None if len(held) == scheme.shard_count else held
            ranges = [(each.route, list(each.within(within, scheme))) for each in unknown]
            return CountEntries(client.view, within, ranges)

        shards: Collection[int] = client.every_shard
        if not self._shards.serves(client.view):
            shards = {shard for lookup in unknown for shard in lookup.shards(scheme)}
        replies = await client.holders(shards, request) if unknown else []
        for at, lookup in enumerate(unknown):
            known[lookup] = _combine([reply[at] for reply in replies])
            self._size = max(self._size, known[lookup].statements)
        return [known[lookup] for lookup in lookups]

    def _note_commits(self) -> None:
        """Let the counts go stale as commits add up. One that wrote all over the network counts as large."""
        log, shard_count = self._shards.log, self._shards.scheme.shard_count
        for record in log.between(self._seen, log.committed):
            subjects = len(record.subject_shards())
            self._changed += subjects if 2 * subjects < shard_count else self._size + 1
        self._seen = log.committed
        if self._changed > self._size // 10:
            self._stale_at = 0.0

    async def _serve(self, _: Contact, request: CountEntries) -> list[list[float]]:
        snapshot = await self._shards.read(request.view, request.shards)

        def measure() -> list[list[float]]:
            with snapshot:
                return [_measure(snapshot, request.shards, *lookup) for lookup in request.lookups]

        if sum(len(ranges) for _, parts in request.lookups for _, ranges in parts) < 200:
            return measure()
        return await asyncio.to_thread(measure)


def _measure(snapshot: Snapshot, held: list[int] | None, route: str, parts: Body) -> list[float]:
    """The number of entries; from a sample, the entries per subject and the chance of a shared object."""
    if route == EVERYWHERE:
        return [
            int(snapshot.sizes(Index.SUBJECT)[0][slice(None) if held is None else held].sum()),
            8.0,
            0.0,
        ]
    total, per_subject, same_object = 0, 1.0, 0.0
    for index, ranges in parts:
        table = snapshot.table(Index(index))
        count = table.count(ranges)
        total += count
        if route == "predicate" and count > 1 and (sample := next(table.scan(ranges, _SAMPLE), None)):
            per_subject = sample.length / int(run_starts(sample.column(S)).sum())
            same_object = _collision_chance(sample.column(O))
    return [total, per_subject, same_object]


def _collision_chance(ids: Ids) -> float:
    runs = np.diff(run_starts(np.sort(ids)).nonzero()[0], append=len(ids))
    return float((runs * (runs - 1)).sum()) / max(len(ids) * (len(ids) - 1), 1)


def _combine(parts: Sequence[Sequence[float]]) -> KeyCounts:
    total = int(sum(part[0] for part in parts))
    _, per_subject, same_object = max(parts, key=lambda part: part[0], default=(0, 1.0, 0.0))
    return KeyCounts(total, per_subject, 1 + total * same_object)
