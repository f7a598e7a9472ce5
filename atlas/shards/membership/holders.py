"""A shard's holder list, and a holder's vote on the next one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from atlas.overlay.messages import wire
from atlas.overlay.peers import Contact, NodeId

Ballot: TypeAlias = tuple[int, NodeId]


@wire
@dataclass(frozen=True, slots=True)
class Holder:
    """A node and its store. A node that lost its disk has another `incarnation`, and is not this holder."""

    contact: Contact
    incarnation: int

    @property
    def id(self) -> NodeId:
        return self.contact.id


@wire
@dataclass(frozen=True, slots=True)
class Holders:
    """A shard's holder list at one epoch.

    A majority of the members had all that was stored under earlier epochs when this list was agreed.

    The commit log is led by its first member, for as long as that node's `leader_run` lasts.
    """

    epoch: int
    members: tuple[Holder, ...]
    leader_run: int = 0

    @property
    def majority(self) -> int:
        return majority_of(len(self.members))

    @property
    def read_quorum(self) -> int:
        """The fewest members that include one of every majority."""
        return len(self.members) - self.majority + 1

    @property
    def ids(self) -> list[NodeId]:
        return [member.contact.id for member in self.members]

    @property
    def leader(self) -> NodeId:
        return self.members[0].contact.id


@wire
@dataclass(frozen=True, slots=True)
class Vote:
    """A Paxos acceptor's state. Any vote seals the present list: nothing more is stored under its epoch."""

    promised: tuple[int, NodeId]
    accepted: tuple[int, NodeId] | None = None
    choice: Holders | None = None


def majority_of(count: int) -> int:
    return count // 2 + 1


def nearest(key: bytes, nodes: Iterable[NodeId], count: int) -> list[NodeId]:
    target = int.from_bytes(key)
    return sorted(nodes, key=lambda node: int.from_bytes(node) ^ target)[:count]


def by_node(nodes_of: Mapping[int, Iterable[NodeId]]) -> dict[NodeId, list[int]]:
    """Each node's shards, so that it gets one message for all of them."""
    shards_of: dict[NodeId, list[int]] = {}
    for shard, nodes in nodes_of.items():
        for node in nodes:
            shards_of.setdefault(node, []).append(shard)
    return shards_of
