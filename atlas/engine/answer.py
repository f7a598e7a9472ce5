"""Running a query of any language: rewrite it, evaluate it, and turn only the final ids into text."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from atlas.algebra.analysis import names_of
from atlas.algebra.query import (
    ANY_STATEMENT,
    Ask,
    Construct,
    Describe,
    Operator,
    Query,
    Select,
    Template,
    Var,
)
from atlas.algebra.rewrites import REWRITES, Rewrite
from atlas.algebra.rewrites.cache import rewritten
from atlas.engine import small
from atlas.engine.fetch import Fetcher
from atlas.engine.lexicon import FEW_IDS
from atlas.engine.operators import begin
from atlas.engine.operators.closure import Seen
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.templates import as_quads, has_blanks, instantiate, variables_of
from atlas.engine.rows import Rows
from atlas.engine.small.forms import answer_of
from atlas.engine.source import Source
from atlas.rdf.answers import Answer, Solutions, Statements
from atlas.rdf.columns import DEFAULT_GRAPH, LAST_RESERVED, Quads, as_ids
from atlas.rdf.terms import Term

# An id, its place among the terms, and a Polars string view. Equal texts share their bytes.
_BYTES_A_CELL = 32


async def answer(
    query: Query, source: Source, *, fetch: Fetcher | None = None, rewrites: Sequence[Rewrite] = REWRITES
) -> Answer:
    """Run a query. With other `rewrites` than the usual ones, the small route is not tried."""
    if rewrites is REWRITES and (found := await small.solve(query.body, source, query.dataset, query.base)):
        with suppress(small.Outgrown):
            result = await answer_of(found, query.form)
            if trace := found.run.prober.trace:
                trace.is_small = True
            return result
    body, form = await rewritten(query.body, rewrites, source.budget), query.form
    run = begin(source, query.dataset, query.base, fetch)
    match form:
        case Select(variables):
            return await _decode(run, await run.solve(body, variables), variables)
        case Ask():
            return len(await run.solve(body, (), limit=1)) > 0
        case Construct(templates):
            return await _as_text(run, await _construct(run, body, templates))
        case Describe(resources):
            return await _as_text(run, await _describe(run, body, resources))


async def _decode(run: Evaluation, rows: Rows, variables: Sequence[str]) -> Solutions:
    length = len(rows)
    if not variables:
        return Solutions({}, length)
    run.budget.check_memory(length * len(variables) * _BYTES_A_CELL, f"an answer of {length:,} rows")
    # One look-up for all columns: each has a fixed cost, here and in the network.
    ids = rows[variables[0]] if len(variables) == 1 else np.concatenate([rows[name] for name in variables])
    texts = await (run.lexicon.listed(ids) if len(ids) <= FEW_IDS else run.lexicon.texts(ids))
    cells = {name: texts[at * length : (at + 1) * length] for at, name in enumerate(variables)}
    return Solutions(cells, length)


async def _construct(run: Evaluation, body: Operator, templates: Sequence[Template]) -> Quads:
    rows = await run.solve(body, variables_of(templates), distinct=not has_blanks(templates))
    return await instantiate(run, templates, rows, DEFAULT_GRAPH, new_blanks=True)


async def _describe(run: Evaluation, body: Operator, resources: Sequence[Var | Term]) -> Quads:
    """The statements about each resource, and about the blank nodes that those lead to."""
    names = names_of(*resources)
    rows = await run.solve(body, names, distinct=True) if names else Rows.empty()
    constants = as_ids(run.lexicon.add(each) for each in resources if isinstance(each, str))
    subjects = np.concatenate([constants, *(rows[name] for name in names)])
    seen = Seen()
    parts = [Rows.empty("spo")]
    while run.default_scope.graphs != frozenset() and len(
        subjects := seen.add(subjects[subjects > LAST_RESERVED])
    ):
        seed = Rows({"s": subjects}, len(subjects))
        parts.append(await run.source.match(ANY_STATEMENT, run.default_scope, seed=seed))
        objects = await run.lexicon.terms(parts[-1]["o"])
        subjects = objects.ids[objects.starting("_")]
    return await as_quads(run, Rows.concat(parts))


async def _as_text(run: Evaluation, quads: Quads) -> Statements:
    def decode() -> Statements:
        columns = {"s": quads.s, "p": quads.p, "o": quads.o} | ({"g": quads.g} if quads.g.any() else {})
        return Statements(pl.DataFrame({name: quads.terms.lookup(ids) for name, ids in columns.items()}))

    return await run.budget.run(decode, len(quads))
