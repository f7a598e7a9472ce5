"""Changing a store: the merge rule, and the summaries that follow it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.arrays import mix
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Terms, collision, locate, take_texts
from atlas.storage.entries import KEY, NO_ENTRIES, STAMP, Batch, Entries, G, Index, S, is_removal, shards_of
from atlas.storage.schema import BY_GRAPH, CLOCK, DIGEST, LAYOUTS, LIVE, TERMS_SUMMARY, TOMBSTONES
from atlas.storage.snapshot import Snapshot


@dataclass(frozen=True, slots=True)
class Change:
    """Committed whole or not at all. Shards are dropped first; a record of None is deleted."""

    batch: Batch = field(default_factory=Batch)
    records: Mapping[bytes, bytes | None] = field(default_factory=dict)
    drop: Sequence[int] = ()


class Transaction(Snapshot):
    def apply(self, change: Change) -> Batch:
        """Returns the entries that were newer than any copy here."""
        for shard in change.drop:
            self._drop(shard)
        self._add_terms(change.batch.terms)
        winners = {index: self._merge(index, rows) for index, rows in change.batch.entries.items()}
        for key, value in change.records.items():
            if value is None:
                self._txn.delete(key, db=self._databases.records)
            else:
                self._txn.put(key, value, db=self._databases.records)
        return Batch({index: rows for index, rows in winners.items() if rows.size}, change.batch.terms)

    def _merge(self, index: Index, entries: Entries) -> Entries:
        if not entries.size:
            return NO_ENTRIES
        entries = LAYOUTS[index].sort(entries)
        summary = self.summary(index)
        removals = is_removal(entries)
        winners = []
        for removed in (False, True):
            rows = _where(removals == removed, entries)
            if rows.size:
                winners.append(self._displace(index, rows, removed, summary))
        self._put_summary(index, summary)
        clock = max(self.clock(), int(entries[STAMP].max()))
        self._txn.put(CLOCK, clock.to_bytes(8), db=self._databases.summaries)
        return winners[0] if len(winners) == 1 else np.concatenate(winners, axis=1)

    def _displace(self, index: Index, rows: Entries, removed: bool, summary: NDArray[np.uint64]) -> Entries:
        """A claim is live or a tombstone, never both. Move it where these rows are newer."""
        own, other = (TOMBSTONES, LIVE) if removed else (LIVE, TOMBSTONES)
        for counted, keep in ((other, False), (own, True)):
            previous = self.table(index, tombstones=counted == TOMBSTONES).merge(rows, keep=keep)
            newer = rows[STAMP] > previous
            displaced = newer & (previous > 0)
            if displaced.any():
                self._tally(summary, counted, _where(displaced, rows), previous[displaced], np.subtract)
            rows = _where(newer, rows)
        self._tally(summary, own, rows, rows[STAMP], np.add)
        if index is Index.SUBJECT and (named := rows[G] != DEFAULT_GRAPH).any():
            self.by_graph().merge(BY_GRAPH.sort(_where(named, rows)), keep=not removed)
        return rows

    def _tally(
        self, summary: NDArray[np.uint64], counted: int, rows: Entries, stamps: Ids, by: np.ufunc
    ) -> None:
        shards = shards_of(rows[KEY], self._shard_bits)
        by.at(summary[DIGEST], shards, mix(*rows[S:STAMP], stamps))
        by.at(summary[counted], shards, np.uint64(1))

    def _add_terms(self, terms: Terms) -> None:
        if not len(terms):
            return
        known = self.terms(terms.ids)
        if len(known):
            places = locate(known.ids, terms.ids)[0]
            offered = take_texts(terms.texts, places)
            for place in (offered != known.texts).arg_true().head(1):
                raise collision(known.texts[place], offered[place])
            if len(known) == len(terms):
                return
            is_new = np.ones(len(terms), np.bool_)
            is_new[places] = False
            terms = terms.filter(is_new)
        self.dictionary().add(terms)
        summary = self.summary(TERMS_SUMMARY)
        np.add.at(summary[DIGEST], shards_of(terms.ids, self._shard_bits), mix(terms.ids))
        self._put_summary(TERMS_SUMMARY, summary)

    def _drop(self, shard: int) -> None:
        """Terms stay: entries of other shards may use them."""
        low, high = self.key_range(shard)
        for index in Index:
            summary = self.summary(index)
            if summary[:, shard].any():
                self.table(index).delete(low, high)
                self.table(index, tombstones=True).delete(low, high)
                summary[:, shard] = 0
                self._put_summary(index, summary)
        by_graph = self.by_graph()
        for graph in list(by_graph.leading()):
            by_graph.delete((graph, *low), (graph, *high))

    def _put_summary(self, of: Index | str, summary: NDArray[np.uint64]) -> None:
        self._txn.put(str(of).encode(), summary.tobytes(), db=self._databases.summaries)


def _where(keep: NDArray[np.bool_], rows: Entries) -> Entries:
    return rows if keep.all() else rows.compress(keep, axis=1)
