"""One bound on the memory of all decoded blocks of a store."""

from __future__ import annotations

import threading
import weakref
from collections import deque
from collections.abc import Hashable
from typing import Any

_OVERHEAD_BYTES = 600


class Shelf(dict[Any, Any]):
    """One owner's cached values. Reading it is a plain dictionary look-up, and it goes with its owner."""

    __slots__ = ("__weakref__",)


class BlockCache:
    """Bounds the total size of all shelves.

    It evicts the oldest values, so a hit needs no bookkeeping and no lock.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._queue: deque[tuple[weakref.ref[Shelf], Hashable, int]] = deque()
        self._lock = threading.Lock()

    def put(self, shelf: Shelf, key: Hashable, value: object, size: int) -> None:
        size += _OVERHEAD_BYTES
        if size > self._max_bytes:
            return
        with self._lock:
            shelf[key] = value
            self._queue.append((weakref.ref(shelf), key, size))
            self._bytes += size
            while self._bytes > self._max_bytes:
                owner, key, size = self._queue.popleft()
                self._bytes -= size
                if (old := owner()) is not None:
                    old.pop(key, None)
