"""Choosing a new node's id so that it splits the most loaded region of the key space.

A region is the keys that share some leading bits. Keys are spread evenly, so the region with the
fewest nodes for its size puts the most load on each.
"""

from __future__ import annotations

import random
import time
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple, TypeAlias

from atlas.overlay.peers import Contact, NodeId
from atlas.overlay.routing import BUCKET_SIZE, ID_BYTES

Nearest: TypeAlias = Callable[[bytes, int], Awaitable[list[Contact]]]

# The node nearest this key hands out ids, so that joins through different seeds do not pick one region.
REGISTRAR_KEY = bytes(ID_BYTES)

_BITS = 8 * ID_BYTES
_SURVEY_BITS = 3
_PROMISE_SECONDS = 30


class Region(NamedTuple):
    prefix: int
    depth: int

    @classmethod
    def around(cls, key: int, depth: int) -> Region:
        return cls(key >> (_BITS - depth), depth)

    def has(self, key: int) -> bool:
        return key >> (_BITS - self.depth) == self.prefix

    def among(self, ids: Collection[int]) -> list[int]:
        return [identifier for identifier in ids if self.has(identifier)]

    def random_key(self) -> int:
        free = _BITS - self.depth
        return self.prefix << free | random.SystemRandom().getrandbits(free)


def founder_id() -> NodeId:
    """An id for a network's first node, so near the registrar's key that it stays the registrar."""
    return Region(0, 12).random_key().to_bytes(ID_BYTES)


def vacancy(region: Region, ids: Collection[int]) -> Region:
    """An empty part of `region`, found by going into the half with fewer nodes each time."""
    while ids := region.among(ids):
        low, high = (Region(2 * region.prefix + bit, region.depth + 1) for bit in (0, 1))
        region = low if len(low.among(ids)) < len(high.among(ids)) else high
    return region


class Registrar:
    """Gives out the ids of new nodes.

    The node nearest one fixed key does so, so that no two get the same place.
    """

    def __init__(self, nearest: Nearest) -> None:
        self._nearest = nearest
        self._promised: dict[int, float] = {}

    async def new_id(self) -> NodeId:
        regions, seen = await self._survey()
        now = time.monotonic()
        # An id counts as taken until its node has had time to show up in look-ups.
        self._promised = {taken: until for taken, until in self._promised.items() if until > now}
        ids = seen | self._promised.keys()
        sparsest = min(regions, key=lambda region: len(region.among(ids)) << region.depth)
        chosen = vacancy(sparsest, ids).random_key()
        self._promised[chosen] = now + _PROMISE_SECONDS
        return chosen.to_bytes(ID_BYTES)

    async def _survey(self) -> tuple[list[Region], set[int]]:
        """Regions whose nodes are all known: the whole key space up to some 150 nodes, then a sample."""
        regions: list[Region] = []
        seen: set[int] = set()
        for prefix in range(1 << _SURVEY_BITS):
            key = Region(prefix, _SURVEY_BITS).random_key()
            if any(region.has(key) for region in regions):
                continue
            found = await self._nearest(key.to_bytes(ID_BYTES), BUCKET_SIZE)
            ids = [int.from_bytes(contact.id) for contact in found]
            # Nodes that share more bits with the key than the farthest one found were all found.
            depth = _BITS - (ids[-1] ^ key).bit_length() + 1 if len(ids) == BUCKET_SIZE else 0
            regions.append(Region.around(key, depth))
            seen.update(ids)
        return regions, seen
