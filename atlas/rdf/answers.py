"""What a query gives back, as columns of canonical text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import polars as pl

from atlas.rdf.terms import Term


@dataclass(slots=True)
class Solutions:
    """A column for each variable, in order, null where unbound. With no variables there is only a length.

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


@dataclass(frozen=True, slots=True)
class Statements:
    """Columns s, p, o and perhaps g, which is null in the default graph."""

    frame: pl.DataFrame


Answer: TypeAlias = Solutions | Statements | bool
