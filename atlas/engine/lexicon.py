"""Ids to text and back, for one request."""

from __future__ import annotations

import numpy as np
import polars as pl

from atlas.engine.source import TermSource
from atlas.errors import ShardUnavailable
from atlas.rdf.columns import LAST_RESERVED, NO_TERMS, UNBOUND, Ids, Terms, distinct, locate
from atlas.rdf.terms import Term, term_id

# Up to this many ids, lists and dicts beat the fixed cost of columns.
FEW_IDS = 1_000
_LOST = "no holder has the text of a term in the answer"


class Lexicon:
    """Knows the terms of a `source`, and those that the request itself wrote or computed."""

    def __init__(self, source: TermSource) -> None:
        self._source = source
        self._budget = source.budget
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
            self._recent.append(Terms.of_pairs(constants))
        if self._recent:
            self._made = Terms.merge([self._made, *(self._recent.pop() for _ in range(len(self._recent)))])
        if not len(self._made):
            terms = await self._source.terms(wanted)
        else:
            made = self._made.filter(locate(self._made.ids, wanted)[1])
            terms = Terms.merge([made, await self._source.terms(wanted[~locate(wanted, made.ids)[1]])])
        if len(terms) < len(wanted):
            raise ShardUnavailable(_LOST)
        return terms

    async def texts(self, ids: Ids) -> pl.Series:
        """The text of each id in turn. UNBOUND gives null."""
        terms = await self.terms(ids)
        return await self._budget.run(lambda: terms.lookup(ids), len(ids))

    async def listed(self, ids: Ids) -> list[Term | None]:
        """`texts` as a list."""
        if len(ids) > FEW_IDS or self._recent or len(self._made):
            return (await self.texts(ids)).to_list()
        each, constants = ids.tolist(), self._constants
        wanted = {identifier for identifier in each if identifier > LAST_RESERVED}
        own = {identifier: constants[identifier] for identifier in wanted if identifier in constants}
        known = await self._source.few_terms(wanted.difference(own)) | own
        if len(known) < len(wanted):
            raise ShardUnavailable(_LOST)
        return list(map(known.get, each))
