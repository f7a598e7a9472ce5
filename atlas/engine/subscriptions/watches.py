"""What a subscription watches for each pattern, and the index in which a commit finds its watches."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from atlas.algebra.query import Expression, Pattern, Var
from atlas.engine.chains.lookups import key_bounds
from atlas.engine.holders.read_sets import shapes_of
from atlas.shards.keys import KeyScheme
from atlas.shards.log.footprints import ANY
from atlas.storage.entries import Index

F = TypeVar("F", bound=Hashable)

Statement: TypeAlias = tuple[int, int, int]
Fields: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Watch:
    """The statements, in any graph, that have some constants. Equal patterns have one watch.

    With `bounds`, the object must also be a number or time whose key lies between two. A watch may meet
    more than its pattern matches.
    """

    fields: Fields  # which of subject, predicate and object are constant, counted from 0
    constants: tuple[int, ...]
    bounds: tuple[Index, int, int] | None = None


def watches_for(pattern: Pattern, constraints: Sequence[Expression], scheme: KeyScheme) -> Iterator[Watch]:
    bounds = key_bounds(pattern.object, constraints, scheme) if isinstance(pattern.object, Var) else None
    for shape in shapes_of(pattern, (ANY,), {}):
        fields = tuple(field for field in range(3) if shape[field] != ANY)
        yield Watch(fields, tuple(shape[field] for field in fields), bounds)


class WatchIndex(Generic[F]):
    """Who follows each watch. A statement costs one look-up for each set of constant fields in use."""

    def __init__(self) -> None:
        self.followers: dict[Watch, dict[F, None]] = {}
        self.by_fields: dict[Fields, dict[tuple[int, ...], dict[Watch, None]]] = {}
        self._followed: dict[F, frozenset[Watch]] = {}

    def follow(self, follower: F, watches: Collection[Watch]) -> None:
        """These watches replace those that it followed before."""
        for watch in self._followed.pop(follower, frozenset()).difference(watches):
            del self.followers[watch][follower]
            if not self.followers[watch]:
                self._remove(watch)
        for watch in watches:
            self.followers.setdefault(watch, {})[follower] = None
            self.by_fields.setdefault(watch.fields, {}).setdefault(watch.constants, {})[watch] = None
        if watches:
            self._followed[follower] = frozenset(watches)

    def meeting(self, statement: Statement) -> Iterator[Watch]:
        for fields, by_constants in self.by_fields.items():
            yield from by_constants.get(tuple([statement[field] for field in fields]), ())

    def _remove(self, watch: Watch) -> None:
        del self.followers[watch]
        by_constants = self.by_fields[watch.fields]
        del by_constants[watch.constants][watch]
        if not by_constants[watch.constants]:
            del by_constants[watch.constants]
        if not by_constants:
            del self.by_fields[watch.fields]
