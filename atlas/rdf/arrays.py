"""Array arithmetic on ids that storage, routing and joins share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from atlas.rdf.columns import Ids, Positions, distinct, locate

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def mix(*columns: Ids) -> Ids:
    """One well-spread 64-bit value for each row. Stored keys and digests depend on it."""
    mixed = columns[0] * _ODD
    for column in columns[1:]:
        mixed ^= mixed >> _HALF
        mixed += column
        mixed *= _ODD
    mixed ^= mixed >> _HALF
    return mixed


def spans(starts: Positions, lengths: Positions) -> Positions:
    """The ranges `start` to `start + length`, one after another."""
    ends = lengths.cumsum()
    if not len(ends):
        return ends
    places: Positions = np.arange(ends[-1]) + (starts - ends + lengths).repeat(lengths)
    return places


def sorting_order(columns: Sequence[Ids]) -> Positions:
    """The order that sorts rows by their first column, then their second, and so on."""
    length = len(columns[0])
    if length < 1_000:
        return np.lexsort(columns[::-1])
    # NumPy sorts plain words many times as fast as rows, so each row's ranks are packed into one word.
    key, bits = _ranks(columns[0])
    for column in columns[1:]:
        ranks, width = _ranks(column)
        if bits + width > 64:
            key, bits = _ranks(key << np.uint64(64 - bits))
        key <<= np.uint64(width)
        key |= ranks
        bits += width
    width = length.bit_length()
    if bits + width > 64:
        return key.argsort()
    key <<= np.uint64(width)
    key |= np.arange(length, dtype=np.uint64)
    key.sort()
    key &= np.uint64((1 << width) - 1)
    return key.view(np.int64)


def _ranks(values: Ids) -> tuple[Ids, int]:
    """Each value's place among the distinct ones, and how many bits those places need."""
    among = distinct(values)
    return locate(values, among)[0].view(np.uint64), len(among).bit_length()
