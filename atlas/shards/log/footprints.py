"""What a transaction read or wrote, as patterns of ids. Conflicts are found by comparing these.

A footprint may cover more than was touched, which costs a needless retry at worst. It never covers less.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap
from typing import TypeAlias

import numpy as np

from atlas.rdf.arrays import mix
from atlas.rdf.columns import ANY_GRAPH, Ids, distinct

ANY = ANY_GRAPH
# Subject, predicate, object and graph. Each is an id, or ANY.
Shape: TypeAlias = tuple[int, int, int, int]
_Fields: TypeAlias = tuple[int, ...]

MAX_SHAPES = 256
_PACKED = struct.Struct("<4Q")
# The fields that a footprint keeps as it outgrows MAX_SHAPES, from the finest to the coarsest.
_GRAINS: tuple[_Fields, ...] = ((0, 1, 2, 3), (0, 1, 3), (0, 3), (1, 3), (3,), (1,), ())


class Footprint:
    """An immutable set of shapes."""

    __slots__ = ("_by_fields", "_projections", "shapes")

    def __init__(self, shapes: Iterable[Shape] = ()) -> None:
        self.shapes = given = frozenset(shapes)
        for grain in _GRAINS[1:] if len(given) > MAX_SHAPES else ():
            self.shapes = frozenset(_blurred(shape, grain) for shape in given)
            if len(self.shapes) <= MAX_SHAPES:
                break
        self._by_fields: dict[_Fields, list[Shape]] | None = None
        self._projections: dict[tuple[_Fields, _Fields], set[_Fields]] = {}

    @classmethod
    def of(cls, columns: Sequence[Ids]) -> Footprint:
        """The footprint of the quads in four columns of equal length."""
        for grain in _GRAINS[:-1] if len(columns[0]) > MAX_SHAPES else ():
            # A sample rules out most grains without sorting all the rows.
            step = len(columns[0]) // (4 * MAX_SHAPES) + 1
            if len(distinct(mix(*(columns[field][::step] for field in grain)))) > MAX_SHAPES:
                continue
            firsts = np.unique(mix(*(columns[field] for field in grain)), return_index=True)[1]
            if len(firsts) <= MAX_SHAPES:
                return cls(_blurred(shape, grain) for shape in _rows([each[firsts] for each in columns]))
        return EVERYTHING if len(columns[0]) > MAX_SHAPES else cls(_rows(columns))

    @classmethod
    def unpack(cls, packed: bytes) -> Footprint:
        return cls(_PACKED.iter_unpack(packed))

    def pack(self) -> bytes:
        return b"".join(starmap(_PACKED.pack, self.shapes))

    def __bool__(self) -> bool:
        return bool(self.shapes)

    def __or__(self, other: Footprint) -> Footprint:
        if other.shapes <= self.shapes:
            return self
        return Footprint(self.shapes | other.shapes) if self.shapes else other

    def overlaps(self, other: Footprint) -> bool:
        """Whether some statement fits a shape of each."""
        if not self.shapes or not other.shapes:
            return False
        for mine in self._groups():
            for theirs in other._groups():
                shared = tuple(field for field in mine if field in theirs)
                if not self._projected(mine, shared).isdisjoint(other._projected(theirs, shared)):
                    return True
        return False

    def _groups(self) -> dict[_Fields, list[Shape]]:
        """The shapes, by the fields that they fix."""
        if self._by_fields is None:
            self._by_fields = {}
            for shape in self.shapes:
                fixed = tuple(field for field in range(4) if shape[field] != ANY)
                self._by_fields.setdefault(fixed, []).append(shape)
        return self._by_fields

    def _projected(self, group: _Fields, fields: _Fields) -> set[_Fields]:
        if (group, fields) not in self._projections:
            values = {tuple(shape[field] for field in fields) for shape in self._groups()[group]}
            self._projections[group, fields] = values
        return self._projections[group, fields]


def _blurred(shape: Shape, kept: _Fields) -> Shape:
    s, p, o, g = (shape[field] if field in kept else ANY for field in range(4))
    return s, p, o, g


def _rows(columns: Sequence[Ids]) -> Iterator[Shape]:
    s, p, o, g = (column.tolist() for column in columns)
    return zip(s, p, o, g, strict=True)


NOTHING = Footprint()
EVERYTHING = Footprint([(ANY, ANY, ANY, ANY)])
