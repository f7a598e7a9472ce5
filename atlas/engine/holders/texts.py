"""Finding the text of ids: here if possible, otherwise at the holders of the ids' shards."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from atlas.algebra.recent import Recent
from atlas.engine.holders.client import ShardClient, allowance_of, budget_from
from atlas.engine.holders.messages import ReadTexts
from atlas.errors import Damaged
from atlas.limits import MB, Budget
from atlas.overlay.messages import serve
from atlas.overlay.peers import Contact
from atlas.rdf.columns import NO_TERMS, Ids, Terms, as_ids, locate
from atlas.rdf.terms import Term
from atlas.shards.access import ShardAccess
from atlas.storage.snapshot import Snapshot

_WHAT = "the text of this query's terms"
_PIECE = 20_000
_KEEP_FROM, _KEEP_BYTES = 400, 128 * MB
_BYTES_A_PARSED_TERM = 100
_MAX_RECENT, _SHORT_BYTES = 50_000, 300


class Texts:
    """One node's way from ids to text. A text never changes, so recent ones stay in memory.

    The same ids are given the same `Terms` again, so that what expressions have parsed of them is reused.
    """

    def __init__(self, shards: ShardAccess) -> None:
        self._shards = shards
        self._kept = NO_TERMS
        self._missed: list[Terms] = []
        self._columns = _no_columns()
        self._recent: dict[int, Term] = {}
        serve(shards.peers, ReadTexts, self._serve)

    async def fetch(self, client: ShardClient, ids: Ids) -> Terms:
        """The stored texts among the sorted, distinct `ids`."""
        if len(ids) < _KEEP_FROM:
            few = await self.fetch_few(client, wanted := ids.tolist())
            if len(few) < len(wanted):
                wanted = sorted(few)
            return Terms(as_ids(wanted), [few[each] for each in wanted])
        key = len(ids), int(ids.sum())
        terms = self._columns.get(key)
        if terms is None or not np.array_equal(terms.ids, ids):
            terms = await self._fetch_many(client, ids)
            self._columns.put(key, terms, terms.size + _BYTES_A_PARSED_TERM * len(terms), replace=True)
        return terms

    async def _fetch_many(self, client: ShardClient, ids: Ids) -> Terms:
        budget = client.budget
        known, missing = await budget.run(lambda: self._recall(ids), len(ids) // 10)
        if not len(missing):
            return known
        found = await self._find(client, missing)
        self._missed.append(found)
        # Merging costs as much as all that is kept, so it waits until there is a fair share to add.
        if sum(map(len, self._missed)) > len(self._kept) // 8:
            parts, self._missed = [self._kept, *self._missed], []
            kept = await budget.run(lambda: Terms.merge(parts), sum(map(len, parts)))
            self._kept = kept
            if kept.size + 24 * len(kept) >= _KEEP_BYTES:
                # The columns share their bytes with the kept texts, and would hold on to them.
                self._kept, self._columns = NO_TERMS, _no_columns()
        return await budget.run(lambda: Terms.merge([known, found]), len(ids))

    async def fetch_few(self, client: ShardClient, ids: Collection[int]) -> dict[int, Term]:
        """The stored texts among a few distinct `ids`."""
        recent = self._recent
        known = {each: recent[each] for each in ids if each in recent}
        if len(known) == len(ids):
            return known
        missing = sorted([each for each in ids if each not in known])
        with self._shards.local() as snapshot:
            found = snapshot.dictionary().texts(missing)
        if len(found) < len(missing):
            terms = await self._find(client, as_ids(each for each in missing if each not in found))
            found.update(zip(terms.ids.tolist(), terms.texts.to_list(), strict=True))
        size = sum(map(len, found.values()))
        client.budget.check_memory(size, _WHAT)
        if len(recent) > _MAX_RECENT:
            recent.clear()
        if size < _SHORT_BYTES * len(found):
            recent.update(found)
        return known | found

    def _recall(self, ids: Ids) -> tuple[Terms, Ids]:
        kept = self._kept
        places, found = locate(ids, kept.ids)
        return Terms(ids.compress(found), kept.texts.gather(places.compress(found))), ids.compress(~found)

    async def _find(self, client: ShardClient, ids: Ids) -> Terms:
        terms = await _read(self._shards.local(), ids, client.budget)
        if len(terms) == len(ids):
            return terms
        missing = ids[~locate(ids, terms.ids)[1]]
        homes = self._shards.scheme.shards(missing)
        replies = await client.holders(
            np.unique(homes).tolist(),
            lambda held: ReadTexts(
                client.view, held, missing[np.isin(homes, held)], allowance_of(client.budget)
            ),
        )
        parts = [terms, *replies]
        return await client.budget.run(lambda: Terms.merge(parts), len(ids))

    async def _serve(self, _: Contact, request: ReadTexts) -> Terms:
        snapshot = await self._shards.read(request.view, request.shards)
        terms = await _read(snapshot, request.ids, budget_from(request.allowance))
        if len(terms) < len(request.ids) and not self._shards.serves(request.view, request.shards):
            raise Damaged(f"the node at {self._shards.peers.me.address} has a damaged file")
        return terms


def _no_columns() -> Recent[Terms]:
    return Recent(_KEEP_BYTES, largest=_KEEP_BYTES // 2)


async def _read(snapshot: Snapshot, ids: Ids, budget: Budget) -> Terms:
    def read() -> Terms:
        parts, size = [], 0
        with snapshot:
            for start in range(0, len(ids), _PIECE):
                budget.check()
                parts.append(snapshot.terms(ids[start : start + _PIECE]))
                size += int(parts[-1].texts.estimated_size())
                budget.check_memory(size, _WHAT)
        return Terms.concat(parts)

    return await budget.run(read, len(ids))
