"""Ids to text and back, for one request."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

import numpy as np
import polars as pl

from atlas.errors import ShardUnavailable
from atlas.limits import Budget
from atlas.rdf.columns import LAST_RESERVED, NO_TERMS, UNBOUND, Ids, Terms, as_ids, distinct, locate
from atlas.rdf.terms import Term, term_id


class Lexicon:
    """Knows stored terms through `fetch`, and the terms that the request itself wrote or computed."""

    def __init__(self, fetch: Callable[[Ids], Awaitable[Terms]], budget: Budget) -> None:
        self._fetch = fetch
        self._budget = budget
        self._made = NO_TERMS
        self._recent: list[Terms] = []  # threads only append to it
        self._constants: dict[int, Term] = {}

    def add(self, term: Term) -> int:
        """The id of a constant, whose text can be asked for from now on."""
        identifier = term_id(term)
        self._constants[identifier] = term
        return identifier

    def add_all(self, texts: pl.Series) -> Ids:
        """`add` for a column. Null gives UNBOUND."""
        terms = Terms.of(texts)
        if not len(terms):
            return np.zeros(len(texts), np.uint64)
        self._recent.append(terms)
        ids = texts.replace_strict(terms.texts, pl.Series(terms.ids), default=UNBOUND, return_dtype=pl.UInt64)
        return ids.to_numpy()

    async def terms(self, ids: Ids) -> Terms:
        """The text of each distinct id that is not reserved."""
        wanted = await self._budget.run(lambda: distinct(ids), len(ids))
        wanted = wanted[wanted > LAST_RESERVED]
        if self._constants:
            constants = [self._constants.popitem() for _ in range(len(self._constants))]
            known, texts = zip(*constants, strict=True)
            self._recent.append(Terms.sorted(as_ids(known), pl.Series(texts)))
        if self._recent:
            self._made = Terms.merge([self._made, *(self._recent.pop() for _ in range(len(self._recent)))])
        if not len(self._made):
            terms = await self._fetch(wanted)
        else:
            made = self._made.filter(locate(self._made.ids, wanted)[1])
            terms = Terms.merge([made, await self._fetch(wanted[~locate(wanted, made.ids)[1]])])
        if len(terms) < len(wanted):
            raise ShardUnavailable("no holder has the text of a term in the answer")
        return terms

    async def texts(self, ids: Ids) -> pl.Series:
        """The text of each id in turn. UNBOUND gives null."""
        terms = await self.terms(ids)
        return await self._budget.run(lambda: terms.lookup(ids), len(ids))
