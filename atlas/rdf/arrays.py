"""Array arithmetic on ids that storage, routing and joins share."""

from __future__ import annotations

import numpy as np

from atlas.rdf.columns import Ids, Positions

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
