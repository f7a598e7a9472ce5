"""Patterns inside a triple term.

What is known of the inner terms leads to the triple terms that have them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.query import NestedPattern, TripleSlot, Var
from atlas.algebra.triple_terms import outer_pattern, unnested
from atlas.engine.operators.demand import GRAPH, Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows
from atlas.rdf.columns import Ids, as_ids, distinct
from atlas.rdf.terms import Term, term_id
from atlas.shards.keys import predicate_keys

# Guesses: the rows of a pattern with a constant subject or object inside, and how many predicates are inside.
_ANCHORED, _PREDICATES = 10, 4


async def nested_pattern(run: Evaluation, operator: NestedPattern, demand: Demand) -> Rows:
    known = demand.known((*operator.variables, GRAPH))
    seed = known and known.select([*outer_pattern(operator).variables, GRAPH])
    if known is not None and not known:
        return Rows.empty(operator.variables)
    has_subject = isinstance(operator.subject, str) or bool(
        seed and seed.select(names_of(operator.subject)).columns
    )
    if not has_subject and (keys := _keys(operator.inner, known)) is not None:
        triples = await run.source.triple_terms(keys, outer_pattern(operator), demand.scope)
        seed = Rows({operator.whole.name: triples}, len(triples))
    # The bindings from outside are joined in by whoever gave them, and here only narrow the search.
    inner = demand._replace(seed=seed if seed is not None and seed.columns else None, outer=None, limit=None)
    return await run.evaluate(unnested(operator), inner)


async def estimate(run: Evaluation, operator: NestedPattern) -> int:
    whole = await run.source.estimate(outer_pattern(operator))
    is_anchored = any(
        isinstance(slot, str) for slot, is_predicate in _leaves(operator.inner) if not is_predicate
    )
    return (
        min(whole, _ANCHORED)
        if is_anchored
        else whole // (_PREDICATES if isinstance(operator.inner.predicate, str) else 1)
    )


def _keys(inner: TripleSlot, known: Rows | None) -> Ids | None:
    """Keys of the index of inner terms, under one of which every match lies. None if nothing is known."""
    choices: list[tuple[bool, int, Ids]] = []
    for slot, is_predicate in _leaves(inner):
        if isinstance(slot, str):
            ids = as_ids([term_id(slot)])
        elif known is not None and slot.name in known.columns:
            ids = distinct(known[slot.name])
        else:
            continue
        keys = as_ids(key for each in ids.tolist() for key in predicate_keys(each)) if is_predicate else ids
        choices.append((is_predicate, len(keys), np.sort(keys)))
    return min(choices, key=lambda choice: choice[:2])[2] if choices else None


def _leaves(inner: TripleSlot) -> Iterator[tuple[Var | Term, bool]]:
    """Each variable and constant, and whether it is a predicate. Subjects come first, as the rarest."""
    for part in (inner.subject, inner.object):
        yield from _leaves(part) if isinstance(part, TripleSlot) else [(part, False)]
    yield inner.predicate, True
