"""Ids to text and back, for one request."""

from __future__ import annotations

from typing import cast

import numpy as np
import polars as pl

from atlas.engine.rows import IDS_A_ROW
from atlas.engine.source import TermSource
from atlas.errors import ShardUnavailable
from atlas.rdf.columns import LAST_RESERVED, UNBOUND, Ids, Terms, distinct, locate, take_texts, term_ids
from atlas.rdf.terms import Term, term_id

# Up to this many ids, lists and dicts beat the fixed cost of columns.
FEW_IDS = 1_000
_FEW_TERMS = 400
_MAX_PARTS = 32
LOST_TEXT = "no holder has the text of a term in the answer"


class Lexicon:
    """Knows the terms of a `source`, and those that the request itself wrote or computed."""

    def __init__(self, source: TermSource) -> None:
        self._source = source
        self._budget = source.budget
        self._made: list[Terms] = []  # threads only append to it
        self._constants: dict[int, Term] = {}

    def add(self, term: Term) -> int:
        """The id of a constant, whose text can be asked for from now on."""
        identifier = term_id(term)
        self._constants[identifier] = term
        return identifier

    def add_all(self, texts: pl.Series) -> Ids:
        """The ids of a column of texts, which can be asked for from now on. Null gives UNBOUND."""
        each = texts.drop_nulls().unique(maintain_order=True)
        if not len(each):
            return np.zeros(len(texts), np.uint64)
        ids = term_ids(each)
        self._made.append(Terms.sorted(ids, each))
        if len(each) == len(texts):
            return ids
        return texts.replace_strict(each, pl.Series(ids), default=UNBOUND, return_dtype=pl.UInt64).to_numpy()

    def learn(self, terms: Terms) -> None:
        """Know terms that another node computed."""
        if len(terms):
            self._made.append(terms)

    def made_among(self, ids: Ids) -> Terms:
        return Terms.merge(self._own(distinct(ids))[0])

    async def terms(self, ids: Ids) -> Terms:
        """The text of each distinct id that is not reserved."""
        wanted = await self._budget.run(lambda: distinct(ids), len(ids) // IDS_A_ROW)
        wanted = wanted[wanted.searchsorted(np.uint64(LAST_RESERVED), "right") :]
        size = len(wanted)
        if size < _FEW_TERMS and not self._made:
            return Terms(wanted, cast("list[Term]", await self.listed(wanted)))
        parts, wanted = await self._budget.run(lambda: self._own(wanted), size // 4 if self._made else 0)
        if len(wanted):
            parts.append(await self._source.terms(wanted))
        terms = await self._budget.run(lambda: Terms.merge(parts), size if len(parts) > 1 else 0)
        if len(terms) < size:
            raise ShardUnavailable(LOST_TEXT)
        return terms

    def _own(self, wanted: Ids) -> tuple[list[Terms], Ids]:
        """The terms among `wanted` that this request has, and the other ids."""
        made = self._made
        if self._constants:
            made.append(Terms.of_pairs([self._constants.popitem() for _ in range(len(self._constants))]))
        if (count := len(made)) > _MAX_PARTS:
            made[:count] = [Terms.merge(made[:count])]
        parts = []
        for part in made[::-1]:  # what was computed last is the likeliest to be read
            if not len(wanted):
                break
            places, found = locate(wanted, part.ids)
            if found.any():
                whole = len(places := places[found]) == len(part)
                parts.append(part if whole else Terms(wanted[found], take_texts(part.texts, places)))
                wanted = wanted[~found]
        return parts, wanted

    async def texts(self, ids: Ids) -> pl.Series:
        """The text of each id in turn. UNBOUND gives null."""
        terms = await self.terms(ids)
        return await self._budget.run(lambda: terms.lookup(ids), len(ids) // IDS_A_ROW)

    async def listed(self, ids: Ids) -> list[Term | None]:
        """The text of each id in turn, as a list."""
        if len(ids) > FEW_IDS or self._made:
            return (await self.texts(ids)).to_list()
        each, constants = ids.tolist(), self._constants
        wanted = {identifier for identifier in each if identifier > LAST_RESERVED}
        own = {identifier: constants[identifier] for identifier in wanted if identifier in constants}
        known = await self._source.few_terms(wanted.difference(own)) | own
        if len(known) < len(wanted):
            raise ShardUnavailable(LOST_TEXT)
        return list(map(known.get, each))
