"""What lies at the end of a path, found by one algorithm on either the data or its signature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, Protocol

import numpy as np

from atlas.algebra.query import Conjunction, OneOf, Pattern, Slot, Var
from atlas.engine.rows import Rows, is_in
from atlas.engine.source import Scope, Source
from atlas.explore.signature import Signature
from atlas.limits import Budget
from atlas.rdf.columns import Ids, Positions, as_ids, distinct, locate
from atlas.rdf.terms import RDF_TYPE, Term, term_id

_NEAR, _FAR, _OTHER = Var("near"), Var("far"), Var("other")
_WORD_BITS = 64


@dataclass(frozen=True, slots=True)
class WalkStep:
    """One step of a path: along any of `properties`, or along any property at all if there are none."""

    properties: tuple[Term, ...] = ()
    reverse: bool = False


@dataclass(frozen=True, slots=True)
class SuggestionQuery:
    """A path to suggest the next step of.

    It starts from the `subjects`, the instances of the `types`, or everything.
    """

    what: Literal["types", "subjects", "properties", "objects"]
    types: tuple[Term, ...] = ()
    subjects: tuple[Term, ...] = ()
    path: tuple[WalkStep, ...] = ()
    reverse: bool = False  # list the properties that point at the path's end
    graphs: frozenset[int] | None = None

    @property
    def suits_signature(self) -> bool:
        """Whether the signature can answer.

        A category's members agree on where they lead, not on what leads to them.
        """
        backwards = self.reverse or any(step.reverse for step in self.path)
        return self.what in ("types", "properties") and not backwards


class TermCounts(NamedTuple):
    ids: Ids
    counts: Positions


class Terrain(Protocol):
    """A graph to walk. Pairs are distinct rows of `near` and `far`; `nodes` None means all of them."""

    async def start(self, query: SuggestionQuery) -> TermCounts | None:
        """The sorted nodes to start from, and how many subjects each stands for. None is everything."""

    def weights(self, nodes: Ids) -> Positions: ...

    async def follow(self, nodes: Ids | None, step: WalkStep) -> Rows: ...

    async def items(self, nodes: Ids | None, query: SuggestionQuery) -> Rows:
        """Pairs of a node and one of its types or properties."""


def _one_of(terms: Sequence[Term]) -> Slot:
    return terms[0] if len(terms) == 1 else OneOf(tuple(terms))


class DataTerrain:
    """The `Terrain` of the stored statements, read from their holders."""

    def __init__(self, source: Source, graphs: frozenset[int] | None) -> None:
        self.source = source
        self._scope = Scope(graphs)

    async def start(self, query: SuggestionQuery) -> TermCounts | None:
        if query.subjects:
            nodes = as_ids(map(term_id, query.subjects))
        elif query.types:
            nodes = (await self._match(None, _NEAR, RDF_TYPE, _one_of(query.types)))["near"]
        else:
            return None
        nodes = await self.source.budget.run(lambda: distinct(nodes), len(nodes))
        return TermCounts(nodes, self.weights(nodes))

    def weights(self, nodes: Ids) -> Positions:
        return np.ones(len(nodes), np.intp)

    async def follow(self, nodes: Ids | None, step: WalkStep) -> Rows:
        first, last = (_FAR, _NEAR) if step.reverse else (_NEAR, _FAR)
        return await self._match(nodes, first, _one_of(step.properties) if step.properties else _OTHER, last)

    async def items(self, nodes: Ids | None, query: SuggestionQuery) -> Rows:
        if query.what == "types":
            return await self.follow(nodes, WalkStep((RDF_TYPE,)))
        return await self._match(nodes, *((_OTHER, _FAR, _NEAR) if query.reverse else (_NEAR, _FAR, _OTHER)))

    async def _match(self, nodes: Ids | None, *slots: Slot) -> Rows:
        seed = None if nodes is None else Rows({"near": nodes}, len(nodes))
        conjunction = Conjunction((Pattern(*slots),))
        return await self.source.match(
            conjunction, self._scope, seed=seed, keep=("near", "far"), distinct=True
        )


class SignatureTerrain:
    """The `Terrain` of a signature, whose nodes are categories."""

    def __init__(self, signature: Signature, budget: Budget) -> None:
        self._signature = signature
        self._budget = budget

    async def start(self, query: SuggestionQuery) -> TermCounts | None:
        signature = self._signature
        if query.subjects:
            places, found = locate(distinct(as_ids(map(term_id, query.subjects))), signature.subjects)
            return TermCounts(*np.unique(signature.categories[places[found]], return_counts=True))
        if not query.types:
            return None
        nodes = distinct((await self._pairs(signature.types, None, "o", "o", query.types))["near"])
        return TermCounts(nodes, self.weights(nodes))

    def weights(self, nodes: Ids) -> Positions:
        return self._signature.sizes[nodes]

    async def follow(self, nodes: Ids | None, step: WalkStep) -> Rows:
        return await self._pairs(self._signature.links, nodes, "o", "p", step.properties)

    async def items(self, nodes: Ids | None, query: SuggestionQuery) -> Rows:
        if query.what == "types":
            return await self._pairs(self._signature.types, nodes, "o")
        return await self._pairs(self._signature.links, nodes, "p")

    async def _pairs(
        self, table: Rows, nodes: Ids | None, far: str, tested: str = "p", among: Sequence[Term] = ()
    ) -> Rows:
        def work() -> Rows:
            rows = table.filter(is_in(table[tested], as_ids(map(term_id, among)))) if among else table
            rows = rows if nodes is None else rows.filter(is_in(rows["s"], nodes))
            return Rows({"near": rows["s"], "far": rows[far]}, len(rows)).distinct()

        return await self._budget.run(work, len(table))


async def _walk(
    terrain: Terrain, nodes: Ids | None, path: Sequence[WalkStep], budget: Budget
) -> tuple[list[Rows], Ids | None]:
    """The pairs of each step, and the nodes where the last one ends."""
    hops: list[Rows] = []
    for step in path:
        hops.append(await terrain.follow(nodes, step))
        budget.check_memory(sum(map(len, hops)) * 48, "following this path")
        nodes = await budget.run(lambda: distinct(hops[-1]["far"]), len(hops[-1]))
    return hops, nodes


async def types_or_properties(terrain: Terrain, query: SuggestionQuery, budget: Budget) -> TermCounts:
    """The types or properties at the path's end, each with the number of starting points that lead to it."""
    start = await terrain.start(query)
    hops, ends = await _walk(terrain, start.ids if start else None, query.path, budget)
    hops.append(await terrain.items(ends, query))

    def work() -> TermCounts:
        origins = distinct(hops[0]["near"])
        weights = start.counts[start.ids.searchsorted(origins)] if start else terrain.weights(origins)
        return _count_origins(hops, weights, budget)

    return await budget.run(work, sum(map(len, hops)))


def _count_origins(hops: list[Rows], weights: Positions, budget: Budget) -> TermCounts:
    """Carries the items back along the hops as bits, 64 at a time, so that no path is ever listed."""
    nodes, nears = zip(*(np.unique(hop["near"], return_inverse=True) for hop in hops), strict=True)
    items, numbers = np.unique(hops[-1]["far"], return_inverse=True)
    if len(hops) == 1:
        return TermCounts(items, np.bincount(numbers, weights[nears[0]], len(items)).astype(np.intp))
    links = []
    for (hop, near, origins), (_, _, onward) in pairwise(zip(hops, nears, nodes, strict=True)):
        far, leads_on = locate(hop["far"], onward)
        links.append((near[leads_on], far[leads_on], len(origins)))
    counts = np.zeros(len(items), np.intp)
    for first in range(0, len(items), _WORD_BITS):
        budget.check()
        chosen = (numbers >= first) & (numbers < first + _WORD_BITS)
        bits = _merged(
            nears[-1][chosen], np.uint64(1) << (numbers[chosen] - first).astype(np.uint64), len(nodes[-1])
        )
        for near, far, count in reversed(links):
            bits = _merged(near, bits[far], count)
        sets, members = np.unique(bits, return_inverse=True)
        totals = np.bincount(members, weights).astype(np.intp)
        for bit in range(min(_WORD_BITS, len(items) - first)):
            counts[first + bit] = totals[(sets >> np.uint64(bit)) & np.uint64(1) == 1].sum()
    return TermCounts(items, counts)


def _merged(owners: Positions, bits: Ids, count: int) -> Ids:
    merged = np.zeros(count, np.uint64)
    np.bitwise_or.at(merged, owners, bits)
    return merged


async def objects(data: DataTerrain, query: SuggestionQuery) -> TermCounts:
    """The path's ends, each with the number of nodes that its last step joins to it."""
    start, budget = await data.start(query), data.source.budget
    hops, _ = await _walk(data, start.ids if start else None, query.path or (WalkStep(),), budget)
    return await budget.run(
        lambda: TermCounts(*np.unique(hops[-1]["far"], return_counts=True)), len(hops[-1])
    )


async def subjects(data: DataTerrain, query: SuggestionQuery) -> TermCounts:
    """The path's ends, or all nodes, each with the number of statements that point at it."""
    start, source = await data.start(query), data.source
    _, ends = await _walk(data, start.ids if start else None, query.path, source.budget)
    everything, scope = Conjunction((Pattern(_NEAR, _OTHER, _FAR),)), Scope(query.graphs)
    if ends is None:
        targets, links = await source.count(everything, scope, ["far"])
        origins = await source.match(everything, scope, keep=["near"], distinct=True)
        nodes = np.concatenate([origins["near"], targets["far"]])
    else:
        targets = await source.match(everything, scope, seed=Rows({"far": ends}, len(ends)), keep=["far"])
        nodes, links = ends, np.ones(len(targets), np.uint64)

    def work() -> TermCounts:
        ids = distinct(nodes)
        return TermCounts(ids, np.bincount(ids.searchsorted(targets["far"]), links, len(ids)).astype(np.intp))

    return await source.budget.run(work, len(nodes) + len(targets))
