"""Finds the names in a request that only the stored data can explain, and learns what they are."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TypeAlias

from atlas.algebra.query import Call, Conjunction, Operator, Var
from atlas.algebra.schema import (
    AS_RANGE,
    COMPARED_AS_RANGE,
    BareName,
    Extent,
    FreeName,
    Head,
    Kind,
    Relation,
    SchemaHead,
)
from atlas.algebra.walk import nodes
from atlas.engine.inference.ranges import TypedProperties
from atlas.engine.inference.schema import Schema
from atlas.engine.inference.vocabulary import Meaning, Vocabulary, kind_of, refusal
from atlas.engine.source import Source
from atlas.limits import INLINE_ROWS
from atlas.rdf.terms import Term

_ROWS_A_NODE = 10

_NameKey: TypeAlias = tuple[str, tuple[Kind, ...], Relation | None]


@dataclass(frozen=True, slots=True)
class ResolvedNames:
    meanings: dict[_NameKey, Meaning]
    kinds: dict[Term, Kind | None]  # of the names that head a path or stand alone
    extent_kinds: dict[str, Kind | None]  # by the variable of the second column
    typed: frozenset[Term] = frozenset()  # properties that have a range, and no untyped value

    def term(self, name: BareName | FreeName) -> Term:
        bare = name.fallback if isinstance(name, FreeName) else name
        return self.meanings[bare, bare.kinds, bare.default].term


async def learn_names(
    body: Operator | None,
    slots: Sequence[Var | Term],
    vocabulary: Vocabulary,
    schema: Schema,
    source: Source,
    typed: TypedProperties | None = None,
) -> ResolvedNames:
    """Look up the names in a body, and in the `slots` outside it.

    With no `typed`, any property may be untyped.
    """
    parts = await source.budget.run(lambda: _unsettled(body, slots), effort(body) + len(slots))
    in_order = sorted(_bare_names(parts), key=lambda name: (name.place.line, name.place.column))
    wanted: dict[_NameKey, BareName] = {}
    for name in in_order:
        wanted.setdefault((name, name.kinds, name.default), name)
    meanings = await vocabulary.look_up(list(wanted.values()), schema, source)
    names = ResolvedNames(dict(zip(wanted, meanings, strict=True)), dict(meanings), {})
    for part in parts:
        if isinstance(part, Head | SchemaHead | Extent):
            term = names.term(part.predicate) if isinstance(part.predicate, BareName) else str(part.predicate)
            if term not in names.kinds:
                names.kinds[term] = await kind_of(term, schema, source)
            if isinstance(part, Extent):
                _agree(names, part, names.kinds[term])
    if typed is None:
        return names
    read = (name for part in parts if isinstance(part, Call) for name in part.arguments[1:])
    properties = (
        names.term(name) if isinstance(name, BareName) else name for name in read if isinstance(name, Term)
    )
    return replace(names, typed=await typed.among(properties, schema, source))


def effort(body: Operator | None) -> int:
    """In the terms of `Budget.run`: the rows that take as long as walking the tree, up to a thread's."""
    return _ROWS_A_NODE * sum(1 for _ in islice(_parts(body), INLINE_ROWS // _ROWS_A_NODE)) if body else 0


def _unsettled(body: Operator | None, slots: Sequence[Var | Term]) -> list[object]:
    parts = chain(slots, _parts(body) if body else ())
    return [
        part
        for part in parts
        if isinstance(part, BareName | FreeName | Head | SchemaHead | Extent)
        or (isinstance(part, Call) and part.function in (AS_RANGE, COMPARED_AS_RANGE))
    ]


def _parts(body: Operator) -> Iterator[object]:
    for node in nodes(body):
        yield node
        if isinstance(node, Conjunction):
            for pattern in node.patterns:
                yield from (pattern, *pattern.slots)


def _bare_names(parts: Iterable[object]) -> Iterator[BareName]:
    for part in parts:
        if isinstance(part, BareName | FreeName):
            yield part.fallback if isinstance(part, FreeName) else part


def _agree(names: ResolvedNames, extent: Extent, kind: Kind | None) -> None:
    column = extent.variables[-1]
    before = names.extent_kinds.get(column)
    if kind and before and kind != before:
        detail = f"this {kind} is combined with a {before}, but a class has one column and a property two"
        raise refusal(extent.place, detail)
    names.extent_kinds[column] = kind or before
