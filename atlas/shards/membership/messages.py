"""The calls between nodes that concern membership and holder lists."""

from __future__ import annotations

from dataclasses import dataclass

from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.membership.holders import Holders, Vote


@wire
@dataclass(frozen=True, slots=True)
class Profile:
    """What a node says of itself. `starts` counts its folder's runs, and `run` is random for each."""

    contact: Contact
    incarnation: int
    starts: int
    run: int
    leaving: bool = False


@wire
@dataclass(frozen=True, slots=True)
class Welcome:
    """The profile of the node that was greeted, and the latest that it has seen of the greeter."""

    profile: Profile
    remembered: Profile


@dataclass(frozen=True, slots=True)
class Hello(Request[Welcome]):
    """Exchange profiles."""

    profile: Profile


@wire
@dataclass(frozen=True, slots=True)
class NewerLists:
    lists: dict[int, Holders]
    served: list[int]  # those of the shards asked about that the node can answer for


@dataclass(frozen=True, slots=True)
class ExchangeLists(Request[NewerLists]):
    """Learn the lists that are `told`, and return any that are newer than these `epochs`."""

    epochs: dict[int, int]
    told: dict[int, Holders]


@wire
@dataclass(frozen=True, slots=True)
class Promises:
    profile: Profile
    votes: dict[int, Vote]
    outbid_by: int  # the highest round that stood in the way of a promise


@dataclass(frozen=True, slots=True)
class Promise(Request[Promises]):
    """The first phase of Paxos, for the lists with these epochs. It seals them."""

    profile: Profile
    ballot: tuple[int, NodeId]
    epochs: dict[int, int]


@wire
@dataclass(frozen=True, slots=True)
class Accepted:
    profile: Profile
    shards: list[int]
    lease_seconds: float  # how long the log's leader may still answer on this node's lease


@dataclass(frozen=True, slots=True)
class Accept(Request[Accepted]):
    """The second phase of Paxos: each proposal is to follow the list of the epoch before its own."""

    ballot: tuple[int, NodeId]
    proposals: dict[int, Holders]


@wire
@dataclass(frozen=True, slots=True)
class TakenOver:
    profile: Profile
    shards: list[int]  # those that were copied whole from all their sources


@dataclass(frozen=True, slots=True)
class TakeOver(Request[TakenOver]):
    """Copy shards from their sources, in order to be on the lists that follow these."""

    lists: dict[int, Holders]
    sources: list[tuple[Contact, list[int]]]
