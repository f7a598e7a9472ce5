"""Questions that every holder answers about its own shards: graphs, statements and claims."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from atlas.engine.chains.matching import reads_by_graph, visible
from atlas.engine.holders.client import ShardClient, with_failover
from atlas.engine.holders.messages import (
    ClaimPage,
    CountStatements,
    DigestGraph,
    FindClaims,
    FindTripleTerms,
    ListGraphs,
    ReadClaims,
    ReadPredicates,
    ReadStatements,
)
from atlas.engine.rows import Rows, has_match
from atlas.engine.source import Scope
from atlas.limits import MB, Budget
from atlas.overlay.messages import serve
from atlas.overlay.peers import Contact, NodeId
from atlas.rdf.arrays import mix
from atlas.rdf.columns import (
    DEFAULT_GRAPH,
    LAST_RESERVED,
    NO_IDS,
    SYSTEM_GRAPH,
    Ids,
    Quads,
    Terms,
    as_ids,
    distinct,
    run_starts,
)
from atlas.shards.access import ShardAccess
from atlas.shards.keys import predicate_keys
from atlas.shards.log.footprints import EVERYTHING
from atlas.storage.blocks import Selection
from atlas.storage.entries import NO_ENTRIES, OWNER, Claims, Entries, G, Index, O, P, S, mentioned_ids
from atlas.storage.snapshot import Snapshot
from atlas.storage.table import Range

R = TypeVar(
    "R",
    ListGraphs,
    ReadStatements,
    ReadPredicates,
    FindClaims,
    ReadClaims,
    DigestGraph,
    CountStatements,
    FindTripleTerms,
)

LAST_ID = (1 << 64) - 1
PAGE_CLAIMS, _PAGE_TEXT_BYTES = 200_000, 32 * MB
_FIELDS = {"s": S, "p": P, "o": O, "g": G}
_FEW_STATEMENTS = 100
# The texts of a page are read in growing slices, so that long literals cannot make it very large.
_FIRST_SLICE, _SLICE_GROWTH = 64, 4


def serve_scans(shards: ShardAccess) -> None:
    def answer_with(kind: type[R], answer: Callable[[Snapshot, R], object]) -> None:
        async def handler(_: Contact, request: R) -> object:
            snapshot = await shards.read(request.view, request.shards)
            if isinstance(request, FindClaims) and len(request.statements) <= _FEW_STATEMENTS:
                return answer(snapshot, request)
            return await asyncio.to_thread(answer, snapshot, request)

        serve(shards.peers, kind, handler)

    answer_with(ListGraphs, _graphs)
    answer_with(ReadStatements, _statements)
    answer_with(ReadPredicates, _statements_with)
    answer_with(FindTripleTerms, _triple_terms)
    answer_with(FindClaims, _claims)
    answer_with(ReadClaims, _claim_page)
    answer_with(DigestGraph, _digest)
    answer_with(CountStatements, _graph_sizes)


async def graphs(client: ShardClient) -> Ids:
    replies = await client.holders(client.every_shard, lambda held: ListGraphs(client.view, held))
    return distinct(as_ids(graph for reply in replies for graph in reply))


def _graphs(snapshot: Snapshot, request: ListGraphs) -> list[int]:
    table, ranges = snapshot.by_graph(), snapshot.key_ranges(request.shards)
    return [
        graph
        for graph in table.leading()
        if graph > LAST_RESERVED and next(table.scan(_in_graph(graph, ranges), 1), None)
    ]


async def statements_with(client: ShardClient, predicates: Iterable[int]) -> Rows:
    homes = {key: client.shards.scheme.shard(key) for each in predicates for key in predicate_keys(each)}
    replies = await client.holders(
        sorted(set(homes.values())),
        lambda held: ReadPredicates(
            client.view, held, sorted(key for key, shard in homes.items() if shard in held)
        ),
    )
    rows = Rows.concat([Rows.empty("spo"), *replies])
    return await client.budget.run(rows.distinct, len(rows))


def _statements_with(snapshot: Snapshot, request: ReadPredicates) -> Rows:
    parts = [Rows.empty("spo")]
    for found in snapshot.table(Index.PREDICATE).probe(as_ids(request.keys)):
        parts.append(_as_rows(found, "spo").filter(found.column(G) != SYSTEM_GRAPH))
    return Rows.concat(parts)


async def triple_terms(client: ShardClient, keys: Ids) -> Ids:
    homes = client.shards.scheme.shards(keys)
    replies = await client.holders(
        np.unique(homes).tolist(), lambda held: FindTripleTerms(client.view, held, keys[np.isin(homes, held)])
    )
    return distinct(np.concatenate([NO_IDS, *replies]))


def _triple_terms(snapshot: Snapshot, request: FindTripleTerms) -> Ids:
    found = snapshot.table(Index.INNER).probe(distinct(request.keys))
    return distinct(np.concatenate([NO_IDS, *(each.column(O) for each in found)]))


async def statements(client: ShardClient, shards: Sequence[int], graphs: frozenset[int] | None) -> Rows:
    listed = None if graphs is None else list(graphs)
    replies = await client.holders(shards, lambda held: ReadStatements(client.view, held, listed))
    return Rows.concat([Rows.empty(_FIELDS), *replies])


def _statements(snapshot: Snapshot, request: ReadStatements) -> Rows:
    ranges, graphs = snapshot.key_ranges(request.shards), request.graphs
    scope = Scope(None if graphs is None else frozenset(graphs), "g")
    if reads_by_graph(scope):
        found = snapshot.by_graph().scan(span for graph in graphs or () for span in _in_graph(graph, ranges))
    else:
        found = snapshot.table(Index.SUBJECT).scan(ranges)
    parts = [Rows.empty(_FIELDS)]
    for selection in found:
        rows = _as_rows(selection if graphs is None else visible(selection, scope), "spog")
        if graphs is None:
            rows = rows.filter(run_starts(*rows.columns.values()) & (rows["g"] != SYSTEM_GRAPH))
        parts.append(rows)
    return Rows.concat(parts)


async def claims(client: ShardClient, quads: Quads) -> Entries:
    """Every claim on the statements, in any graph."""
    homes = client.shards.scheme.shards(quads.s)
    wanted, shards = Rows({"s": quads.s, "p": quads.p, "o": quads.o}, len(quads)), np.unique(homes).tolist()

    def request(held: list[int]) -> FindClaims:
        return FindClaims(
            client.view, held, wanted if len(held) == len(shards) else wanted.filter(np.isin(homes, held))
        )

    return np.concatenate([NO_ENTRIES, *await client.holders(shards, request)], axis=1)


def _claims(snapshot: Snapshot, request: FindClaims) -> Entries:
    wanted, table = request.statements, snapshot.table(Index.SUBJECT)
    if len(wanted) <= _FEW_STATEMENTS:
        prefixes = sorted(set(zip(*(wanted[name].tolist() for name in "spo"), strict=True)))
        parts = [found.entries() for found in table.scan(zip(prefixes, prefixes, strict=True))]
    else:
        parts = [
            found.filter(has_match(_as_rows(found, "spo"), wanted, "spo", Budget())).entries()
            for found in table.probe(distinct(wanted["s"]))
        ]
    return np.concatenate([NO_ENTRIES, *parts], axis=1)


async def claim_pages(client: ShardClient, graphs: tuple[int, int]) -> AsyncIterator[Claims]:
    """All the claims in the graphs with ids from one bound to the other, in pages of bounded size.

    The claims on one statement are in one page.
    """
    view, scheme = client.view, client.shards.scheme
    # For each shard that is not finished, the statement to go on after.
    left: dict[int, list[int] | None] = dict.fromkeys(client.every_shard)

    async def attempt(avoid: list[NodeId]) -> tuple[list[int], ClaimPage]:
        first = next(iter(left))
        readers = await client.shards.readers(left, avoid)
        peer, held = next((peer, held) for peer, held in readers.items() if first in held)
        held = sorted(shard for shard in held if shard == first or left[shard] is None)
        return held, await client.call(peer, ReadClaims(view, held, graphs, left[first]))

    while left:
        client.budget.check()
        held, page = await with_failover(attempt, client.budget, client.point.failed)
        reached = scheme.shard_count if page.last is None else scheme.shard(page.last[0])
        for shard in held:
            if shard < reached:
                del left[shard]
        if page.last:
            left[reached] = page.last
        if len(page.claims):
            yield page.claims


async def statement_pages(client: ShardClient, graph: int | None) -> AsyncIterator[pl.DataFrame]:
    """The statements of one graph as text, in pages; or with None those of all graphs, with a column g."""

    def as_text(page: Claims) -> pl.DataFrame:
        quads = page.entries[S : G + 1]
        quads = quads.compress(run_starts(*quads) & (quads[-1] != SYSTEM_GRAPH), axis=1)
        names = "spog" if graph is None else "spo"
        return pl.DataFrame({name: page.terms.lookup(ids) for name, ids in zip(names, quads, strict=False)})

    await client.prepare(lambda: EVERYTHING)
    async for page in claim_pages(client, (0, LAST_ID) if graph is None else (graph, graph)):
        yield await asyncio.to_thread(as_text, page)


def _claim_page(snapshot: Snapshot, request: ReadClaims) -> ClaimPage:
    ranges = snapshot.key_ranges(request.shards)
    if request.after:
        ranges[0] = _following(request.after), ranges[0][1]
    found = next(_scan_graphs(snapshot, ranges, request.graphs, PAGE_CLAIMS), None)
    entries = found.entries() if found else NO_ENTRIES
    last = entries[S:G, -1].tolist() if entries.shape[1] >= PAGE_CLAIMS else None
    wanted = (entries[G] >= request.graphs[0]) & (entries[G] <= request.graphs[1])
    entries = entries.compress(wanted, axis=1)
    starts = run_starts(*entries[S:G]).nonzero()[0]
    parts, done, size = [], 0, 0
    while done < entries.shape[1] and size < _PAGE_TEXT_BYTES:
        place = starts.searchsorted(max(_FIRST_SLICE, _SLICE_GROWTH * done))
        stop = int(starts[place]) if place < len(starts) else entries.shape[1]
        parts.append(_texts_of(snapshot, entries[:, done:stop]))
        done, size = stop, size + int(parts[-1].texts.estimated_size())
    if done < entries.shape[1]:
        entries, last = np.ascontiguousarray(entries[:, :done]), entries[S:G, done - 1].tolist()
    return ClaimPage(Claims(entries, Terms.merge(parts)), last)


def _following(ids: Sequence[int]) -> list[int]:
    """The next statement in the order of ids."""
    *earlier, last = ids
    return [*earlier, last + 1] if last < LAST_ID else [*_following(earlier), 0]


def _texts_of(snapshot: Snapshot, entries: Entries) -> Terms:
    ids = mentioned_ids([entries])
    return snapshot.every_term(ids[ids > LAST_RESERVED])


async def digest(client: ShardClient, graph: int) -> tuple[int, int]:
    """A graph's number of statements, and a hash of them that does not depend on their order."""
    replies = await client.holders(client.every_shard, lambda held: DigestGraph(client.view, held, graph))
    return sum(count for count, _ in replies), sum(hashes for _, hashes in replies) & LAST_ID


def _digest(snapshot: Snapshot, request: DigestGraph) -> tuple[int, int]:
    scope, count, hashes = Scope(frozenset({request.graph})), 0, 0
    ranges = snapshot.key_ranges(request.shards)
    for selection in _scan_graphs(snapshot, ranges, (request.graph, request.graph), PAGE_CLAIMS):
        if (found := visible(selection, scope)).length:
            count += found.length
            hashes += int(mix(*map(found.column, (S, P, O))).sum())
    return count, hashes & LAST_ID


async def graph_sizes(client: ShardClient, shards: Sequence[int]) -> dict[int, Ids]:
    """For each shard, two rows: the graphs of the statements with subjects there, and how many each has."""
    replies = await client.holders(shards, lambda held: CountStatements(client.view, held))
    return {shard: sizes for reply in replies for shard, sizes in reply.items()}


def _graph_sizes(snapshot: Snapshot, request: CountStatements) -> dict[int, Ids]:
    table, sizes = snapshot.table(Index.SUBJECT), {}
    for shard in request.shards:
        counts: Counter[int] = Counter()
        for found in table.scan([snapshot.key_range(shard)]):
            if (graph := found.constant(G)) is not None and found.constant(OWNER) is not None:
                counts[graph] += found.length
            else:
                graphs = found.column(G)
                if found.constant(OWNER) is None:
                    graphs = graphs.compress(run_starts(*map(found.column, (S, P, O)), graphs))
                names, numbers = np.unique(graphs, return_counts=True)
                counts.update(dict(zip(names.tolist(), numbers.tolist(), strict=True)))
        del counts[SYSTEM_GRAPH]
        sizes[shard] = np.array([list(counts), list(counts.values())], np.uint64)
    return sizes


def _scan_graphs(
    snapshot: Snapshot, ranges: list[Range], graphs: tuple[int, int], at_most: int
) -> Iterator[Selection]:
    """Subject entries that include all those in the graphs."""
    if graphs[0] == graphs[1] != DEFAULT_GRAPH:
        return snapshot.by_graph().scan(_in_graph(graphs[0], ranges), at_most)
    return snapshot.table(Index.SUBJECT).scan(ranges, at_most)


def _in_graph(graph: int, ranges: Iterable[Range]) -> list[Range]:
    return [((graph, *low), (graph, *high)) for low, high in ranges]


def _as_rows(found: Selection, names: str) -> Rows:
    return Rows({name: found.column(_FIELDS[name]) for name in names}, found.length)
