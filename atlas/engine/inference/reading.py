"""The reasoner's own small questions. They go to all graphs, whatever the query's dataset."""

from __future__ import annotations

from atlas.algebra.query import Conjunction, Pattern
from atlas.engine.lexicon import Lexicon
from atlas.engine.source import UNION_SCOPE, Source
from atlas.rdf.columns import Ids
from atlas.rdf.terms import Term


async def read_terms(source: Source, pattern: Pattern, *names: str) -> list[list[Term]]:
    """The distinct solutions for some variables, a column each."""
    rows = await source.match(Conjunction((pattern,)), UNION_SCOPE, keep=names, distinct=True)
    return [await texts(source, rows[name]) for name in names]


async def texts(source: Source, ids: Ids) -> list[Term]:
    return list(filter(None, await Lexicon(source).listed(ids)))


async def is_stored(source: Source, pattern: Pattern) -> bool:
    return bool(len(await source.match(Conjunction((pattern,)), UNION_SCOPE, keep=(), limit=1)))
