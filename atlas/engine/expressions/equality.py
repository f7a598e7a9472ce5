"""Keys for joining by value: terms that `=` finds equal share one. So may others, so test the pairs too."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from atlas.engine.expressions.context import Context
from atlas.rdf.columns import Ids, Terms, locate
from atlas.rdf.terms import TRIPLE_OPENING
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.arithmetic import promoted

_PYTHON_WEIGHT = 10


async def equality_keys(ids: Ids, context: Context) -> Ids:
    """For each id, that of one of the terms among them that could have the same value."""
    terms = await context.lexicon.terms(ids)

    def keys() -> Ids:
        typed = _typed(terms)
        if not len(typed):
            return ids
        values = []
        for text in typed.texts.to_list():
            context.budget.check()
            values.append(v.value_of(text))
        # A comparison with a float rounds the other number to a float too.
        width = v.FLOAT if any(value.kind is v.FLOAT for value in values) else v.DOUBLE
        leaders: dict[Hashable, int] = {}
        pairs = zip(values, typed.ids.tolist(), strict=True)
        led = np.array([leaders.setdefault(_key(value, width), own) for value, own in pairs], np.uint64)
        places, found = locate(ids, typed.ids)
        return np.where(found, led[places], ids)

    return await context.budget.run(keys, len(ids) + len(terms) * _PYTHON_WEIGHT)


async def equal_only_themselves(ids: Ids, context: Context) -> bool:
    """Whether all are resources or texts, for which equal values are one term."""
    terms = await context.lexicon.terms(ids)
    return not await context.budget.run(lambda: len(_typed(terms)), len(terms))


def _typed(terms: Terms) -> Terms:
    """Those that can equal other terms: typed literals, and triple terms, which may hold them."""
    typed = terms.starting('"') & terms.texts.str.ends_with(">").to_numpy()
    return terms.filter(typed | terms.starting(TRIPLE_OPENING))


def _key(value: v.Value, width: v.ValueKind) -> Hashable:
    if value.kind is v.TRIPLE:
        return tuple(_key(part, v.FLOAT) for part in value.parts)
    if value.kind in v.NUMERIC:
        return float(v.number(width, promoted(value, v.DOUBLE)).data)
    if value.kind is v.MOMENT:
        return v.layout(value.tag), value.data.instant
    return (value.kind, value.data, value.tag) if value.kind is v.OPAQUE else (value.kind, value.data)
