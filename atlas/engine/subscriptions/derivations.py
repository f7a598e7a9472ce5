"""The derivations of an answer, and what a reported change does to them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from atlas.algebra.query import Operator, Var
from atlas.engine.chains.lookups import constants_of
from atlas.engine.operators.demand import Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows, has_match, is_in
from atlas.engine.subscriptions.standing import Trigger
from atlas.limits import Budget
from atlas.rdf.answers import Solutions
from atlas.rdf.columns import NO_IDS, Ids, Mask, as_ids
from atlas.rdf.terms import term_id
from atlas.storage.entries import S

NOTHING = Rows.empty()

# An id, twice while its column is replaced, and for an answer a view of its text.
_BYTES_A_CELL = 32
_BYTES_A_VIEW = 16


@dataclass(frozen=True, slots=True)
class Revision:
    derivations: Rows
    gained: Rows = NOTHING
    lost: Rows = NOTHING


async def derive(run: Evaluation, body: Operator, seed: Rows | None = None) -> Rows:
    """The derivations, or those that agree with a row of `seed`."""
    known = seed if seed is not None and seed.columns else None
    rows = await run.evaluate(body, Demand(run.default_scope, distinct=True, seed=known))

    def exactly() -> Rows:
        kept = rows if known is None else rows.filter(has_match(rows, known, list(known.columns), run.budget))
        return kept.distinct()

    return await run.budget.run(exactly, len(rows))


async def revise(run: Evaluation, before: Revision, trigger: Trigger, changes: Ids) -> Revision:
    """Find again the derivations that use the changed statements, and put them in place of the old ones."""
    budget, stored = run.budget, before.derivations
    if not (changed := await budget.run(lambda: bindings(trigger, changes), changes.shape[1])):
        return before
    found = await derive(run, trigger.body, changed)

    def revised() -> Revision:
        ended = _using(stored, trigger, changed, budget) if stored else np.zeros(0, np.bool_)
        ended[ended] = ~among(stored.filter(ended), found, budget)
        new = found.filter(~among(found, stored, budget))
        lost = Rows.concat([before.lost, stored.filter(ended)]) if ended.any() else before.lost
        gained = Rows.concat([before.gained, new]) if new else before.gained
        return Revision(Rows.concat([stored.filter(~ended), new]), gained, lost)

    return await budget.run(revised, len(found) + len(stored))


def bindings(trigger: Trigger, changes: Ids) -> Rows:
    """The pattern's solutions among some statements."""
    fits = np.ones(changes.shape[1], np.bool_)
    for field, terms in constants_of(trigger.pattern).items():
        fits &= is_in(changes[field - S], as_ids(terms))
    columns: dict[str, Ids] = {}
    for slot, column in zip(trigger.pattern.slots, changes, strict=True):
        if isinstance(slot, Var):
            fits &= columns.setdefault(slot.name, column) == column
    return Rows(columns, len(fits)).filter(fits).distinct()


def _using(derivations: Rows, trigger: Trigger, bindings: Rows, budget: Budget) -> Mask:
    using = has_match(_filled(derivations, bindings.columns), bindings, list(bindings.columns), budget)
    if trigger.arm:
        using = using & (derivations[trigger.arm[0]] == term_id(trigger.arm[1]))
    return using.copy()


def _filled(rows: Rows, names: Collection[str]) -> Rows:
    return Rows({name: rows[name] for name in names}, len(rows))


def among(rows: Rows, others: Rows, budget: Budget) -> Mask:
    """Which of the rows are among the others. Only the smaller side is ever sorted."""
    if not rows or not others:
        return np.zeros(len(rows), np.bool_)
    names = list(rows.columns | others.columns)
    rows, others = _filled(rows, names), _filled(others, names)
    if len(others) > 8 * len(rows):
        others = others.filter(has_match(others, rows, names, budget))
    return has_match(rows, others, names, budget)


class AnswerSet:
    """The distinct answers that the subscriber has been told of. Their texts are kept for their removal."""

    def __init__(self, variables: tuple[str, ...]) -> None:
        self.variables = variables
        self.derivations = NOTHING
        self._rows = Rows.empty(variables)
        self._texts = {name: pl.Series(dtype=pl.String) for name in variables}

    @property
    def size(self) -> int:
        """About how many bytes it keeps."""
        ids = sum(
            column.nbytes for rows in (self.derivations, self._rows) for column in rows.columns.values()
        )
        return ids + sum(
            int(each.estimated_size()) + _BYTES_A_VIEW * len(each) for each in self._texts.values()
        )

    async def adopt(self, run: Evaluation, revision: Revision) -> tuple[Solutions, Solutions]:
        """The answers that went, and those that came. If it fails, nothing has changed."""
        budget, derivations = run.budget, revision.derivations
        cells = len(derivations) * (len(derivations.columns) + len(self.variables))
        budget.check_memory(cells * _BYTES_A_CELL, f"a subscription with {len(derivations):,} derivations")
        size = len(derivations) + len(self._rows)
        going, coming = await budget.run(lambda: self._difference(revision, budget), size)
        texts = await run.lexicon.texts(np.concatenate([NO_IDS, *coming.columns.values()]))
        added = {name: texts.slice(at * len(coming), len(coming)) for at, name in enumerate(self.variables)}

        def exchange() -> tuple[dict[str, pl.Series], dict[str, pl.Series], Rows]:
            removed = {name: column.filter(going) for name, column in self._texts.items() if going.any()}
            kept = {name: column.filter(~going) for name, column in self._texts.items() if going.any()}
            joined = {name: _appended(kept.get(name, self._texts[name]), added[name]) for name in added}
            return removed, joined, Rows.concat([self._rows.filter(~going), coming])

        removed, self._texts, self._rows = await budget.run(exchange, size)
        self.derivations = derivations
        return Solutions(removed, int(going.sum())), Solutions(added, len(coming))

    def _difference(self, revision: Revision, budget: Budget) -> tuple[Mask, Rows]:
        """The answers that go with their last derivation, and those that come with their first."""
        now, gained, lost = (
            _filled(rows, self.variables) for rows in (revision.derivations, revision.gained, revision.lost)
        )
        gained, lost = gained.distinct(), lost.distinct()
        if lost:
            gained = gained.filter(among(gained, now, budget))
        going = among(self._rows, lost.filter(~among(lost, now, budget)), budget)
        return going, gained.filter(~among(gained, self._rows, budget))


def _appended(column: pl.Series, more: pl.Series) -> pl.Series:
    return pl.concat([column, more], rechunk=column.n_chunks() > 64) if len(more) else column
