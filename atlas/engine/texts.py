"""Finding the text of ids: here if possible, otherwise at the holders of the ids' shards."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from atlas.engine.asking import Asker, Detour, budget_from
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import Ids, Terms, locate
from atlas.shards.access import ShardAccess
from atlas.storage.snapshot import Snapshot

_METHOD = "engine.texts"
_PIECE = 100_000


def serve_texts(shards: ShardAccess) -> None:
    async def texts(_: Contact, body: Body) -> Body:
        held, ids, allowance = body
        terms = await _read(shards.read(held) if held else shards.local(), ids, budget_from(allowance))
        return [terms.ids, terms.texts]

    shards.peers.handle(_METHOD, texts)


async def fetch_texts(asker: Asker, ids: Ids, visited: Iterable[Contact] = ()) -> Terms:
    """The stored texts among the sorted, distinct `ids`, which came from entries on the `visited` nodes."""
    shards = asker.shards
    terms = await _read(shards.local(), ids, asker.budget)
    if len(terms) == len(ids):
        return terms
    missing = ids[~locate(ids, terms.ids)[1]]
    homes = shards.scheme.shards(missing)
    replies = await asker.holders(
        np.unique(homes).tolist(),
        _METHOD,
        lambda held: [held, missing[np.isin(homes, held)], asker.allowance()],
    )
    parts = [terms, *(Terms(*reply) for reply in replies)]
    terms = await asker.budget.run(lambda: Terms.merge(parts), len(ids))
    # A write under way can have put an entry in one shard before its term reached another.
    for peer in list(visited):
        if len(terms) < len(ids):
            with suppress(Detour):
                body = [[], ids[~locate(ids, terms.ids)[1]], asker.allowance()]
                terms = Terms.merge([terms, Terms(*await asker.call(peer, _METHOD, body))])
    return terms


async def _read(snapshot: Snapshot, ids: Ids, budget: Budget) -> Terms:
    def read() -> Terms:
        parts, size = [], 0
        with snapshot:
            for start in range(0, len(ids), _PIECE):
                budget.check()
                parts.append(snapshot.terms(ids[start : start + _PIECE]))
                size += int(parts[-1].texts.estimated_size())
                budget.afford(size, "the text of this query's terms")
        return Terms.concat(parts)

    return await budget.run(read, len(ids))
