"""What an expression can depend on besides its row."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import polars as pl

from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.limits import Budget
from atlas.rdf.columns import UNBOUND, Ids, distinct
from atlas.rdf.terms import DEFAULT_BASE, Term
from atlas.rdf.xsd.values import XSD_DATE_TIME, XSD_INTEGER, Value, typed

# With fewer values than this, Python alone beats the fixed cost of several Polars calls.
VECTOR_FROM_ROWS = 400


class Context:
    """One request's terms, allowance, base IRI and time."""

    def __init__(
        self, lexicon: Lexicon, budget: Budget, base: str = DEFAULT_BASE, vector_from: int = VECTOR_FROM_ROWS
    ) -> None:
        self.lexicon = lexicon
        self.budget = budget
        self.base = base
        self.vector_from = vector_from
        self._named: tuple[Rows, str] | None = None

    @cached_property
    def now(self) -> Value:
        text = datetime.now(UTC).isoformat()
        return typed(text, XSD_DATE_TIME)._replace(written=None)

    def solutions_name(self, rows: Rows) -> str:
        """A name that stays the same while these solutions only gain columns.

        BNODE("x") is one node throughout a solution, even in separate BINDs, and another in the next.
        """
        name = secrets.token_hex(16)
        if self._named:
            last, last_name = self._named
            grown = len(last) == len(rows) and len(last.columns) < len(rows.columns)
            if grown and all(rows.columns.get(key) is column for key, column in last.columns.items()):
                name = last_name
        self._named = rows, name
        return name

    async def ids(self, texts: Sequence[Term | None] | pl.Series) -> Ids:
        """The ids of computed terms, whose text can be asked for from now on. None gives UNBOUND."""
        if len(texts) < VECTOR_FROM_ROWS:
            add = self.lexicon.add
            return np.array([UNBOUND if text is None else add(text) for text in texts], np.uint64)
        return await self.budget.run(
            lambda: self.lexicon.add_all(pl.Series(texts, dtype=pl.String)), len(texts)
        )

    async def integers(self, counts: Ids) -> Ids:
        """The id of each count as an `xsd:integer`."""
        each = distinct(counts)
        ids = await self.ids([f'"{count}"^^<{XSD_INTEGER}>' for count in each.tolist()])
        return ids[each.searchsorted(counts)]
