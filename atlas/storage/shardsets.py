"""Sets of shards as the bits of an integer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from atlas.rdf.columns import Mask

ShardSet: TypeAlias = int


def shard_set(shards: Iterable[int]) -> ShardSet:
    bits = 0
    for shard in shards:
        bits |= 1 << int(shard)
    return bits


def shards_between(first: int, last: int) -> ShardSet:
    """The shards from `first` to `last`, with both included."""
    return (2 << last) - (1 << first) if first <= last else 0


def shards_spanned(low: bytes, high: bytes, key_slot: int, shard_bits: int) -> ShardSet:
    """The shards in which entries between two packed places can lie. The key is their field `key_slot`."""
    start, shift = 8 * key_slot, 64 - shard_bits
    if low[:start] != high[:start]:
        return shards_between(0, (1 << shard_bits) - 1)
    first = int.from_bytes(low[start : start + 8].ljust(8, b"\0"))
    last = int.from_bytes(high[start : start + 8].ljust(8, b"\xff"))
    return shards_between(first >> shift, last >> shift)


def to_bytes(shards: ShardSet) -> bytes:
    return shards.to_bytes((shards.bit_length() + 7) // 8, "little")


def from_bytes(data: bytes) -> ShardSet:
    return int.from_bytes(data, "little")


def to_mask(shards: ShardSet, shard_bits: int) -> Mask:
    packed = np.frombuffer(to_bytes(shards).ljust(1 + (1 << shard_bits) // 8, b"\0"), np.uint8)
    return np.unpackbits(packed, count=1 << shard_bits, bitorder="little").view(np.bool_)


def from_mask(mask: Mask) -> ShardSet:
    return from_bytes(np.packbits(mask, bitorder="little").tobytes())
