"""Whom a node knows: Kademlia's buckets, each node's latest address, and the nodes that went quiet.

Only a node's own word, freshly given, puts it here or changes its address.
"""

from __future__ import annotations

import heapq
import logging
from collections import Counter
from typing import Any

from kademlia.node import Node
from kademlia.routing import RoutingTable

from atlas.overlay.peers import Contact, NodeId

log = logging.getLogger(__name__)

ID_BYTES = 20
BUCKET_SIZE = 20
_MAX_LOST = 256


def as_contact(fields: Any) -> Contact:
    """A contact from the wire or from disk, or `ValueError`."""
    match fields:
        case [bytes(identifier), str(host), int(port)] if (
            len(identifier) == ID_BYTES and 0 < len(host) < 256 and host.isprintable() and 0 <= port < 1 << 16
        ):
            return Contact(identifier, host, port)
    raise ValueError("not a contact")


def as_node(contact: Contact) -> Node:
    return Node(contact.id, contact.host, contact.port)


def distance(one: bytes, other: bytes) -> int:
    return int.from_bytes(one) ^ int.from_bytes(other)


class Routing(RoutingTable):  # type: ignore[misc]
    """The kademlia library's routing table, with the latest address of each node and a list of lost ones."""

    def __init__(self, protocol: object, me: Contact) -> None:
        super().__init__(protocol, BUCKET_SIZE, as_node(me))
        self.me = me
        self.addresses: dict[NodeId, Contact] = {}  # also of nodes that no bucket has room for
        self.lost: dict[NodeId, Contact] = {}
        self.times_heard: Counter[NodeId] = Counter()

    def contacts(self) -> list[Contact]:
        return [Contact(node.id, node.ip, node.port) for node in self._nodes()]

    def find_neighbors(self, node: Node, k: int | None = None, exclude: Node | None = None) -> list[Node]:
        # The library stops at the first k that it meets, and leaves out an exact match.
        self.buckets[self.get_bucket_for(node)].touch_last_updated()
        others = [other for other in self._nodes() if not exclude or other.id != exclude.id]
        return heapq.nsmallest(k or self.ksize, others, key=node.distance_to)

    def is_news(self, contact: Contact) -> bool:
        """Whether hearing from `contact` would change anything here."""
        if contact.id == self.me.id:
            return False
        if contact.id in self.lost or self.addresses.get(contact.id, contact) != contact:
            return True
        node = as_node(contact)
        return bool(self.is_new_node(node)) and self._has_room(node)

    def welcome(self, contact: Contact) -> None:
        if contact.id == self.me.id:
            return
        self.times_heard[contact.id] += 1
        if self.addresses.get(contact.id) != contact:
            news = "is back" if self.lost.pop(contact.id, None) else "is"
            log.info("node %s %s at %s", contact.id.hex()[:12], news, contact.address)
            self._move_in(contact)
        node = as_node(contact)
        if not self.is_new_node(node) or self._has_room(node):
            self.add_contact(node)

    def lose(self, contact: Contact) -> None:
        """Note that `contact` does not answer, unless the node is known to have moved."""
        if self.addresses.get(contact.id, contact) != contact:
            return
        if self.addresses.pop(contact.id, None):
            log.warning("node %s at %s does not answer", contact.id.hex()[:12], contact.address)
        self.remove_contact(as_node(contact))
        self.lost[contact.id] = contact
        if len(self.lost) > _MAX_LOST:
            del self.lost[next(iter(self.lost))]

    def _move_in(self, contact: Contact) -> None:
        # A wiped machine comes back under a new id, and must not count as two nodes.
        for known in (self.addresses, self.lost):
            for other in [c for c in known.values() if c.port == contact.port and c.host == contact.host]:
                del known[other.id]
                self.remove_contact(as_node(other))
        self.addresses[contact.id] = contact

    def _has_room(self, node: Node) -> bool:
        bucket = self.buckets[self.get_bucket_for(node)]
        return len(bucket) < self.ksize or bool(bucket.has_in_range(self.node))

    def _nodes(self) -> list[Node]:
        return [node for bucket in self.buckets for node in bucket.nodes.values()]
