"""Array arithmetic that the image and the searches share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from atlas.engine.rows import Rows
from atlas.rdf.columns import Positions

Numbers: TypeAlias = NDArray[np.signedinteger[Any]]  # dense ids, and positions
Distances: TypeAlias = NDArray[np.uint8]
# Four rows of ids (subject, predicate, object and graph); a column is one statement.
Edges: TypeAlias = NDArray[np.uint64]

NO_EDGES: Edges = np.empty((4, 0), np.uint64)
NO_NUMBERS: Numbers = np.empty(0, np.int32)

# Rows handled at once: few enough to stay in cache and to meet a deadline, enough to hide Python.
BLOCK = 1 << 15


def as_rows(columns: NDArray[np.uint64]) -> Rows:
    return Rows(dict(zip("spog", columns, strict=False)), columns.shape[1])


def sorting_order(keys: Numbers) -> Positions:
    """A stable argsort of small natural numbers. Sorting them packed with their places is far quicker."""
    bits = len(keys).bit_length()
    if not len(keys) or int(keys.max()).bit_length() + bits > 63:
        return keys.argsort(kind="stable")
    packed = keys.astype(np.intp) << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def run_offsets(keys: Numbers, size: int) -> Positions:
    """Where each number below `size` would start among the sorted keys, and then where they end."""
    offsets = np.zeros(size + 1, np.intp)
    np.cumsum(np.bincount(keys, minlength=size), out=offsets[1:])
    return offsets


def blocks(weights: Numbers, size: int = BLOCK) -> Iterator[slice]:
    """Consecutive slices that weigh about `size`. One item may weigh more."""
    totals = weights.cumsum()
    start = 0
    while start < len(totals):
        before = totals[start - 1] if start else 0
        stop = max(int(totals.searchsorted(before + size, "right")), start + 1)
        yield slice(start, stop)
        start = stop
