"""SPARQL's set functions. An error among a group's values is an error in all but COUNT and SAMPLE."""

from __future__ import annotations

from collections.abc import Iterator
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl

from atlas.algebra.query import Aggregate
from atlas.engine.expressions import vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.evaluate import compute
from atlas.engine.expressions.exact import bounded_numbers
from atlas.engine.expressions.sorting import rank
from atlas.engine.expressions.vectors import Vector
from atlas.engine.rows import Rows
from atlas.rdf.columns import UNBOUND, Ids, Mask, Positions, Terms
from atlas.rdf.terms import Term
from atlas.rdf.xsd import arithmetic
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import EXACT
from atlas.rdf.xsd.values import Value

_GROUP = " group"
_PYTHON_WEIGHT = 10
_CHECK_EVERY = 20_000


async def aggregate(
    aggregate: Aggregate, rows: Rows, group_numbers: Positions, group_count: int, context: Context
) -> Ids:
    """The id of each group's result, or UNBOUND. `group_numbers` gives each row's group."""
    function, run, groups = aggregate.function, context.budget.run, group_numbers.astype(np.intp, copy=False)
    if aggregate.argument is None:
        values = rows.select(name for name in rows.columns if not name.startswith("."))
    else:
        values = Rows({"value": await compute(aggregate.argument, rows, context)}, len(rows))
    if aggregate.distinct and function not in ("MIN", "MAX", "SAMPLE"):
        values = await run(values.with_column(_GROUP, groups.astype(np.uint64)).distinct, len(rows))
        groups = values[_GROUP].astype(np.intp)
    ids = values["value"]
    if function == "COUNT":
        counted = groups if aggregate.argument is None else groups[ids != UNBOUND]
        return await context.integers(np.bincount(counted, minlength=group_count).astype(np.uint64))
    results = np.zeros(group_count, np.uint64)
    if function == "SAMPLE":
        bound = ids != UNBOUND
        results[groups[bound]] = ids[bound]
        return results
    if function in ("MIN", "MAX"):
        ranks = await rank(ids, context)
        best = await run(
            partial(_least, ranks if function == "MIN" else -ranks, groups, group_count), len(ids)
        )
        results[groups[best]] = ids[best]
    else:
        fold = _Fold(await context.lexicon.terms(ids), ids, groups, group_count, context)
        work = (
            partial(fold.joined, aggregate.separator)
            if function == "GROUP_CONCAT"
            else partial(fold.sums, function == "AVG")
        )
        results = (await context.ids(await run(work, (len(ids) + group_count) * _PYTHON_WEIGHT))).copy()
    results[groups[ids == UNBOUND]] = UNBOUND
    return results


def _least(ranks: Positions, groups: Positions, group_count: int) -> Mask:
    least = np.full(group_count, np.iinfo(np.intp).max)
    np.minimum.at(least, groups, ranks)
    found: Mask = ranks == least[groups]
    return found


class _Fold:
    """The functions that read every value. Unbound ones are skipped, as their groups fail anyway."""

    def __init__(self, terms: Terms, ids: Ids, groups: Positions, group_count: int, context: Context) -> None:
        bound = ids != UNBOUND
        self._terms, self._ids, self._groups = terms, ids[bound], groups[bound]
        self._count = group_count
        self._context = context
        self._large = len(self._ids) >= max(context.vector_from, 1)

    def sums(self, average: bool) -> list[Term | None]:
        totals: list[Value | None] = [None] * self._count
        left = self._vector_sums(totals) if self._large else np.ones(self._count, np.bool_)
        with bounded_numbers():
            for group, values in self._members(left):
                totals[group] = arithmetic.total(values)
            if average:
                for group, size in enumerate(np.bincount(self._groups, minlength=self._count).tolist()):
                    if size and (total := totals[group]):
                        totals[group] = arithmetic.calculate("/", total, v.integer(size))
        return [total.term if total else None for total in totals]

    def _vector_sums(self, totals: list[Value | None]) -> Mask:
        """Fill in the totals that doubles give exactly, and say which groups are left."""
        vector, groups = self._vector(), self._groups
        kinds, scales = np.full(self._count, v.INTEGER, np.int8), np.zeros(self._count, np.int64)
        np.maximum.at(kinds, groups, np.where(vector.is_number, vector.kinds, np.int8(v.OPAQUE)))
        np.maximum.at(scales, groups, vector.scales)
        with np.errstate(all="ignore"):
            digits = vector.digits * 10.0 ** (scales[groups] - vector.scales)
            addends = np.where(kinds[groups] == v.DOUBLE, vector.numbers, digits)
        fits = np.bincount(groups, abs(addends), self._count) < 2.0**53
        done = (kinds == v.DOUBLE) | ((kinds <= v.DECIMAL) & fits)
        columns = (np.arange(self._count), kinds, scales, np.bincount(groups, addends, self._count))
        for group, kind, scale, total in zip(*(column[done].tolist() for column in columns), strict=True):
            data = total if kind == v.DOUBLE else EXACT.scaleb(Decimal(int(total)), -scale)
            totals[group] = v.number(v.Kind(kind), data)
        left: Mask = ~done
        return left

    def joined(self, separator: str) -> pl.Series | list[Term | None]:
        lengths = self._terms.texts.str.len_bytes().to_numpy()[self._terms.ids.searchsorted(self._ids)]
        size = int(lengths.sum(dtype=np.int64)) + len(separator) * len(self._ids)
        self._context.budget.afford(size * 2, "the result of GROUP_CONCAT")
        if not self._large:
            return [
                None
                if any(value.kind is v.BLANK for value in values)
                else v.string(separator.join([value.lexical for value in values])).term
                for _, values in self._members(np.ones(self._count, np.bool_))
            ]
        vector = self._vector()
        frame = pl.DataFrame({"group": self._groups, "text": vector.texts})
        found = frame.group_by("group").agg(pl.col("text").str.join(separator))
        texts = pl.repeat("", self._count, eager=True).scatter(found["group"], found["text"])
        kinds = np.full(self._count, v.STRING, np.int8)
        kinds[self._groups[vector.kinds == v.BLANK]] = vectors.ERROR
        return vectors.write(Vector.of(kinds, texts=texts, tags=texts))

    def _vector(self) -> Vector:
        return vectors.read(self._terms.texts).take(self._terms.ids.searchsorted(self._ids))

    def _members(self, wanted: Mask) -> Iterator[tuple[int, list[Value]]]:
        chosen = wanted[self._groups]
        members: dict[int, list[Value]] = {group: [] for group in np.flatnonzero(wanted).tolist()}
        ids, groups = self._ids[chosen], self._groups[chosen]
        for start in range(0, len(ids), _CHECK_EVERY):
            self._context.budget.check()
            span = slice(start, start + _CHECK_EVERY)
            texts = self._terms.listed(ids[span])
            values = {text: v.value_of(text) for text in set(texts) if text}
            for group, text in zip(groups[span].tolist(), filter(None, texts), strict=True):
                members[group].append(values[text])
        yield from members.items()
