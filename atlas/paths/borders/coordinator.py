"""The asking node's part: it plans among groups, sends each peer its batch, and merges the subgraphs."""

from __future__ import annotations

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from atlas.engine.holders.client import with_failover
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.paths.arrays import NO_EDGES, Edges, as_rows
from atlas.paths.borders import peer, superpeer
from atlas.paths.borders.calls import Calls, Tally
from atlas.paths.borders.groups import key_of
from atlas.paths.borders.index import Borders, ResourceIndex
from atlas.paths.borders.plan import Crossing, Ends, Gates, PlanGraph
from atlas.paths.borders.trace import SAMPLE, SearchTrace
from atlas.paths.image.layer import Layer
from atlas.paths.image.table import StatementTable
from atlas.paths.search.query import PathQuery
from atlas.rdf.columns import Ids
from atlas.shards.access import ShardAccess

_BYTES_A_STATEMENT = 120


@dataclass(frozen=True, slots=True)
class _GroupPlan:
    number: int
    superpeer: Contact
    peers: dict[Contact, list[int]]

    def placement(self) -> Body:
        return [[[node.id, node.host, node.port], graphs] for node, graphs in self.peers.items()]


class Coordinator:
    def __init__(self, shards: ShardAccess) -> None:
        self._shards = shards
        # Both by whether the schema's statements count as links.
        self._lists: dict[bool, dict[int, tuple[bytes, Ids]]] = {False: {}, True: {}}
        self._borders: dict[bool, tuple[list[bytes], Borders]] = {}

    async def gather(
        self,
        question: PathQuery,
        graphs: Mapping[int, int],
        version: int,
        budget: Budget,
        tally: Tally,
        explain: bool,
    ) -> tuple[Layer, SearchTrace]:
        """Links among which are all the paths that answer the question. `graphs` gives each one's group."""

        async def attempt(avoid: list[NodeId]) -> tuple[Layer, SearchTrace]:
            calls = Calls(self._shards.peers, secrets.token_bytes(12), version, budget, tally)
            return await self._attempt(calls, question, await self._place(graphs, avoid), explain)

        return await with_failover(attempt, budget)

    async def _place(self, graphs: Mapping[int, int], avoid: Collection[NodeId]) -> list[_GroupPlan]:
        scheme = self._shards.scheme
        keys = {*graphs, *map(key_of, graphs.values())}
        readers = await self._shards.readers({scheme.shard(key) for key in keys}, avoid)
        holder = {shard: node for node, shards in readers.items() for shard in shards}
        groups: dict[int, _GroupPlan] = {}
        for graph, number in sorted(graphs.items()):
            group = groups.setdefault(number, _GroupPlan(number, holder[scheme.shard(key_of(number))], {}))
            group.peers.setdefault(holder[scheme.shard(graph)], []).append(graph)
        return list(groups.values())

    async def _attempt(
        self, calls: Calls, question: PathQuery, groups: list[_GroupPlan], explain: bool
    ) -> tuple[Layer, SearchTrace]:
        borders, known = await self._find_borders(calls, groups, bool(question.schema_predicates))
        plan, gates = await _measure(calls, question, groups, borders, known)
        peer_of = {
            graph: node for group in groups for node, graphs in group.peers.items() for graph in graphs
        }
        record = SearchTrace({group.number: group.superpeer for group in groups}, peer_of, borders)

        batches = plan.batches(plan.from_ends(), question.max_length, SAMPLE)
        crossed = [(group, batch) for group, batch in zip(groups, batches, strict=True) if batch]
        sample = SAMPLE if explain else 0
        requests = [
            (group.superpeer, [group.number, question.max_length, [batch.before, batch.after], sample])
            for group, batch in crossed
        ]
        work = defaultdict(list)
        plans = await calls.each(superpeer.PLAN, "plans", requests)
        for (group, batch), (asked, layout) in zip(crossed, plans, strict=True):
            record.groups[group.number] = batch, layout
            for graph, before, after, count, subqueries in asked:
                work[peer_of[graph]].append([graph, before, after])
                record.subqueries[graph] = count, subqueries

        requests = [(node, [question.to_wire(), *map(list, gates), batch]) for node, batch in work.items()]
        replies = await calls.each(peer.SUBGRAPH, "subgraphs", requests)
        for asked, (_, sizes) in zip(work.values(), replies, strict=True):
            record.returned.update(zip((graph for graph, _, _ in asked), sizes, strict=True))
        total = sum(record.returned.values())
        calls.budget.check_memory(total * _BYTES_A_STATEMENT, f"merging subgraphs of {total:,} statements")
        return await calls.budget.run(lambda: _merge([edges for edges, _ in replies]), total), record

    async def _find_borders(
        self, calls: Calls, groups: list[_GroupPlan], with_schema: bool
    ) -> tuple[Borders, list[bytes | None]]:
        """The borders between groups, and the key of those that each super-peer already has."""
        held = dict(self._lists[with_schema])
        requests = [
            (
                group.superpeer,
                [group.number, with_schema, group.placement(), held.get(group.number, [None])[0]],
            )
            for group in groups
        ]
        replies = await calls.each(superpeer.RESOURCES, "borders", requests)
        for group, (_, digest, resources) in zip(groups, replies, strict=True):
            if resources is not None:
                self._lists[with_schema][group.number] = held[group.number] = digest, resources
        digests = [held[group.number][0] for group in groups]
        lists = [held[group.number][1] for group in groups]
        found = self._borders.get(with_schema)
        if found is None or found[0] != digests:
            found = digests, await asyncio.to_thread(lambda: ResourceIndex(lists).borders())
            self._borders[with_schema] = found
        return found[1], [key for key, _, _ in replies]


async def _measure(
    calls: Calls, question: PathQuery, groups: list[_GroupPlan], borders: Borders, known: list[bytes | None]
) -> tuple[PlanGraph, list[Gates]]:
    requests = []
    for group, side, key in zip(groups, borders.frontages, known, strict=True):
        outer = None if key == side.key else [side.key, side.resources, side.places]
        requests.append((group.superpeer, [group.number, question.to_wire(), outer]))
    replies = await calls.each(superpeer.DISTANCES, "borders", requests)
    crossings = [
        Crossing(side.borders, between, Ends(*ends))
        for side, (between, ends, *_) in zip(borders.frontages, replies, strict=True)
    ]
    gates = [Gates.nearest(reply[side] for reply in replies) for side in (2, 3)]
    return PlanGraph(len(borders), crossings), gates


def _merge(subgraphs: list[Edges]) -> Layer:
    """A statement that two knowledgebases hold counts once."""
    triples = np.concatenate([NO_EDGES[:3], *subgraphs], axis=1)
    triples = triples.take(as_rows(triples).groups()[0], axis=1)
    return Layer(StatementTable.build(np.vstack([triples, np.zeros_like(triples[:1])])))
