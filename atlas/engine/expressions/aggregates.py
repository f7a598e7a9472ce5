"""SPARQL's set functions. An error among a group's values is an error in all but COUNT and SAMPLE."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from atlas.algebra.query import Aggregate
from atlas.engine.expressions import vectors
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.evaluate import compute, numeric
from atlas.engine.expressions.exact import bounded_numbers
from atlas.engine.expressions.sorting import rank
from atlas.engine.expressions.vectors import UNSURE, Vector
from atlas.engine.rows import IDS_A_ROW, Rows
from atlas.rdf.columns import UNBOUND, Ids, Mask, Positions, Terms, locate
from atlas.rdf.terms import Term
from atlas.rdf.xsd import arithmetic
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import EXACT
from atlas.rdf.xsd.order import sort_key
from atlas.rdf.xsd.values import Value

_GROUP = " group"
_UNSURE, _FAILED = np.int8(v.DOUBLE + 1), np.int8(v.DOUBLE + 2)
_PYTHON_WEIGHT = 10
_CHECK_EVERY = 20_000


async def aggregate(
    aggregate: Aggregate, rows: Rows, group_numbers: Positions, group_count: int, context: Context
) -> Ids:
    """The id of each group's result, or UNBOUND. `group_numbers` gives each row's group."""
    function, groups = aggregate.function, group_numbers.astype(np.intp, copy=False)
    if function in ("SUM", "AVG") and not aggregate.distinct and len(rows) >= max(context.vector_from, 1):
        return await _vector_sums(aggregate, rows, groups, group_count, context)
    return await _from_terms(aggregate, rows, groups, group_count, context)


async def _vector_sums(
    aggregate: Aggregate, rows: Rows, groups: Positions, count: int, context: Context
) -> Ids:
    """SUM or AVG in doubles, and from the terms only for the groups in which that would not be exact."""
    assert aggregate.argument is not None
    vector, places = await numeric(aggregate.argument, rows, context)
    average = aggregate.function == "AVG"
    work = partial(_totals, vector, places, groups, count, average)
    terms, left = await context.budget.run(work, len(rows) // IDS_A_ROW + count * _PYTHON_WEIGHT)
    results = await context.ids(terms)
    if not left.any():
        return results
    chosen, numbers = left[groups], left.cumsum() - 1
    results = results.copy()
    results[left] = await _from_terms(
        aggregate, rows.filter(chosen), numbers[groups[chosen]], int(left.sum()), context
    )
    return results


def _totals(
    vector: Vector, places: Positions | None, groups: Positions, count: int, average: bool
) -> tuple[list[Term | None], Mask]:
    """Each group's result, and the groups that are left to do."""

    def by_row(column: Any) -> Any:
        return column if places is None else column.take(places)

    def greatest(column: Any, least: int) -> Any:
        if column.min() == column.max():
            return np.where(sizes > 0, column[0], least)
        found = np.full(count, least, column.dtype)
        np.maximum.at(found, groups, by_row(column))
        return found

    def exact_sums(digits: Any) -> Any:
        return digits.sum(keepdims=True) if count == 1 else np.bincount(groups, digits, count)

    sizes = np.bincount(groups, minlength=count)
    # An error in a group outranks a value that is unsure, which outranks every number.
    ranked = np.where(vector.is_number, vector.kinds, np.where(vector.kinds == UNSURE, _UNSURE, _FAILED))
    kinds, scales = greatest(ranked, v.INTEGER), greatest(vector.scales, 0)
    sums: Any = np.zeros(count)
    with np.errstate(all="ignore"):
        if (exact := kinds <= v.DECIMAL).any():
            digits = by_row(vector.digits)
            if vector.scales.min() < vector.scales.max():
                digits = digits * 10.0 ** (scales.take(groups) - by_row(vector.scales))
            sums = exact_sums(digits)
            exact &= (sums if vector.numbers.min() >= 0 else exact_sums(abs(digits))) < 2.0**53
        if (kinds == v.DOUBLE).any():
            sums = np.where(kinds == v.DOUBLE, np.bincount(groups, by_row(vector.numbers), count), sums)
        if (kinds == v.FLOAT).any():
            singles = np.zeros(count, np.float32)
            np.add.at(singles, groups, by_row(vector.numbers.astype(np.float32)))
            sums = np.where(kinds == v.FLOAT, singles, sums)
    done = exact | (kinds == v.FLOAT) | (kinds == v.DOUBLE)
    terms: list[Term | None] = [None] * count
    spelled: dict[tuple[Any, ...], Term | None] = {}
    columns = (kinds, scales, sums, sizes if average else np.zeros(count, np.intp))
    cases = zip(*(column[done].tolist() for column in columns), strict=True)
    for group, case in zip(np.flatnonzero(done).tolist(), cases, strict=True):
        terms[group] = spelled.get(case) or spelled.setdefault(case, _total(*case))
    return terms, ~done & (kinds != _FAILED)


def _total(kind: int, scale: int, total: float, divisor: int) -> Term | None:
    value = v.number(
        v.ValueKind(kind), total if kind >= v.FLOAT else EXACT.scaleb(Decimal(int(total)), -scale)
    )
    result = arithmetic.calculate("/", value, v.integer(divisor)) if divisor else value
    return result.term if result else None


async def _from_terms(
    aggregate: Aggregate, rows: Rows, groups: Positions, group_count: int, context: Context
) -> Ids:
    function, run = aggregate.function, context.budget.run
    if aggregate.argument is None:
        values = rows.select(name for name in rows.columns if not name.startswith("."))
    else:
        values = Rows({"value": await compute(aggregate.argument, rows, context)}, len(rows))
    picks_one = function in ("MIN", "MAX", "SAMPLE")
    if group_count == 1 and (picks_one or (aggregate.distinct and function == "COUNT")):
        values = await run(values.unique, values.weight)
        groups = np.zeros(len(values), np.intp)
    elif aggregate.distinct and not picks_one:
        values = await run(values.with_column(_GROUP, groups.astype(np.uint64)).distinct, values.weight)
        groups = values[_GROUP].astype(np.intp)
    ids = values["value"]
    if function == "COUNT":
        counted = groups if aggregate.argument is None else groups.compress(ids != UNBOUND)
        return await context.integers(np.bincount(counted, minlength=group_count).astype(np.uint64))
    results = np.zeros(group_count, np.uint64)
    if function == "SAMPLE":
        np.maximum.at(results, groups, ids)  # the same choice, in whatever order the rows came
        return results
    if function in ("MIN", "MAX"):
        ranks = await rank(ids, context, 1 if group_count == 1 else None, function == "MAX")
        best = await run(
            partial(_least, ranks if function == "MIN" else -ranks, groups, group_count), values.weight
        )
        results[groups[best]] = ids[best]
    else:
        values_read = _Fold(await context.lexicon.terms(ids), ids, groups, group_count, context)
        work = partial(values_read.results, aggregate)
        results = (await context.ids(await run(work, (len(ids) + group_count) * _PYTHON_WEIGHT))).copy()
    results[groups[ids == UNBOUND]] = UNBOUND
    return results


def fold(aggregate: Aggregate, values: Sequence[Value]) -> Value | None:
    """One group's result, for any function but COUNT and SAMPLE."""
    if aggregate.function in ("MIN", "MAX"):
        return (min if aggregate.function == "MIN" else max)(values, key=sort_key, default=None)
    if aggregate.function == "GROUP_CONCAT":
        if any(value.kind in (v.BLANK, v.TRIPLE) for value in values):
            return None
        return v.string(aggregate.separator.join([value.lexical for value in values]))
    with bounded_numbers():
        total = arithmetic.total(values)
        if total and values and aggregate.function == "AVG":
            return arithmetic.calculate("/", total, v.integer(len(values)))
        return total


def _least(ranks: Positions, groups: Positions, group_count: int) -> Mask:
    least = np.full(group_count, np.iinfo(np.intp).max)
    np.minimum.at(least, groups, ranks)
    found: Mask = ranks == least[groups]
    return found


class _Fold:
    """Works out the aggregates that read every value.

    Unbound ones are skipped, as their groups fail anyway.
    """

    def __init__(self, terms: Terms, ids: Ids, groups: Positions, group_count: int, context: Context) -> None:
        bound = ids != UNBOUND
        self._terms, self._ids, self._groups = terms, ids[bound], groups[bound]
        self._count = group_count
        self._context = context
        self._large = len(self._ids) >= max(context.vector_from, 1)

    def results(self, aggregate: Aggregate) -> pl.Series | list[Term | None]:
        if aggregate.function == "GROUP_CONCAT":
            return self._joined(aggregate)
        return self._folded(aggregate)

    def _folded(self, aggregate: Aggregate) -> list[Term | None]:
        return [value.term if (value := fold(aggregate, values)) else None for values in self._members()]

    def _joined(self, aggregate: Aggregate) -> pl.Series | list[Term | None]:
        separator = aggregate.separator
        places = locate(self._ids, self._terms.ids)[0]
        lengths = self._terms.texts.str.len_bytes().to_numpy()[places]
        size = int(lengths.sum(dtype=np.int64)) + len(separator) * len(self._ids)
        self._context.budget.check_memory(size * 2, "the result of GROUP_CONCAT")
        if not self._large:
            return self._folded(aggregate)
        vector = vectors.of_terms(self._terms).take(places)
        frame = pl.DataFrame({"group": self._groups, "text": vector.texts})
        found = frame.group_by("group").agg(pl.col("text").str.join(separator))
        texts = pl.repeat("", self._count, eager=True).scatter(found["group"], found["text"])
        kinds = np.full(self._count, v.STRING, np.int8)
        kinds[self._groups[np.isin(vector.coarse, (v.BLANK, UNSURE))]] = vectors.ERROR
        return vectors.write(Vector.of(kinds, texts=texts, tags=texts))

    def _members(self) -> list[list[Value]]:
        members: list[list[Value]] = [[] for _ in range(self._count)]
        ids, groups = self._ids, self._groups
        for start in range(0, len(ids), _CHECK_EVERY):
            self._context.budget.check()
            span = slice(start, start + _CHECK_EVERY)
            texts = self._terms.listed(ids[span])
            values = {text: v.value_of(text) for text in set(texts) if text}
            for group, text in zip(groups[span].tolist(), filter(None, texts), strict=True):
                members[group].append(values[text])
        return members
