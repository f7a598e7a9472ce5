"""A bounded cache, for what is compiled from a query's text. Answers are never cached."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class Recent(Generic[V]):
    """Keeps the values last used, up to a total `capacity` of their sizes. Any thread may call it."""

    def __init__(self, capacity: int, largest: int | None = None) -> None:
        self._largest = capacity // 32 if largest is None else largest
        self._capacity = capacity
        self._size = 0
        self._entries: OrderedDict[Hashable, tuple[V, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> V | None:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, value: V, size: int, *, replace: bool = False) -> None:
        """Keep a value, unless it is so large that it would push out many small ones."""
        with self._lock:
            if replace and key in self._entries:
                self._size -= self._entries.pop(key)[1]
            if size > self._largest or key in self._entries:
                return
            self._entries[key] = value, size
            self._size += size
            while self._size > self._capacity:
                self._size -= self._entries.popitem(last=False)[1][1]
