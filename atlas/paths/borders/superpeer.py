"""The super-peer's part: the index of its group's resources, the borders inside it, and its plan."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from atlas.overlay.peers import Contact
from atlas.paths.arrays import Distances, Numbers
from atlas.paths.borders.calls import Pins, SearchClient, SearchServer
from atlas.paths.borders.index import Borders, ResourceIndex, digest
from atlas.paths.borders.messages import (
    BorderMap,
    GroupPlan,
    InnerBorders,
    ListGraphResources,
    ListGroupResources,
    MeasureGraphs,
    MeasureGroup,
    Measurement,
    PeerShare,
    PlanGroup,
    ResourceList,
)
from atlas.paths.borders.plan import Crossing, Ends, Gates, PlanGraph, least_by
from atlas.paths.search.query import FAR, PathQuery
from atlas.rdf.columns import Ids, locate


@dataclass(frozen=True, slots=True)
class _GroupMember:
    """A knowledgebase, as its peer described it."""

    graph: int
    peer: Contact
    version: bytes
    chart: bytes | None
    digest: bytes
    resources: Ids


@dataclass(frozen=True, slots=True)
class _BorderLayout:
    """The group's borders, and the border between groups that each is part of, or -1."""

    key: bytes
    borders: Borders
    outer: Numbers

    @property
    def outer_count(self) -> int:
        return int(self.outer.max(initial=-1)) + 1


@dataclass(slots=True)
class _GroupIndex:
    """What one search knows of a group. The next search starts from a copy."""

    members: list[_GroupMember]
    index: ResourceIndex
    digest: bytes
    layout: _BorderLayout | None = None
    between: dict[bytes, Distances] = field(default_factory=dict)  # by chart key
    plan: PlanGraph | None = None


class SuperPeer:
    """Answers for the groups of knowledgebases whose keys fall in this node's shards."""

    def __init__(self, server: SearchServer) -> None:
        self._latest: dict[tuple[int, bool], _GroupIndex] = {}
        self._pins: Pins[_GroupIndex] = Pins()
        server.serve(ListGroupResources, self._list_resources)
        server.serve(MeasureGroup, self._measure)
        server.serve(PlanGroup, self._plan)

    async def _list_resources(self, calls: SearchClient, request: ListGroupResources) -> ResourceList:
        last = self._latest.get((request.group, request.with_schema))
        members = await _survey(calls, request, last.members if last else [])
        if last and [each.digest for each in members] == [each.digest for each in last.members]:
            group = replace(last, members=members)
        else:
            index = await asyncio.to_thread(ResourceIndex, [each.resources for each in members])
            group = _GroupIndex(members, index, digest(index.resources), between=last.between if last else {})
        self._latest[request.group, request.with_schema] = group
        self._pins.put(calls, request.group, group)
        resources = None if request.known_digest == group.digest else group.index.resources
        return ResourceList(group.digest, resources, group.layout.key if group.layout else None)

    async def _measure(self, calls: SearchClient, request: MeasureGroup) -> Measurement:
        group = self._pins.get(calls, request.group)
        if request.borders is not None:
            group.layout = await asyncio.to_thread(_lay_out, group.index, request.borders)
        assert group.layout is not None
        layout = group.layout
        crossings, gates = await _measure_members(calls, group, layout, request.query)
        plan = group.plan = PlanGraph(len(layout.borders), crossings)

        def summarise() -> Measurement:
            inner, outer, count = plan.from_ends(), layout.outer, layout.outer_count
            ends = Ends(
                least_by(outer, inner.from_start, count), least_by(outer, inner.to_end, count), inner.direct
            )
            return Measurement(plan.between(outer, count), ends, gates)

        return await asyncio.to_thread(summarise)

    async def _plan(self, calls: SearchClient, request: PlanGroup) -> GroupPlan:
        group = self._pins.take(calls, request.group)
        layout, plan = group.layout, group.plan
        assert layout is not None and plan is not None
        # The last place is for the start or the end. Borders inside the group fall on it, and take FAR.
        outside = [np.append(side[:-1], np.uint8(FAR))[layout.outer] for side in request.limits]
        batches = await asyncio.to_thread(
            lambda: plan.batches(plan.from_ends(*outside), request.max_length, request.sample)
        )
        graphs = [member.graph for member in group.members]
        by_graph = {graph: side.borders for graph, side in zip(graphs, layout.borders.frontages, strict=True)}
        return GroupPlan(
            {graph: batch for graph, batch in zip(graphs, batches, strict=True) if batch},
            InnerBorders(layout.borders.sizes, layout.outer, by_graph) if request.sample else None,
        )


async def _survey(
    calls: SearchClient, request: ListGroupResources, known: Iterable[_GroupMember]
) -> list[_GroupMember]:
    """Ask the group's peers for their resources, except for the lists that are `known` and unchanged."""
    held = {member.graph: member for member in known}

    def listing(share: PeerShare) -> ListGraphResources:
        digests = {graph: held[graph].digest if graph in held else None for graph in share.graphs}
        return ListGraphResources(request.with_schema, digests)

    replies = await calls.each("borders", [(share.peer, listing(share)) for share in request.shares])
    members = []
    for share, reply in zip(request.shares, replies, strict=True):
        for graph, own in zip(share.graphs, reply, strict=True):
            resources = held[graph].resources if own.resources is None else own.resources
            members.append(
                _GroupMember(graph, share.peer, own.version, own.borders_key, own.digest, resources)
            )
    return sorted(members, key=lambda member: member.graph)


def _lay_out(index: ResourceIndex, given: BorderMap) -> _BorderLayout:
    borders = index.borders(given.resources, given.places)
    outer = np.full(len(borders), -1)
    for frontage in borders.frontages:
        at, found = locate(frontage.resources, given.resources)
        outer[frontage.borders[frontage.places[found]]] = given.places[at[found]]
    return _BorderLayout(given.key, borders, outer)


async def _measure_members(
    calls: SearchClient, group: _GroupIndex, layout: _BorderLayout, query: PathQuery
) -> tuple[list[Crossing], list[Gates]]:
    """The distances in each knowledgebase.

    Only peers that hold an end, or whose graphs have changed, are asked.
    """
    frontages = layout.borders.frontages
    keys = [member.version + frontage.key for member, frontage in zip(group.members, frontages, strict=True)]
    members = list(zip(group.members, frontages, keys, strict=True))
    with_ends = {*group.index.containers(query.start), *group.index.containers(query.end)}
    asked: defaultdict[Contact, dict[int, BorderMap | None]] = defaultdict(dict)
    for place, (member, frontage, key) in enumerate(members):
        if member.chart != key or key not in group.between:
            asked[member.peer][member.graph] = BorderMap(key, frontage.resources, frontage.places)
        elif place in with_ends:
            asked[member.peer][member.graph] = None
    replies = await calls.each("borders", [(peer, MeasureGraphs(query, own)) for peer, own in asked.items()])
    measured = {
        graph: measurement
        for graphs, reply in zip(asked.values(), replies, strict=True)
        for graph, measurement in zip(graphs, reply, strict=True)
    }
    crossings = []
    for member, frontage, key in members:
        own = measured.get(member.graph) or Measurement(None, Ends.elsewhere(len(frontage.borders)), ())
        crossings.append(
            Crossing(frontage.borders, group.between[key] if own.between is None else own.between, own.ends)
        )
    group.between = {key: crossing.between for key, crossing in zip(keys, crossings, strict=True)}
    return crossings, [Gates.nearest(each.gates[end] for each in measured.values()) for end in (0, 1)]
