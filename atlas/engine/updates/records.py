"""The network's own records. They are statements in the system graph, so they are replicated and dumped."""

from __future__ import annotations

from collections.abc import Iterable

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.engine.source import Scope, Source
from atlas.rdf.columns import SYSTEM_GRAPH, Quads
from atlas.rdf.terms import Term


async def record_ids(source: Source, predicate: Term) -> Rows:
    """Columns s and o of the records of one kind."""
    records = Conjunction((Pattern(Var("s"), predicate, Var("o")),))
    return await source.match(records, Scope(frozenset({SYSTEM_GRAPH})))


async def read_records(source: Source, predicate: Term) -> list[tuple[Term, Term]]:
    """The subject and the value of each record of one kind."""
    rows, lexicon = await record_ids(source, predicate), Lexicon(source)
    subjects, values = [(await lexicon.texts(rows[name])).to_list() for name in "so"]
    return list(zip(subjects, values, strict=True))


def as_records(predicate: Term, records: Iterable[tuple[Term, Term]]) -> Quads:
    return Quads.of([(subject, predicate, value) for subject, value in records], SYSTEM_GRAPH)
