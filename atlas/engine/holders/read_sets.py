"""What a transaction notes as read when it matches patterns: all that could have changed the answer."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import product
from math import prod

from atlas.algebra.query import Conjunction, OneOf, Pattern, Var
from atlas.engine.rows import Rows
from atlas.engine.source import Scope
from atlas.rdf.terms import term_id
from atlas.shards.log.footprints import ANY, MAX_SHAPES, Footprint, Shape
from atlas.storage.entries import O, P, S


def of_patterns(conjunction: Conjunction, scope: Scope, seed: Rows | None = None) -> Footprint:
    """What a conjunction reads: each pattern's constants and a small seed's values, matched or not."""
    graphs = (ANY,) if scope.graphs is None else scope.graphs
    small = seed is not None and len(seed) <= MAX_SHAPES
    bound = {name: set(column.tolist()) for name, column in seed.columns.items()} if seed and small else {}
    return Footprint(shape for each in conjunction.patterns for shape in shapes_of(each, graphs, bound))


def of_prefixes(fields: Sequence[int], prefixes: Iterable[Sequence[int]], scope: Scope) -> Footprint:
    """The statements that start with the prefixes, whose values are of these fields in turn."""
    known = [dict(zip(fields, prefix, strict=False)) for prefix in prefixes]
    graphs = (ANY,) if scope.graphs is None or len(scope.graphs) > MAX_SHAPES else scope.graphs
    return Footprint(
        (each.get(S, ANY), each.get(P, ANY), each.get(O, ANY), g) for each in known for g in graphs
    )


def of_predicates(predicates: Iterable[int]) -> Footprint:
    return Footprint((ANY, predicate, ANY, ANY) for predicate in predicates)


def of_graphs(graphs: Iterable[int]) -> Footprint:
    return Footprint((ANY, ANY, ANY, graph) for graph in graphs)


def shapes_of(pattern: Pattern, graphs: Collection[int], bound: dict[str, set[int]]) -> Iterable[Shape]:
    fields: list[Collection[int]] = [
        bound.get(slot.name, (ANY,))
        if isinstance(slot, Var)
        else [*map(term_id, slot.terms if isinstance(slot, OneOf) else (slot,))]
        for slot in pattern.slots
    ]
    fields.append(graphs)
    while prod(map(len, fields)) > MAX_SHAPES:
        fields[max(range(4), key=lambda at: len(fields[at]))] = (ANY,)
    return product(fields[0], fields[1], fields[2], fields[3])
