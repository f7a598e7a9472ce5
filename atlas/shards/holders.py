"""A shard's numbered holder list: where it does live, as against where Kademlia says that it should."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from atlas.overlay.peers import Body, Contact, NodeId


@dataclass(frozen=True, slots=True)
class Holder:
    """A node and its store. A node that lost its disk has another `life`, so it is not this holder."""

    contact: Contact
    life: int

    @property
    def id(self) -> NodeId:
        return self.contact.id


@dataclass(frozen=True, slots=True)
class Holders:
    """All members but those `behind`, always a minority, had every earlier write when the list was agreed."""

    number: int
    members: tuple[Holder, ...]
    behind: tuple[NodeId, ...] = ()

    @property
    def majority(self) -> int:
        return majority_of(len(self.members))

    @property
    def witnesses(self) -> int:
        """The fewest members that include one of every majority."""
        return len(self.members) - self.majority + 1

    @property
    def ids(self) -> list[NodeId]:
        return [member.contact.id for member in self.members]

    def life_of(self, node: NodeId) -> int:
        return next(member.life for member in self.members if member.contact.id == node)

    def to_wire(self) -> list[Any]:
        members = [[*member.contact.to_wire(), member.life] for member in self.members]
        return [self.number, members, list(self.behind)]

    @classmethod
    def from_wire(cls, body: Body) -> Holders:
        number, members, behind = body
        return cls(
            number, tuple(Holder(Contact(*contact), life) for *contact, life in members), tuple(behind)
        )


def majority_of(count: int) -> int:
    return count // 2 + 1


def lists_to_wire(lists: Mapping[int, Holders]) -> list[Any]:
    return [[shard, holders.to_wire()] for shard, holders in lists.items()]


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
