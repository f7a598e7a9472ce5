"""The super-peer's part: the index of its group's resources, the borders inside it, and its plan."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from atlas.overlay.peers import Body, Contact, Peers
from atlas.paths.arrays import Distances, Numbers
from atlas.paths.borders import peer
from atlas.paths.borders.calls import Calls, Pins, serve
from atlas.paths.borders.index import Borders, ResourceIndex, digest
from atlas.paths.borders.plan import Crossing, Ends, Gates, PlanGraph, least_by
from atlas.paths.search.query import FAR, PathQuery
from atlas.rdf.columns import Ids, locate

RESOURCES, DISTANCES, PLAN = "paths.group.resources", "paths.group.distances", "paths.group.plan"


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
    def __init__(self, peers: Peers) -> None:
        self._latest: dict[tuple[int, bool], _GroupIndex] = {}
        self._pins: Pins[_GroupIndex] = Pins()
        serve(peers, RESOURCES, self._resources)
        serve(peers, DISTANCES, self._distances)
        serve(peers, PLAN, self._plan)

    async def _resources(self, calls: Calls, body: Body) -> Body:
        """The key of the outer borders known here, and the group's resources unless the asker has them."""
        number, with_schema, placement, held = body
        last = self._latest.get((number, with_schema))
        members = await _survey(calls, with_schema, placement, last.members if last else [])
        if last and [each.digest for each in members] == [each.digest for each in last.members]:
            group = replace(last, members=members)
        else:
            index = await asyncio.to_thread(ResourceIndex, [each.resources for each in members])
            group = _GroupIndex(members, index, digest(index.resources), between=last.between if last else {})
        self._latest[number, with_schema] = group
        self._pins.put(calls, number, group)
        resources = None if held == group.digest else group.index.resources
        return [group.layout and group.layout.key, group.digest, resources]

    async def _distances(self, calls: Calls, body: Body) -> Body:
        """The group's edges in the plan graph of the level above, and the gates that lie in it."""
        number, wire, outer = body
        group, question = self._pins.get(calls, number), PathQuery.from_wire(wire)
        if outer is not None:
            group.layout = await asyncio.to_thread(_lay_out, group.index, *outer)
        assert group.layout is not None
        layout = group.layout
        crossings, gates = await _measure(calls, group, layout, question)
        plan = group.plan = PlanGraph(len(layout.borders), crossings)

        def summarise() -> Body:
            *sides, direct = plan.from_ends()
            ends = [least_by(layout.outer, np.asarray(side), layout.outer_count) for side in sides]
            return [plan.between(layout.outer, layout.outer_count), [*ends, direct], *map(list, gates)]

        return await asyncio.to_thread(summarise)

    async def _plan(self, calls: Calls, body: Body) -> Body:
        """Each knowledgebase's batch, given the group's own. With a `sample`, the borders are described."""
        number, max_length, limits, sample = body
        group = self._pins.take(calls, number)
        layout, plan = group.layout, group.plan
        assert layout is not None and plan is not None
        # The last place is for the start or the end. Borders inside the group fall on it, and take FAR.
        outside = [np.append(side[:-1], np.uint8(FAR))[layout.outer] for side in limits]
        batches = await asyncio.to_thread(lambda: plan.batches(plan.from_ends(*outside), max_length, sample))
        asked = [
            [member.graph, batch.before, batch.after, batch.count, batch.sample]
            for member, batch in zip(group.members, batches, strict=True)
            if batch is not None
        ]
        if not sample:
            return [asked, None]
        sides = zip(group.members, layout.borders.frontages, strict=True)
        return [asked, [layout.borders.sizes, layout.outer, [[one.graph, its.borders] for one, its in sides]]]


async def _survey(
    calls: Calls, with_schema: bool, placement: Body, known: Iterable[_GroupMember]
) -> list[_GroupMember]:
    held = {member.graph: member for member in known}
    peers = [(Contact(*contact), graphs) for contact, graphs in placement]
    requests = [
        (node, [with_schema, [[graph, held[graph].digest if graph in held else None] for graph in graphs]])
        for node, graphs in peers
    ]
    replies = await calls.each(peer.RESOURCES, "borders", requests)
    members = [
        _GroupMember(
            graph, node, version, chart, named, held[graph].resources if resources is None else resources
        )
        for (node, graphs), reply in zip(peers, replies, strict=True)
        for graph, (version, chart, named, resources) in zip(graphs, reply, strict=True)
    ]
    return sorted(members, key=lambda member: member.graph)


def _lay_out(index: ResourceIndex, key: bytes, resources: Ids, places: Numbers) -> _BorderLayout:
    borders = index.borders(resources, places)
    outer = np.full(len(borders), -1)
    for frontage in borders.frontages:
        at, found = locate(frontage.resources, resources)
        outer[frontage.borders[frontage.places[found]]] = places[at[found]]
    return _BorderLayout(key, borders, outer)


async def _measure(
    calls: Calls, group: _GroupIndex, layout: _BorderLayout, question: PathQuery
) -> tuple[list[Crossing], list[Gates]]:
    """Only the peers that hold an end, or whose borders or links have changed, are asked."""
    frontages = layout.borders.frontages
    keys = [member.version + frontage.key for member, frontage in zip(group.members, frontages, strict=True)]
    with_ends = {*group.index.containers(question.start), *group.index.containers(question.end)}
    requests: defaultdict[Contact, dict[int, Body]] = defaultdict(dict)
    for place, (member, frontage, key) in enumerate(zip(group.members, frontages, keys, strict=True)):
        if member.chart != key or key not in group.between:
            requests[member.peer][place] = [member.graph, [key, frontage.resources, frontage.places]]
        elif place in with_ends:
            requests[member.peer][place] = [member.graph, None]
    bodies = [(node, [question.to_wire(), list(asked.values())]) for node, asked in requests.items()]
    replies = await calls.each(peer.DISTANCES, "borders", bodies)
    measured = {
        place: answer
        for asked, reply in zip(requests.values(), replies, strict=True)
        for place, answer in zip(asked, reply, strict=True)
    }
    crossings = []
    for place, (frontage, key) in enumerate(zip(frontages, keys, strict=True)):
        between, ends = measured.get(place, (None, Ends.elsewhere(len(frontage.borders))))[:2]
        crossings.append(
            Crossing(frontage.borders, group.between[key] if between is None else between, Ends(*ends))
        )
    group.between = {key: crossing.between for key, crossing in zip(keys, crossings, strict=True)}
    return crossings, [Gates.nearest(answer[side] for answer in measured.values()) for side in (2, 3)]
