"""Array arithmetic on ids that storage, routing and joins share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.columns import Ids, Positions, factorized, run_starts

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_FEW_RUNS = 12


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
    """The order that sorts rows by their first column, then their second, and so on. It is stable."""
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
        # Two stable passes, each on some of the bits, are still faster than `argsort`.
        low = 64 - width
        order = _stable_order(key & np.uint64((1 << low) - 1), width)
        return order.take(_stable_order(key.take(order) >> np.uint64(low), width))
    return _stable_order(key, width)


def _stable_order(key: Ids, width: int) -> Positions:
    """A stable argsort of keys that have `width` low bits to spare, which it overwrites."""
    key <<= np.uint64(width)
    key |= np.arange(len(key), dtype=np.uint64)
    key.sort()
    key &= np.uint64((1 << width) - 1)
    return key.view(np.int64)


def _ranks(values: Ids) -> tuple[Ids, int]:
    """Each value's place among the distinct ones, and how many bits those places need."""
    among, places = factorized(values)
    return places.view(np.uint64), len(among).bit_length()


def ascends(columns: Sequence[Ids]) -> bool:
    """Whether each row is greater than the one before."""
    tied = np.ones(len(columns[0]) - 1, np.bool_)
    for column in columns:
        if (tied & (column[1:] < column[:-1])).any():
            return False
        tied &= column[1:] == column[:-1]
        if not tied.any():
            return True
    return False


def places_among(rows: Sequence[Ids], wanted: Sequence[Ids]) -> Positions:
    """`searchsorted` by several columns: how many `rows` come before each one `wanted`. Both are sorted."""
    low = rows[0].searchsorted(wanted[0])
    if len(rows) == 1:
        return low
    tied = (rows[0].take(low, mode="clip") == wanted[0]).nonzero()[0]
    if not len(tied):
        return low
    # The ties are searched again, among the runs of rows that they tie with: run by run if those are
    # few, and otherwise as strings, which is ten times as slow as words.
    is_first = run_starts(wanted[0].take(tied))
    starts = low.take(tied[is_first])
    lengths = rows[0].searchsorted(rows[0].take(starts), "right") - starts
    if len(starts) <= _FEW_RUNS:
        firsts = [*is_first.nonzero()[0].tolist(), len(tied)]
        for start, length, first, last in zip(
            starts.tolist(), lengths.tolist(), firsts, firsts[1:], strict=False
        ):
            some = slice(tied.item(first), tied.item(last - 1) + 1)
            run = [column[start : start + length] for column in rows[1:]]
            low[some] += places_among(run, [column[some] for column in wanted[1:]])
        return low
    inside = spans(starts, lengths)
    found = _as_strings(rows, inside).searchsorted(_as_strings(wanted, tied))
    low[tied] += found - (lengths.cumsum() - lengths).take(is_first.cumsum() - 1)
    return low


def _as_strings(columns: Sequence[Ids], places: Positions) -> NDArray[np.bytes_]:
    """Some rows, each as one string of bytes. They sort as the rows do."""
    words = np.empty((len(places), len(columns)), ">u8")
    for slot, column in enumerate(columns):
        words[:, slot] = column.take(places)
    return words.view(f"S{8 * len(columns)}").ravel()
