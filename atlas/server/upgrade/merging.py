"""The live claims of all the old stores, a page at a time.

Of a claim's copies the one with the highest stamp counts, as it did in format 1. Only subject entries are
read, because a write reached those first. So one that was left unfinished is completed.
"""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from atlas.limits import MB
from atlas.overlay.peers import NodeId
from atlas.rdf.arrays import sorting_order
from atlas.rdf.columns import LAST_RESERVED, NO_TERMS, Ids, Terms, locate, run_starts
from atlas.server.upgrade.messages import ReadOldEntries, ReadOldTerms
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime
from atlas.storage.entries import NO_ENTRIES, STAMP, Claims, Entries, G, S, is_removal, mentioned_ids

log = logging.getLogger(__name__)

# In the pages of all the tables together.
BUFFERED_ENTRIES = 800_000
TEXT_BYTES = 32 * MB


@dataclass(slots=True)
class _OldTable:
    """How far one table of one node has been read."""

    node: NodeId
    tombstones: bool
    resume: bytes | None = b""
    unmerged: Entries = field(default_factory=lambda: NO_ENTRIES)

    def take_through(self, key: bytes | None) -> Entries:
        entries = self.unmerged
        stop = entries.shape[1]
        if key is not None:
            stop = bisect_right(range(stop), key, key=lambda at: entries[S:G, at].astype(">u8").tobytes())
        self.unmerged = entries[:, stop:]
        return entries[:, :stop]


class OldClaims:
    """Merges the subject entries of several nodes' old stores, in order."""

    def __init__(self, nodes: Sequence[NodeId], members: Members, runtime: Runtime) -> None:
        self._nodes = nodes
        self._members = members
        self._runtime = runtime

    async def pages(self) -> AsyncIterator[Claims]:
        tables = [_OldTable(node, tombstones) for node in self._nodes for tombstones in (False, True)]
        size = max(1, BUFFERED_ENTRIES // len(tables))
        while tables:
            for table in tables:
                if not table.unmerged.size:
                    request = ReadOldEntries(table.tombstones, table.resume or b"", size)
                    page = await self._members.ask(table.node, request)
                    table.unmerged, table.resume = page.entries, page.resume
            # Up to this key, no table has more to give.
            key = min((table.resume for table in tables if table.resume is not None), default=None)
            parts, shares = [], Counter(dict.fromkeys(self._nodes, 0))
            for table in tables:
                parts.append(table.take_through(key))
                shares[table.node] += parts[-1].shape[1]
            tables = [table for table in tables if table.unmerged.size or table.resume is not None]
            live = await self._runtime.compute(partial(_live, parts), shares.total())
            async for claims in self._with_texts(live, [node for node, _ in shares.most_common()]):
                yield claims

    async def _with_texts(self, entries: Entries, nodes: list[NodeId]) -> AsyncIterator[Claims]:
        if not (count := entries.shape[1]):
            return
        ids = await self._runtime.compute(partial(mentioned_ids, [entries]), count)
        ids = ids[ids > LAST_RESERVED]
        terms = await self._texts(ids, nodes, TEXT_BYTES if count > 1 else None)
        if terms is None:
            for half in np.array_split(entries, 2, axis=1):
                async for claims in self._with_texts(np.ascontiguousarray(half), nodes):
                    yield claims
            return
        if len(terms) < len(ids):
            # A majority of each term's own holders has been asked, so the old release could not show these.
            unreadable = np.isin(entries[S : G + 1], ids[~locate(ids, terms.ids)[1]]).any(axis=0)
            log.error("%d statements are left out, as no node has the text of their terms", unreadable.sum())
            entries = entries.compress(~unreadable, axis=1)
        yield Claims(entries, terms)

    async def _texts(self, ids: Ids, nodes: list[NodeId], max_bytes: int | None) -> Terms | None:
        """The texts of the ids, asking each node in turn for what is missing.

        None if they pass `max_bytes`.
        """
        terms = NO_TERMS
        for node in nodes:
            if not len(ids):
                break
            room = None if max_bytes is None else max_bytes - int(terms.texts.estimated_size())
            if (found := await self._members.ask(node, ReadOldTerms(ids, room))) is None:
                return None
            terms = await self._runtime.compute(partial(Terms.merge, [terms, found]), len(terms))
            ids = ids[~locate(ids, found.ids)[1]]
        return terms


def _live(parts: list[Entries]) -> Entries:
    """The newest copy of each claim, unless that is a tombstone."""
    entries = np.concatenate(parts, axis=1)
    if not entries.size:
        return entries
    entries = entries.take(sorting_order(list(entries[S : STAMP + 1])), axis=1)
    newest = np.roll(run_starts(*entries[S:STAMP]), -1)
    return entries.compress(newest & ~is_removal(entries), axis=1)
