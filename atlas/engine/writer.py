"""One caller's insertions and removals as claims, under the rule of secrets."""

from __future__ import annotations

import numpy as np

from atlas.engine import shard_scans
from atlas.engine.rows import Rows, has_match, is_in, matching_pairs
from atlas.engine.shard_client import ShardClient
from atlas.engine.source import Caller, UpdateReport
from atlas.errors import Forbidden
from atlas.rdf.arrays import mix
from atlas.rdf.columns import ANY_GRAPH, SYSTEM_GRAPH, Quads, Terms, as_ids, distinct, locate
from atlas.storage.entries import (
    NO_OWNER,
    OWNER,
    REMOVED,
    STAMP,
    Claims,
    Entries,
    G,
    O,
    P,
    S,
    is_removal,
    mentioned_ids,
)

_CLAIM = {"s": S, "p": P, "o": O, "g": G, "owner": OWNER}


class Writer:
    def __init__(self, client: ShardClient, caller: Caller) -> None:
        self._client = client
        self._caller = caller

    async def change(self, remove: Quads | None = None, insert: Quads | None = None) -> UpdateReport:
        budget = self._client.budget
        claims, report = None, UpdateReport()
        if remove:
            held = await shard_scans.claims(self._client, remove)
            claims, report = await budget.run(
                lambda: self._removals(remove, held), len(remove) + held.shape[1]
            )
        if insert:
            removals = claims
            claims, inserted = await budget.run(
                lambda: self._with_insertions(removals, insert), len(insert) + len(removals or ())
            )
            report += UpdateReport(inserted=inserted)
        if claims:
            await self._client.shards.write(claims)
        return report

    def _removals(self, quads: Quads, held: Entries) -> tuple[Claims, UpdateReport]:
        asked = Rows({"s": quads.s, "p": quads.p, "o": quads.o, "g": quads.g}, len(quads)).distinct()
        statement, claim = matching_pairs(asked, _as_rows(held), "spo", self._client.budget)
        graph, held_in = asked["g"][statement], held[G, claim]
        meant = (graph == held_in) | ((graph == ANY_GRAPH) & (held_in != SYSTEM_GRAPH))
        statement, claim = statement[meant], claim[meant]

        caller = self._caller
        allowed = is_in(held[OWNER, claim], as_ids({NO_OWNER, caller.owner, *caller.aliases}))
        allowed |= caller.holds_network_key
        live = ~is_removal(held)[claim]
        guarded = np.unique(statement[live & ~allowed])
        refused = np.setdiff1d(guarded, statement[live & allowed])
        if len(refused):
            raise self._refusal(asked.take(refused), quads.terms)

        # Claims already removed are removed again: that removal may not have reached their other keys yet.
        entries = held.take(np.unique(claim[allowed]), axis=1)
        removed = len(_as_rows(entries).filter(~is_removal(entries)).select("spog").distinct())
        entries[STAMP] = REMOVED
        terms = quads.terms.filter(locate(quads.terms.ids, mentioned_ids([entries]))[1])
        return Claims(entries, terms), UpdateReport(removed=removed, still_claimed=len(guarded))

    def _refusal(self, refused: Rows, terms: Terms) -> Forbidden:
        example = " ".join(
            str(text)[:200] for text in terms.lookup(as_ids(refused[name][0] for name in "spo"))
        )
        others = f" (and {len(refused) - 1:,} more)" if len(refused) > 1 else ""
        secret = "another secret" if self._caller.owner else "a secret, and none was given"
        return Forbidden(f"nothing was changed: {example}{others} was published with {secret}")

    def _with_insertions(self, removals: Claims | None, quads: Quads) -> tuple[Claims, int]:
        claims = Claims.of(quads, self._caller.owner)
        inserted = len(distinct(mix(quads.s, quads.p, quads.o, quads.g)))
        if removals:
            # Both get one stamp, and a removal wins a tie, so a claim that comes back is not removed.
            again = has_match(
                _as_rows(removals.entries), _as_rows(claims.entries), list(_CLAIM), self._client.budget
            )
            entries = np.concatenate([removals.entries.compress(~again, axis=1), claims.entries], axis=1)
            claims = Claims(entries, Terms.merge([removals.terms, claims.terms]))
        return claims, inserted


def _as_rows(entries: Entries) -> Rows:
    return Rows({name: entries[field] for name, field in _CLAIM.items()}, entries.shape[1])
