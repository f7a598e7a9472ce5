"""One caller's insertions and removals in a transaction, as claims, under the rule of secrets."""

from __future__ import annotations

from functools import partial

import numpy as np

from atlas.engine.holders import shard_scans
from atlas.engine.holders.client import ShardClient
from atlas.engine.rows import Rows, is_in, matching_pairs
from atlas.engine.source import Caller, Graphs, Source, UpdateReport
from atlas.errors import Forbidden, LimitExceeded
from atlas.limits import Budget, format_size
from atlas.rdf.arrays import mix
from atlas.rdf.columns import (
    ANY_GRAPH,
    DEFAULT_GRAPH,
    LAST_RESERVED,
    SYSTEM_GRAPH,
    Positions,
    Quads,
    Terms,
    as_ids,
    distinct,
    run_starts,
)
from atlas.rdf.terms import Term, term_id
from atlas.shards.log.footprints import ANY, EVERYTHING, Footprint
from atlas.shards.transactions import Transaction
from atlas.storage.entries import NO_OWNER, OWNER, REMOVED, STAMP, Claims, Entries, G, O, P, S


class ClaimSink:
    """The `Sink` of one transaction. It refuses to remove a claim that another secret owns."""

    def __init__(
        self,
        client: ShardClient,
        transaction: Transaction,
        caller: Caller,
        source: Source,
        max_term_size: int,
    ) -> None:
        self._client = client
        self._budget = client.budget
        self._transaction = transaction
        self._caller = caller
        self._source = source
        self._max_term_size = max_term_size

    async def change(self, remove: Quads | None = None, insert: Quads | None = None) -> UpdateReport:
        # Checked here, because an update can compute longer terms than its text has.
        if insert and insert.terms.longest() > self._max_term_size:
            raise LimitExceeded(
                f"a term is longer than --max-term-size, which is {format_size(self._max_term_size)}"
            )
        report = await self._remove_statements(remove) if remove else UpdateReport()
        return report + await self._insert(insert) if insert else report

    async def clear(self, graphs: Graphs) -> UpdateReport:
        report = UpdateReport()
        for bounds in await self._reading(graphs):
            async for page in shard_scans.claim_pages(self._client, bounds):
                numbers = run_starts(*page.entries[S : G + 1]).cumsum()
                report += await self._remove_claims(page.entries, numbers, page.terms)
        return report

    async def copy(self, source: Term | None, target: Term | None) -> UpdateReport:
        def moved(page: Claims) -> Quads:
            s, p, o = page.entries[S:G].compress(run_starts(*page.entries[S:G]), axis=1)
            graph = np.full(len(s), term_id(target) if target else DEFAULT_GRAPH, np.uint64)
            return Quads(s, p, o, graph, Terms.merge([page.terms, Terms.of(filter(None, [target]))]))

        report = UpdateReport()
        for bounds in await self._reading(source or "DEFAULT"):
            async for page in shard_scans.claim_pages(self._client, bounds):
                report += await self._insert(await self._budget.run(partial(moved, page), len(page)))
        return report

    async def _reading(self, graphs: Graphs) -> list[tuple[int, int]]:
        """Begin to read whole graphs. Returns bounds on their ids."""
        named, default = (LAST_RESERVED + 1, shard_scans.LAST_ID), (DEFAULT_GRAPH, DEFAULT_GRAPH)
        if graphs in ("NAMED", "ALL"):
            await self._client.prepare(lambda: EVERYTHING)
            return [named] if graphs == "NAMED" else [named, default]
        graph = DEFAULT_GRAPH if graphs == "DEFAULT" else term_id(graphs)
        await self._client.prepare(lambda: Footprint([(ANY, ANY, ANY, graph)]))
        return [(graph, graph)]

    async def _insert(self, quads: Quads) -> UpdateReport:
        def as_claims() -> tuple[Claims, int]:
            inserted = len(distinct(mix(quads.s, quads.p, quads.o, quads.g))) if len(quads) > 1 else 1
            return Claims.of(quads, self._caller.owner), inserted

        claims, inserted = await self._budget.run(as_claims, len(quads))
        await self._transaction.write(claims)
        return UpdateReport(inserted=inserted)

    async def _remove_statements(self, quads: Quads) -> UpdateReport:
        reads = await self._budget.run(lambda: Footprint.of([quads.s, quads.p, quads.o, quads.g]), len(quads))
        await self._client.prepare(lambda: reads)
        held = await shard_scans.claims(self._client, quads)

        if not held.size:
            return UpdateReport()
        size = len(quads) + held.shape[1]
        meant = await self._budget.run(lambda: _claims_meant(quads, held, self._budget), size)
        return await self._remove_claims(*meant, quads.terms)

    async def _remove_claims(self, claims: Entries, statements: Positions, terms: Terms) -> UpdateReport:
        """Remove those that the caller may. `statements` numbers the statement that each claim is on."""
        caller, guarded = self._caller, 0
        owners = {NO_OWNER, caller.owner}
        if not caller.holds_network_key and not owners.issuperset(distinct(claims[OWNER]).tolist()):
            allowed = is_in(claims[OWNER], as_ids(owners | await caller.aliases(self._source)))
            refused = np.setdiff1d(statements[~allowed], statements[allowed])
            if len(refused):
                raise self._refusal(claims[S:G, (statements == refused[0]).argmax()], len(refused), terms)
            guarded, claims = len(np.unique(statements[~allowed])), claims.compress(allowed, axis=1)
        claims = claims.copy()
        claims[STAMP] = REMOVED
        count = claims.shape[1]
        removed = (
            await self._budget.run(lambda: len(distinct(mix(*claims[S : G + 1]))), count)
            if count > 1
            else count
        )
        await self._transaction.write(Claims(claims, terms))
        return UpdateReport(removed=removed, still_claimed=guarded)

    def _refusal(self, statement: Entries, count: int, terms: Terms) -> Forbidden:
        example = " ".join(str(text)[:200] for text in terms.lookup(statement))
        others = f" (and {count - 1:,} more)" if count > 1 else ""
        secret = "another secret" if self._caller.owner else "a secret, and none was given"
        return Forbidden(f"nothing was changed: {example}{others} was published with {secret}")


def _claims_meant(quads: Quads, held: Entries, budget: Budget) -> tuple[Entries, Positions]:
    """The claims that are in the graphs that are named, and for each a number for its quad."""
    if len(quads) == 1:
        statement, claim, graph = np.zeros(held.shape[1], np.intp), np.arange(held.shape[1]), quads.g
    else:
        asked = Rows({"s": quads.s, "p": quads.p, "o": quads.o, "g": quads.g}, len(quads)).distinct()
        claims = Rows({"s": held[S], "p": held[P], "o": held[O], "g": held[G]}, held.shape[1])
        # Without the graph, a statement that is removed from n graphs would make n * n pairs.
        statement, claim = matching_pairs(asked, claims, "spog", budget)
        if len(anywhere := (asked["g"] == ANY_GRAPH).nonzero()[0]):
            which, more = matching_pairs(asked.take(anywhere), claims, "spo", budget)
            statement, claim = np.append(statement, anywhere[which]), np.append(claim, more)
        graph = asked["g"][statement]
    held_in = held[G].take(claim)
    fits = (graph == held_in) | ((graph == ANY_GRAPH) & (held_in != SYSTEM_GRAPH))
    return held.take(claim[fits], axis=1), statement[fits]
