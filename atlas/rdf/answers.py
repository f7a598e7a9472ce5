"""What a query gives back, as columns of canonical text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import polars as pl

from atlas.rdf.terms import Term


@dataclass(slots=True)
class Solutions:
    """The answer of a SELECT.

    A column for each variable, in order, null where unbound. With no variables there is only a length.

    The `cells` of a small answer may be lists, which are quicker to make and to write.
    """

    cells: Mapping[str, pl.Series | list[Term | None]]
    length: int
    size: int = field(init=False)  # about how many bytes its texts have

    def __post_init__(self) -> None:
        self.size = 0
        for column in self.cells.values():
            self.size += (
                sum(map(len, filter(None, column)))
                if isinstance(column, list)
                else int(column.estimated_size())
            )

    @property
    def columns(self) -> dict[str, pl.Series]:
        return {
            name: pl.Series(column, dtype=pl.String) if isinstance(column, list) else column
            for name, column in self.cells.items()
        }


class Statements:
    """The answer of a CONSTRUCT or DESCRIBE, or any other set of statements as text.

    A `frame` of columns s, p, o and perhaps g, which is null in the default graph.

    A few statements of the default graph may be `listed` instead, which is quicker to make and to write.
    """

    def __init__(
        self, frame: pl.DataFrame | None = None, listed: Sequence[tuple[Term, Term, Term]] | None = None
    ) -> None:
        self._frame = frame
        self.listed = listed

    @classmethod
    def of(cls, quads: Sequence[tuple[Term, Term, Term, Term | None]]) -> Statements:
        if any(quad[3] for quad in quads):
            return cls(pl.DataFrame(quads, dict.fromkeys("spog", pl.String), orient="row"))
        return cls(listed=[quad[:3] for quad in quads])

    @property
    def frame(self) -> pl.DataFrame:
        if self._frame is None:
            self._frame = pl.DataFrame(self.listed, dict.fromkeys("spo", pl.String), orient="row")
        return self._frame

    @property
    def has_graphs(self) -> bool:
        return self.listed is None and "g" in self.frame.columns

    @property
    def length(self) -> int:
        return self.frame.height if self.listed is None else len(self.listed)

    @property
    def size(self) -> int:
        """About how many bytes its texts have."""
        if self.listed is None:
            return int(self.frame.estimated_size())
        return sum([len(s) + len(p) + len(o) for s, p, o in self.listed])


Answer: TypeAlias = Solutions | Statements | bool
