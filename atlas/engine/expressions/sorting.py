"""ORDER BY: each key's terms become dense ranks, and rows are sorted by those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import polars as pl

from atlas.algebra.query import SortKey
from atlas.engine.expressions import vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.evaluate import compute
from atlas.engine.expressions.exact import parsed
from atlas.engine.rows import IDS_A_ROW, Rows
from atlas.limits import Budget
from atlas.rdf.arrays import sorting_order
from atlas.rdf.columns import Ids, Mask, Positions, Terms, locate, run_starts
from atlas.rdf.terms import Term
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.order import Rank, sort_key

_BYTES_A_TERM = 200
_CHECK_EVERY = 20_000
_PYTHON_WEIGHT = 10


async def sort_order(
    keys: Sequence[SortKey], rows: Rows, context: Context, limit: int | None = None, ties: Sequence[str] = ()
) -> Positions:
    """The places of the first `limit` rows in order.

    Rows that tie go by their ids in the columns `ties`, and then keep the order that they had.
    """
    order = np.arange(len(rows))
    if limit == 0:
        return order[:0]
    tiers = np.zeros(len(rows), np.intp)  # rows in one tier are tied so far
    for at, key in enumerate(keys):
        # Only rows that are still tied, and still within the limit, need this key's value.
        tied = np.flatnonzero(np.bincount(tiers)[tiers] > 1)
        if not len(tied):
            break
        ids = await compute(key.expression, rows.take(order[tied]) if at else rows, context)
        ranks = await rank(ids, context, None if at else limit, key.descending)
        refine = partial(_refine, order, tiers, tied, ranks.max() - ranks if key.descending else ranks, limit)
        order, tiers = await context.budget.run(refine, len(order))
    if (columns := list(rows.select(ties).columns.values())) and len(order) and tiers[-1] + 1 < len(order):

        def untied() -> Positions:
            return order[sorting_order([_spread(tiers), *(column[order] for column in columns)])]

        order = await context.budget.run(untied, len(order))
    return order[:limit]


def _spread(numbers: Positions) -> Ids:
    """The numbers moved into the leading bits, by which ids are indexed."""
    return numbers.astype(np.uint64) << np.uint64(64 - max(1, int(numbers.max()).bit_length()))


def _refine(
    order: Positions, tiers: Positions, tied: Positions, ranks: Positions, limit: int | None
) -> tuple[Positions, Positions]:
    keys = tiers * (int(ranks.max()) + 1)
    keys[tied] += ranks
    if limit is not None and limit < len(keys):
        within = keys <= np.partition(keys, limit - 1)[limit - 1]
        order, keys = order[within], keys[within]
    moves = keys.argsort(kind="stable")
    return order[moves], run_starts(keys[moves].astype(np.uint64)).cumsum() - 1


async def rank(ids: Ids, context: Context, top: int | None = None, descending: bool = False) -> Positions:
    """A number for each id that sorts as its term does. Equal values share one, and UNBOUND has 0.

    With `top`, only that many of the least terms, or greatest if `descending`, are sure to be told apart.
    """
    terms = await context.lexicon.terms(ids)

    context.budget.check_memory(len(terms) * _BYTES_A_TERM + terms.size, f"sorting {len(terms):,} terms")

    def work() -> Positions:
        if len(terms) < max(context.vector_from, 1):
            ranks = _exact_ranks(terms.as_list(), context.budget)[1]
        else:
            ranks = _vector_ranks(terms, context.budget, top, descending)
        places, found = locate(ids, terms.ids)
        of_rows: Positions = np.append(0, ranks + 1).take((places + 1) * found)
        return of_rows

    return await context.budget.run(work, len(ids) // IDS_A_ROW + len(terms) * _PYTHON_WEIGHT)


def _exact_ranks(texts: list[Term], budget: Budget) -> tuple[Positions, Positions]:
    """Each term's `Rank`, and its dense rank among all."""
    keys = []
    for start in range(0, len(texts), _CHECK_EVERY):
        budget.check()
        keys += [sort_key(parsed(text)) for text in texts[start : start + _CHECK_EVERY]]
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    return np.array([key[0] for key in keys], np.intp), np.array([places[key] for key in keys], np.intp)


def _vector_ranks(terms: Terms, budget: Budget, top: int | None, descending: bool) -> Positions:
    texts, vector = terms.texts, vectors.of_terms(terms)
    families = np.full(len(texts), -1, np.intp)
    within = np.zeros(len(texts), np.intp)
    members: dict[Rank, tuple[Mask, Callable[[], pl.Series]]] = {
        Rank.BLANK: (vector.kinds == v.BLANK, lambda: vector.texts),
        Rank.IRI: (vector.kinds == v.IRI, lambda: vector.texts),
        Rank.NUMBER: (vector.is_number, lambda: pl.Series(vector.numbers + 0.0)),
        Rank.MOMENT: (vector.kinds == v.MOMENT, lambda: pl.Series(vector.micros)),
        Rank.TEXT: (vector.is_text, lambda: vector.texts),
        Rank.OPAQUE: (vector.kinds == v.OPAQUE, lambda: vector.texts),
    }
    for family, (belongs, _) in members.items():
        families[belongs] = family
    # One member that a column cannot hold exactly sends its whole family to the exact code.
    exact = families < 0
    if exact.any():
        families[exact], within[exact] = _exact_ranks(texts.filter(exact).to_list(), budget)
    spoiled = set(families[exact].tolist())
    for family, (belongs, column) in members.items():
        budget.check()
        if not belongs.any():
            continue
        if family in spoiled:
            whole = families == family
            within[whole] = _exact_ranks(texts.filter(whole).to_list(), budget)[1]
            continue
        values = column() if belongs.all() else column().filter(belongs)
        if top is not None and top * 8 < len(values):
            near = values >= values.top_k(top).min() if descending else values <= values.bottom_k(top).max()
            within[belongs] = 0 if descending else len(texts)
            values, belongs = values.filter(near), belongs.copy()
            belongs[belongs.copy()] = near.to_numpy()
        ranks = _dense(values)
        if (tagged := vector.kinds[belongs] > v.STRING).any():
            tags = _dense(vector.tags.filter(belongs)) * tagged
            ranks = _dense(pl.Series(ranks * (int(tags.max()) + 1) + tags))
        within[belongs] = ranks
    return families * (len(texts) + 1) + within


def _dense(column: pl.Series) -> Positions:
    return column.rank("dense").to_numpy().astype(np.intp)
