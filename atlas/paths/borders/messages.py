"""The calls of a search across knowledgebases, in the three rounds in which they are sent.

Each round goes from the coordinator to the super-peers, and the first two go on from there to the peers.
The first finds the borders, the second measures the distances between them, and the third plans the
subqueries, which the coordinator then sends to the peers itself. All travel inside a `SearchCall`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from atlas.engine.holders.messages import Allowance
from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Contact, NodeId, Traffic
from atlas.paths.arrays import Distances, Edges, Numbers
from atlas.paths.borders.plan import Ends, Gates, SubqueryBatch
from atlas.paths.search.query import PathQuery
from atlas.rdf.columns import Ids

wire(Traffic)
wire(PathQuery)


@wire
@dataclass(frozen=True, slots=True)
class SearchReply:
    """The reply to the inner request, or else the node that failed it and why."""

    reply: Any
    failure: tuple[NodeId, str] | None
    traffic: dict[str, Traffic]  # of the calls that answering it took, by their purpose


@dataclass(frozen=True, slots=True)
class SearchCall(Request[SearchReply]):
    """Carries one of the requests below. Every call of a search reads the same version."""

    search: bytes
    version: int
    allowance: Allowance
    request: Request[Any]


@wire
@dataclass(frozen=True, slots=True)
class ResourceList:
    """The resources of a knowledgebase or a group. They are None if the asker has them under this digest."""

    digest: bytes
    resources: Ids | None
    borders_key: bytes | None  # names the `BorderMap` that the sender has already
    version: bytes = b""  # of a knowledgebase's links


@dataclass(frozen=True, slots=True)
class ListGraphResources(Request[list[ResourceList]]):
    """Asks a peer for the resources of its knowledgebases."""

    with_schema: bool
    known_digests: dict[int, bytes | None]  # by graph


@wire
@dataclass(frozen=True, slots=True)
class PeerShare:
    peer: Contact
    graphs: list[int]


@dataclass(frozen=True, slots=True)
class ListGroupResources(Request[ResourceList]):
    """Asks a super-peer for the resources of its group, whose knowledgebases are at these peers."""

    group: int
    with_schema: bool
    shares: list[PeerShare]
    known_digest: bytes | None


@wire
@dataclass(frozen=True, slots=True)
class BorderMap:
    """Tells a container which of its resources are on borders, and the number of each one's border."""

    key: bytes
    resources: Ids
    places: Numbers


@wire
@dataclass(frozen=True, slots=True)
class Measurement:
    """The distances within one container. `between` is None unless its borders were new to it."""

    between: Distances | None
    ends: Ends
    gates: Sequence[Gates]  # of the start, and of the end


@dataclass(frozen=True, slots=True)
class MeasureGraphs(Request[list[Measurement]]):
    """Asks a peer for the distances within its knowledgebases."""

    query: PathQuery
    borders: dict[int, BorderMap | None]  # by graph; None where the peer has them


@dataclass(frozen=True, slots=True)
class MeasureGroup(Request[Measurement]):
    """Asks a super-peer for its group's edges in the plan graph of the level above."""

    group: int
    query: PathQuery
    borders: BorderMap | None  # those between groups; None if the super-peer has them


@wire
@dataclass(frozen=True, slots=True)
class InnerBorders:
    """The borders inside a group, for `explain`."""

    sizes: Numbers
    outer: Numbers  # the border between groups that each is part of, or -1
    by_graph: dict[int, Numbers]


@wire
@dataclass(frozen=True, slots=True)
class GroupPlan:
    batches: dict[int, SubqueryBatch]  # by graph, for those that a short walk crosses
    borders: InnerBorders | None


@dataclass(frozen=True, slots=True)
class PlanGroup(Request[GroupPlan]):
    """Asks a super-peer to divide its group's subqueries among the knowledgebases."""

    group: int
    max_length: int
    limits: Sequence[Distances]  # `before` and `after` of the group's own `SubqueryBatch`
    sample: int  # how many subqueries of each batch to list; with none, the borders are left out too


@wire
@dataclass(frozen=True, slots=True)
class Subgraph:
    edges: Edges  # each statement once
    sizes: list[int]  # how many each knowledgebase gave


@dataclass(frozen=True, slots=True)
class AnswerSubqueries(Request[Subgraph]):
    """Asks a peer for the statements that answer the subqueries of all its knowledgebases."""

    query: PathQuery
    gates: Sequence[Gates]
    limits: dict[int, Sequence[Distances]]  # by graph, as in `PlanGroup`
