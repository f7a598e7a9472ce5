"""Questions that every holder answers about its own shards: graphs, versions, statements and claims."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from atlas.engine.chains.job import rows_to_wire
from atlas.engine.chains.matching import reads_by_graph, visible
from atlas.engine.rows import Rows, has_match
from atlas.engine.shard_client import ShardClient
from atlas.engine.source import Scope
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import LAST_RESERVED, SYSTEM_GRAPH, Ids, Quads, as_ids, distinct, run_starts
from atlas.rdf.terms import Term, term_id
from atlas.shards.access import ShardAccess
from atlas.shards.keys import predicate_keys
from atlas.storage.entries import NO_ENTRIES, Entries, G, Index, O, P, S
from atlas.storage.schema import DIGEST
from atlas.storage.snapshot import Snapshot

_FIELDS = {"s": S, "p": P, "o": O, "g": G}
_SETTLING_SECONDS = 0.25


def serve_scans(shards: ShardAccess) -> None:
    def serve(name: str, answer: Callable[..., Body], *, heavy: bool = True) -> None:
        async def handler(_: Contact, body: Body) -> Body:
            snapshot = shards.read(body[0])

            def work() -> Body:
                with snapshot:
                    return answer(snapshot, *body)

            return await asyncio.to_thread(work) if heavy else work()

        shards.peers.handle(f"engine.{name}", handler)

    async def settled_digests(_: Contact, body: Body) -> Body:
        with shards.read(body[0]) as snapshot:
            held, digests = _digests(snapshot, *body)
        try:
            async with asyncio.timeout(_SETTLING_SECONDS):
                await shards.finished()
        except TimeoutError:
            digests = [secrets.randbits(64) for _ in held]
        return [held, digests]

    shards.peers.handle("engine.settled_digests", settled_digests)
    serve("graphs", _graphs)
    serve("digests", _digests, heavy=False)
    serve("statements", _statements)
    serve("statements_with", _statements_with)
    serve("claims", _claims)


async def graphs(client: ShardClient) -> Ids:
    replies = await client.holders(
        range(client.shards.scheme.shard_count), "engine.graphs", lambda held: [held]
    )
    return distinct(as_ids(graph for reply in replies for graph in reply))


def _graphs(snapshot: Snapshot, held: list[int]) -> Body:
    table, ranges = snapshot.by_graph(), snapshot.key_ranges(held)
    return [
        graph
        for graph in table.leading()
        if graph > LAST_RESERVED
        and next(table.scan((((graph, *low), (graph, *high)) for low, high in ranges), 1), None)
    ]


async def versions(client: ShardClient, settled: bool) -> list[int]:
    method = "engine.settled_digests" if settled else "engine.digests"
    return await _versions(client, method, Index.SUBJECT, range(client.shards.scheme.shard_count))


async def version_of(client: ShardClient, predicates: Iterable[Term]) -> int:
    scheme = client.shards.scheme
    shards = {scheme.shard(key) for predicate in predicates for key in predicate_keys(term_id(predicate))}
    return sum(await _versions(client, "engine.digests", Index.PREDICATE, sorted(shards))) % (1 << 64)


async def statements_with(client: ShardClient, predicates: Iterable[Term]) -> tuple[Rows, int]:
    homes = {
        key: client.shards.scheme.shard(key) for each in predicates for key in predicate_keys(term_id(each))
    }
    replies = await client.holders(
        sorted(set(homes.values())),
        "engine.statements_with",
        lambda held: [held, sorted(key for key, shard in homes.items() if shard in held)],
    )
    rows = Rows.concat([Rows.empty("spo"), *(Rows(*found) for found, _ in replies)])
    version = sum(sum(digests) for _, digests in replies) % (1 << 64)
    return await client.budget.run(rows.distinct, len(rows)), version


def _statements_with(snapshot: Snapshot, held: list[int], keys: list[int]) -> Body:
    parts = [Rows.empty("spo")]
    for found in snapshot.table(Index.PREDICATE).probe(as_ids(keys)):
        rows = Rows({name: found.column(_FIELDS[name]) for name in "spo"}, found.length)
        parts.append(rows.filter(found.column(G) != SYSTEM_GRAPH))
    return [rows_to_wire(Rows.concat(parts)), snapshot.summary(Index.PREDICATE)[DIGEST, held].tolist()]


async def _versions(client: ShardClient, method: str, index: Index, shards: Sequence[int]) -> list[int]:
    replies = await client.holders(shards, method, lambda held: [held, int(index)])
    digests = {shard: digest for reply in replies for shard, digest in zip(*reply, strict=True)}
    return [digests[shard] for shard in shards]


def _digests(snapshot: Snapshot, held: list[int], index: int) -> Body:
    return [held, snapshot.summary(Index(index))[DIGEST, held].tolist()]


async def statements(client: ShardClient, shards: Sequence[int], graphs: frozenset[int] | None) -> Rows:
    listed = None if graphs is None else list(graphs)
    replies = await client.holders(shards, "engine.statements", lambda held: [held, listed])
    return Rows.concat([Rows.empty(_FIELDS), *(Rows(*reply) for reply in replies)])


def _statements(snapshot: Snapshot, held: list[int], graphs: list[int] | None) -> Body:
    ranges = snapshot.key_ranges(held)
    scope = Scope(None if graphs is None else frozenset(graphs), "g")
    if reads_by_graph(scope):
        found = snapshot.by_graph().scan(
            ((g, *low), (g, *high)) for g in graphs or () for low, high in ranges
        )
    else:
        found = snapshot.table(Index.SUBJECT).scan(ranges)
    parts = [Rows.empty(_FIELDS)]
    for selection in found:
        seen = selection if graphs is None else visible(selection, scope)
        rows = Rows({name: seen.column(field) for name, field in _FIELDS.items()}, seen.length)
        parts.append(
            rows.filter(run_starts(*rows.columns.values()) & (rows["g"] != SYSTEM_GRAPH))
            if graphs is None
            else rows
        )
    return rows_to_wire(Rows.concat(parts))


async def claims(client: ShardClient, quads: Quads) -> Entries:
    """Every claim on the statements, live or removed, in any graph."""
    homes = client.shards.scheme.shards(quads.s)
    wanted = Rows({"s": quads.s, "p": quads.p, "o": quads.o}, len(quads))
    replies = await client.holders(
        np.unique(homes).tolist(),
        "engine.claims",
        lambda held: [held, rows_to_wire(wanted.filter(np.isin(homes, held)))],
    )
    return np.concatenate([NO_ENTRIES, *replies], axis=1)


def _claims(snapshot: Snapshot, _: list[int], statements: Body) -> Body:
    wanted, parts = Rows(*statements), [NO_ENTRIES]
    subjects = distinct(wanted["s"])
    tables = snapshot.table(Index.SUBJECT), snapshot.table(Index.SUBJECT, tombstones=True)
    for found in (found for table in tables for found in table.probe(subjects)):
        rows = Rows({name: found.column(_FIELDS[name]) for name in "spo"}, found.length)
        parts.append(found.filter(has_match(rows, wanted, "spo", Budget())).entries())
    return np.concatenate(parts, axis=1)
