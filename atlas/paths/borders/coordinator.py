"""The asking node's part: it plans among groups, sends each peer its batch, and merges the subgraphs."""

from __future__ import annotations

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas.engine.holders.client import with_failover
from atlas.limits import Budget
from atlas.overlay.peers import Contact, NodeId
from atlas.paths.arrays import NO_EDGES, Distances, Edges, as_rows
from atlas.paths.borders.calls import SearchClient, Tally
from atlas.paths.borders.groups import key_of
from atlas.paths.borders.index import Borders, ResourceIndex
from atlas.paths.borders.messages import (
    AnswerSubqueries,
    BorderMap,
    ListGroupResources,
    MeasureGroup,
    PeerShare,
    PlanGroup,
)
from atlas.paths.borders.plan import Crossing, Gates, PlanGraph
from atlas.paths.borders.trace import SAMPLE, SearchTrace
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable
from atlas.paths.search.query import PathQuery
from atlas.rdf.columns import Ids
from atlas.shards.access import ShardAccess

_BYTES_A_STATEMENT = 120


@dataclass(frozen=True, slots=True)
class _PlacedGroup:
    number: int
    superpeer: Contact
    peers: dict[Contact, list[int]]

    def shares(self) -> list[PeerShare]:
        return [PeerShare(node, graphs) for node, graphs in self.peers.items()]


class Coordinator:
    """Leads a search through its three rounds, and remembers the borders between groups for the next."""

    def __init__(self, shards: ShardAccess) -> None:
        self._shards = shards
        # Both by whether the schema's statements count as links.
        self._lists: dict[bool, dict[int, tuple[bytes, Ids]]] = {False: {}, True: {}}
        self._borders: dict[bool, tuple[list[bytes], Borders]] = {}

    async def gather(
        self,
        query: PathQuery,
        graphs: Mapping[int, int],
        version: int,
        budget: Budget,
        tally: Tally,
        *,
        explain: bool,
    ) -> tuple[Layer, SearchTrace]:
        """Fetch enough links to hold every path that answers the query. `graphs` gives each graph's group."""

        sample = SAMPLE if explain else 0
        # A peer is told which knowledgebases to read.
        query = replace(query, graphs=None)

        async def attempt(avoid: list[NodeId]) -> tuple[Layer, SearchTrace]:
            calls = SearchClient(self._shards.peers, secrets.token_bytes(12), version, budget, tally)
            return await self._attempt(calls, query, await self._place(graphs, avoid), sample)

        return await with_failover(attempt, budget)

    async def _place(self, graphs: Mapping[int, int], avoid: Collection[NodeId]) -> list[_PlacedGroup]:
        scheme = self._shards.scheme
        keys = {*graphs, *map(key_of, graphs.values())}
        readers = await self._shards.readers({scheme.shard(key) for key in keys}, avoid)
        holder = {shard: node for node, shards in readers.items() for shard in shards}
        groups: dict[int, _PlacedGroup] = {}
        for graph, number in sorted(graphs.items()):
            group = groups.setdefault(number, _PlacedGroup(number, holder[scheme.shard(key_of(number))], {}))
            group.peers.setdefault(holder[scheme.shard(graph)], []).append(graph)
        return list(groups.values())

    async def _attempt(
        self, calls: SearchClient, query: PathQuery, groups: list[_PlacedGroup], sample: int
    ) -> tuple[Layer, SearchTrace]:
        borders, known = await self._find_borders(calls, groups, bool(query.schema_predicates))
        plan, gates = await _measure(calls, query, groups, borders, known)
        peer_of = {
            graph: node for group in groups for node, graphs in group.peers.items() for graph in graphs
        }
        record = SearchTrace({group.number: group.superpeer for group in groups}, peer_of, borders)

        batches = plan.batches(plan.from_ends(), query.max_length, SAMPLE)
        crossed = [(group, batch) for group, batch in zip(groups, batches, strict=True) if batch]
        requests = [
            (
                group.superpeer,
                PlanGroup(group.number, query.max_length, (batch.before, batch.after), sample),
            )
            for group, batch in crossed
        ]
        work: defaultdict[Contact, dict[int, Sequence[Distances]]] = defaultdict(dict)
        for (group, batch), planned in zip(crossed, await calls.each("plans", requests), strict=True):
            record.groups[group.number] = batch, planned.borders
            record.subqueries |= planned.batches
            for graph, own in planned.batches.items():
                work[peer_of[graph]][graph] = own.before, own.after

        replies = await calls.each(
            "subgraphs", [(node, AnswerSubqueries(query, gates, limits)) for node, limits in work.items()]
        )
        for graphs, reply in zip(work.values(), replies, strict=True):
            record.returned.update(zip(graphs, reply.sizes, strict=True))
        total = sum(record.returned.values())
        calls.budget.check_memory(total * _BYTES_A_STATEMENT, f"merging subgraphs of {total:,} statements")
        return await calls.budget.run(lambda: _merge([reply.edges for reply in replies]), total), record

    async def _find_borders(
        self, calls: SearchClient, groups: list[_PlacedGroup], with_schema: bool
    ) -> tuple[Borders, list[bytes | None]]:
        """The borders between groups, and the key of those that each super-peer already has."""
        held = dict(self._lists[with_schema])
        known = {number: digest for number, (digest, _) in held.items()}
        requests = [
            (
                group.superpeer,
                ListGroupResources(group.number, with_schema, group.shares(), known.get(group.number)),
            )
            for group in groups
        ]
        replies = await calls.each("borders", requests)
        for group, reply in zip(groups, replies, strict=True):
            if reply.resources is not None:
                self._lists[with_schema][group.number] = held[group.number] = reply.digest, reply.resources
        digests = [held[group.number][0] for group in groups]
        lists = [held[group.number][1] for group in groups]
        found = self._borders.get(with_schema)
        if found is None or found[0] != digests:
            found = digests, await asyncio.to_thread(lambda: ResourceIndex(lists).borders())
            self._borders[with_schema] = found
        return found[1], [reply.borders_key for reply in replies]


async def _measure(
    calls: SearchClient,
    query: PathQuery,
    groups: list[_PlacedGroup],
    borders: Borders,
    known: list[bytes | None],
) -> tuple[PlanGraph, list[Gates]]:
    requests = []
    for group, side, key in zip(groups, borders.frontages, known, strict=True):
        outer = None if key == side.key else BorderMap(side.key, side.resources, side.places)
        requests.append((group.superpeer, MeasureGroup(group.number, query, outer)))
    replies = await calls.each("borders", requests)
    crossings = []
    for side, reply in zip(borders.frontages, replies, strict=True):
        assert reply.between is not None, "a super-peer always measures its group"
        crossings.append(Crossing(side.borders, reply.between, reply.ends))
    gates = [Gates.nearest(reply.gates[end] for reply in replies) for end in (0, 1)]
    return PlanGraph(len(borders), crossings), gates


def _merge(subgraphs: list[Edges]) -> Layer:
    """The subgraphs as one layer, in which a statement that two knowledgebases hold counts once."""
    triples = np.concatenate([NO_EDGES[:3], *subgraphs], axis=1)
    triples = triples.take(as_rows(triples).groups()[0], axis=1)
    return Layer(StatementTable.build(np.vstack([triples, np.zeros_like(triples[:1])])))
