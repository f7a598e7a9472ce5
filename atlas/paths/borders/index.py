"""The index from resources to their containers, and the borders that it gives.

A container is a knowledgebase at a super-peer, and a group at the coordinator.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from atlas.paths.arrays import NO_NUMBERS, Numbers, run_offsets, sorting_order
from atlas.rdf.arrays import mix
from atlas.rdf.columns import NO_IDS, Ids, run_starts


def digest(*arrays: NDArray[Any]) -> bytes:
    """A hash that names a list, so that a list which the receiver already has is not sent again."""
    state = blake2b(digest_size=16)
    for array in arrays:
        state.update(np.ascontiguousarray(array).data)
    return state.digest()


@dataclass(frozen=True, slots=True)
class Frontage:
    """One container's side of its borders."""

    resources: Ids  # sorted
    places: Numbers  # each resource's border, as a place in `borders`
    borders: Numbers  # numbers that all containers share
    key: bytes


@dataclass(frozen=True, slots=True)
class Borders:
    """A border is the resources that exactly the same containers share, so borders are disjoint."""

    sizes: Numbers
    frontages: list[Frontage]

    def __len__(self) -> int:
        return len(self.sizes)


class ResourceIndex:
    """The merge of each container's sorted list of resources."""

    def __init__(self, lists: Sequence[Ids]) -> None:
        ids = np.concatenate([NO_IDS, *lists])
        order = ids.argsort(kind="stable")  # which merges sorted runs in linear time
        self._count = len(lists)
        self._ids = ids[order]
        self._containers = np.arange(len(lists)).repeat([len(each) for each in lists])[order]
        self.resources = self._ids[run_starts(self._ids)]

    def containers(self, resource: int) -> list[int]:
        low, high = (self._ids.searchsorted(np.uint64(resource), side) for side in ("left", "right"))
        found: list[int] = self._containers[low:high].tolist()
        return found

    def borders(self, outer: Ids = NO_IDS, outer_borders: Numbers = NO_NUMBERS) -> Borders:
        """Divide the shared resources into borders.

        The `outer` ones are also on the given borders between groups.
        """
        starts = run_starts(self._ids).nonzero()[0]
        copies = np.diff(starts, append=len(self._ids))
        # A sum of hashes names a set of containers. Two sets with one name would only loosen a plan.
        names = np.add.reduceat(_name(self._containers), starts) if len(starts) else NO_IDS.copy()
        shared = copies > 1
        outside = self.resources.searchsorted(outer)
        names[outside] += _name(outer_borders + self._count)
        shared[outside] = True
        _, numbers, sizes = np.unique(names[shared], return_inverse=True, return_counts=True)
        entries = shared.repeat(copies)
        ids, containers, numbers = (
            self._ids[entries],
            self._containers[entries],
            numbers.repeat(copies[shared]),
        )
        order, offsets = sorting_order(containers), run_offsets(containers, self._count)
        frontages = []
        for container in range(self._count):
            own = order[offsets[container] : offsets[container + 1]]
            borders, places = np.unique(numbers[own], return_inverse=True)
            frontages.append(Frontage(ids[own], places.astype(np.int32), borders, digest(ids[own], places)))
        return Borders(sizes, frontages)


def _name(numbers: Numbers) -> Ids:
    # Mixed twice: one round is nearly linear, and sums of different sets would often agree.
    once = mix(numbers.astype(np.uint64) + np.uint64(1))
    return mix(once, once)
