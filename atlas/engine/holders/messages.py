"""The calls that read a holder's shards outside a chain. Each names the view that it reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from atlas.engine.rows import Rows
from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Contact
from atlas.rdf.columns import Ids, Terms
from atlas.shards.view import View
from atlas.storage.entries import Claims, Entries
from atlas.storage.table import Range

wire(Rows)
wire(Claims)


@wire
@dataclass(frozen=True, slots=True)
class Allowance:
    """What is left of a request's budget, for another node to work under."""

    seconds_left: float
    seconds: float
    memory: int


@dataclass(frozen=True, slots=True)
class ReadTexts(Request[Terms]):
    view: View
    shards: list[int]
    ids: Ids
    allowance: Allowance


@dataclass(frozen=True, slots=True)
class ProbeKeys(Request[tuple[Contact, list[int], list[list[int]]] | None]):
    """`Prober.probe`, for prefixes with the given `numbers`. The reply starts with the holder."""

    view: View
    shards: list[int]
    index: int
    numbers: list[int]
    prefixes: tuple[tuple[int, ...], ...]
    graphs: list[int] | None
    graph_variable: str | None
    at_most: int


@dataclass(frozen=True, slots=True)
class ListGraphs(Request[list[int]]):
    """The named graphs that have a statement with its subject in the shards."""

    view: View
    shards: list[int]


@dataclass(frozen=True, slots=True)
class ReadStatements(Request[Rows]):
    """The distinct quads with their subjects in the shards, of some graphs or of all."""

    view: View
    shards: list[int]
    graphs: list[int] | None


@dataclass(frozen=True, slots=True)
class ReadPredicates(Request[Rows]):
    """The statements under some keys of the predicate index."""

    view: View
    shards: list[int]
    keys: list[int]


@dataclass(frozen=True, slots=True)
class FindTripleTerms(Request[Ids]):
    """The objects of the statements under some keys of the index of inner terms."""

    view: View
    shards: list[int]
    keys: Ids


@dataclass(frozen=True, slots=True)
class FindClaims(Request[Entries]):
    """Every claim on some statements, in any graph."""

    view: View
    shards: list[int]
    statements: Rows


@wire
@dataclass(frozen=True, slots=True)
class ClaimPage:
    claims: Claims
    last: list[int] | None  # the statement to go on after, or None if the shards have no more


@dataclass(frozen=True, slots=True)
class ReadClaims(Request[ClaimPage]):
    """The next claims, in the order of their statements, whose graphs' ids lie between two bounds."""

    view: View
    shards: list[int]
    graphs: tuple[int, int]
    after: list[int] | None


@dataclass(frozen=True, slots=True)
class CountStatements(Request[dict[int, Ids]]):
    """For each shard, its subjects' graphs and the number of distinct statements in each, as two rows."""

    view: View
    shards: list[int]


@dataclass(frozen=True, slots=True)
class DigestGraph(Request[tuple[int, int]]):
    """The number of a graph's distinct statements in the shards, and the sum of their hashes."""

    view: View
    shards: list[int]
    graph: int


@dataclass(frozen=True, slots=True)
class CountEntries(Request[list[list[float]]]):
    """Figures for planning: for each look-up, its route and the ranges that it reads of each index."""

    view: View
    shards: list[int] | None
    lookups: Sequence[tuple[str, Sequence[tuple[int, Sequence[Range]]]]]
