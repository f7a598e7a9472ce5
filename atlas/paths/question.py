"""What a path search asks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from atlas.errors import BadInput

MAX_LENGTH = 64
# A distance that no search reaches. Two of them still add up inside a byte.
FAR = 127


@dataclass(frozen=True, slots=True)
class Question:
    """The simple paths of at most `max_length` statements from `start` to `end`. Terms are ids.

    With `directed`, each statement leads from its subject to its object. None restricts nothing.
    """

    start: int
    end: int
    max_length: int = 4
    directed: bool = False
    include: frozenset[int] | None = None
    exclude: frozenset[int] = frozenset()
    graphs: frozenset[int] | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.max_length <= MAX_LENGTH:
            raise BadInput(f"max_length must be from 1 to {MAX_LENGTH}, not {self.max_length}")

    def to_wire(self) -> list[Any]:
        """Without the graphs: a peer is told which knowledgebases to read."""
        include = None if self.include is None else list(self.include)
        return [self.start, self.end, self.max_length, self.directed, include, list(self.exclude)]

    @classmethod
    def from_wire(cls, body: list[Any]) -> Question:
        start, end, max_length, directed, include, exclude = body
        chosen = None if include is None else frozenset(include)
        return cls(start, end, max_length, directed, chosen, frozenset(exclude))
