"""What a query gives back, as columns of canonical text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import polars as pl


@dataclass(frozen=True, slots=True)
class Solutions:
    """A column for each variable, in order, null where unbound. With no variables there is only a length."""

    columns: dict[str, pl.Series]
    length: int


@dataclass(frozen=True, slots=True)
class Statements:
    """Columns s, p, o and perhaps g, which is null in the default graph."""

    frame: pl.DataFrame


Answer: TypeAlias = Solutions | Statements | bool
