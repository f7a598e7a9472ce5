"""Statements from templates and solutions, for CONSTRUCT and for updates."""

from __future__ import annotations

import secrets
from collections.abc import Sequence

import numpy as np
import polars as pl

from atlas.algebra.analysis import names_of
from atlas.algebra.query import Template, Var
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows
from atlas.limits import Budget
from atlas.rdf.columns import DEFAULT_GRAPH, LAST_RESERVED, Ids, Quads, Terms, locate
from atlas.rdf.terms import TRIPLE_OPENING, Term, is_blank, is_iri, is_resource, map_blanks

# What a statement and its share of the texts take, in bytes, while they are being made.
_BYTES_A_STATEMENT = 128


def variables_of(templates: Sequence[Template]) -> set[str]:
    return {
        name for each in templates for name in names_of(each.subject, each.predicate, each.object, each.graph)
    }


def has_blanks(templates: Sequence[Template]) -> bool:
    return any(
        isinstance(slot, str) and is_blank(slot) for each in templates for slot in (each.subject, each.object)
    )


def blank_prefix() -> str:
    return f"_:b{secrets.token_hex(12)}"


def ground(templates: Sequence[Template], graph: Term | int, *, new_blanks: bool) -> Quads:
    """The statements of templates with no variables.

    `graph`, a name or a reserved id, is for those that name none.
    """
    prefix = blank_prefix()
    name = graph if isinstance(graph, str) else None

    def node(term: Term) -> Term:
        return map_blanks(term, lambda each: prefix + each[2:]) if new_blanks and "_:" in term else term

    statements = [
        (node(s), p, node(o), g)
        for s, p, o, g in (
            (each.subject, each.predicate, each.object, each.graph or name) for each in templates
        )
        if isinstance(s, str) and isinstance(p, str) and isinstance(o, str) and not isinstance(g, Var)
        if is_resource(s) and is_iri(p)
    ]
    return Quads.of(statements, graph if isinstance(graph, int) else DEFAULT_GRAPH)


def quads_in(statements: Sequence[tuple[Term, Term, Term, Term | None]], graph: Term | int) -> Quads | None:
    """The statements as quads, or None if there are none. `graph` is for those that name none."""
    if not statements:
        return None
    if isinstance(graph, int):
        return Quads.of(statements, graph)
    return Quads.of(dict.fromkeys((s, p, o, g or graph) for s, p, o, g in statements))


async def instantiate(
    run: Evaluation, templates: Sequence[Template], rows: Rows, graph: Term | int, *, new_blanks: bool
) -> Quads:
    """Each distinct statement, leaving out those with an unbound variable or a term out of its place."""
    size = len(templates) * len(rows)
    run.budget.check_memory(size * _BYTES_A_STATEMENT, f"making {size:,} statements")
    default = run.lexicon.add(graph) if isinstance(graph, str) else graph
    filled = await run.budget.run(
        lambda: _fill(templates, rows, default, new_blanks, run.lexicon, run.budget), size
    )
    return await as_quads(run, filled)


def _fill(
    templates: Sequence[Template], rows: Rows, graph: int, new_blanks: bool, lexicon: Lexicon, budget: Budget
) -> Rows:
    blanks: dict[Term, Ids] = {}

    def column(slot: Var | Term | None) -> Ids:
        if isinstance(slot, Var):
            return rows[slot.name]
        if slot is not None and new_blanks and is_blank(slot):
            if slot not in blanks:
                numbers = pl.int_range(len(rows), eager=True).cast(pl.String)
                blanks[slot] = lexicon.add_all(blank_prefix() + numbers)
            return blanks[slot]
        return np.full(len(rows), graph if slot is None else lexicon.add(slot), np.uint64)

    parts = [Rows.empty("spog")]
    for each in templates:
        budget.check()
        slots = dict(zip("spog", (each.subject, each.predicate, each.object, each.graph), strict=True))
        part = Rows({name: column(slot) for name, slot in slots.items()}, len(rows))
        for name, slot in slots.items():
            if isinstance(slot, Var):
                part = part.filter(part[name] > LAST_RESERVED)
        parts.append(part)
    return Rows.concat(parts).distinct()


async def as_quads(run: Evaluation, rows: Rows) -> Quads:
    """Those rows of columns s, p, o and g that are RDF statements, with their texts."""
    run.budget.check_memory(len(rows) * _BYTES_A_STATEMENT, f"the text of {len(rows):,} statements")
    terms = await run.lexicon.terms(np.concatenate([rows[name] for name in "spog"]))
    return await run.budget.run(lambda: _well_formed(rows, terms), len(rows))


def _well_formed(rows: Rows, terms: Terms) -> Quads:
    is_value = terms.starting('"') | terms.starting(TRIPLE_OPENING)
    values, not_iris = terms.ids[is_value], terms.ids[is_value | terms.starting("_")]
    misplaced = locate(rows["s"], values)[1] | locate(rows["p"], not_iris)[1] | locate(rows["g"], values)[1]
    rows = rows.filter(~misplaced)
    return Quads(rows["s"], rows["p"], rows["o"], rows["g"], terms)
