"""The narrow interfaces through which everything above the leaves reads and writes the network."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from atlas.algebra.query import Conjunction, Operator, Pattern, Var
from atlas.engine.rows import Rows
from atlas.engine.search.question import SearchNode, SearchQuestion
from atlas.limits import Budget
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Quads, Terms
from atlas.rdf.terms import Term
from atlas.shards.log.footprints import Shape
from atlas.storage.entries import Index, O, P, S


@dataclass(frozen=True, slots=True)
class Scope:
    """The graphs that a conjunction reads, by id.

    With no `variable` they are merged, and None means the default graph and every named one. With
    a `variable`, all patterns match in one graph, which it binds; None means every named graph.
    The system graph is read only where it is listed.
    """

    graphs: frozenset[int] | None = None
    variable: str | None = None


# A graph's name, or "DEFAULT", "NAMED" or "ALL".
Graphs: TypeAlias = str

UNION_SCOPE = Scope()
DEFAULT_SCOPE = Scope(frozenset({DEFAULT_GRAPH}))
# By a dataset's `default`, where that lists no graphs.
WHOLE_SCOPES: dict[object, Scope] = {"stored": DEFAULT_SCOPE, "union": UNION_SCOPE}


class TermSource(Protocol):
    """One request's way from ids to text."""

    @property
    def budget(self) -> Budget: ...

    async def terms(self, ids: Ids) -> Terms:
        """The texts of those among the sorted, distinct `ids` that are stored."""

    async def few_terms(self, ids: Collection[int]) -> dict[int, Term]:
        """The same for a few distinct ids, in any order."""


# The fields of a statement in the order of each index that can be probed.
PROBE_FIELDS = {Index.SUBJECT: (S, P, O), Index.OBJECT: (O, P, S), Index.PREDICATE: (P, S, O)}
# For each statement found, the number of its prefix; and a list for each of its other fields.
Probed: TypeAlias = tuple[list[int], list[list[int]]]


def index_order(pattern: Pattern, fixed: Collection[str] = ()) -> list[str]:
    """A pattern's variables, but for `fixed` ones, in the order of the index that its constants select."""
    names = [
        slot.name if isinstance(slot, Var) and slot.name not in fixed else None for slot in pattern.slots
    ]
    by_object = names[0] is not None and names[2] is None
    return list(dict.fromkeys(name for name in (names[::-1] if by_object else names) if name))


class ProbeTrace(Protocol):
    """Where the small route records its steps, for `explain`."""

    is_small: bool

    def record_probe(self, step: Conjunction, route: str, rows: int, seconds: float) -> None: ...


class Prober(Protocol):
    """One request's way to read a few statements at a time."""

    # In a transaction, whatever is read can conflict, so it pays to read no more than is needed.
    notes_reads: bool

    @property
    def trace(self) -> ProbeTrace | None: ...

    @property
    def is_spread(self) -> bool:
        """Whether a probe may cost a message, as far as is known."""

    async def probe(
        self, index: Index, prefixes: Sequence[tuple[int, ...]], scope: Scope, at_most: int
    ) -> Probed | None:
        """The statements that start with each prefix, in order; None if they may be more than `at_most`.

        The prefixes have one length, which for PREDICATE is 1. If the scope has a variable, the last list
        has the graphs.
        """


class Source(TermSource, Protocol):
    """One request's view of the network. A call gives its whole answer or raises."""

    async def match(
        self,
        conjunction: Conjunction,
        scope: Scope,
        *,
        seed: Rows | None = None,
        keep: Collection[str] | None = None,
        distinct: bool = False,
        limit: int | None = None,
    ) -> Rows:
        """The solutions of a conjunction that has patterns, in no order.

        `seed` keeps only those that agree with one of its rows, each once; its columns are variables
        of the conjunction or scope, all bound. `keep` projects, and leaves duplicates unless
        `distinct`. `limit` gives any that many.
        """

    async def first(self, pattern: Pattern, scope: Scope, limit: int) -> Rows:
        """The first solutions of a pattern, sorted by the ids of its `index_order` and then of its graph."""

    async def is_spread(self) -> bool:
        """Whether some statements must be read on other nodes."""

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, summary: Operator, keep: Collection[str]
    ) -> tuple[Rows, Terms] | None:
        """What each holder makes of its share of the solutions, and the terms that they computed.

        `summary` is as `chains.summaries` describes, and reads the columns in `keep`. None means that the
        solutions must be brought together first.
        """

    def prober(self) -> Prober | None:
        """The way to read for the small route, or None where the request must run as chains."""

    async def count(self, conjunction: Conjunction, scope: Scope, by: Sequence[str] = ()) -> tuple[Rows, Ids]:
        """The distinct values of `by`, and each one's number of solutions. No solutions give no rows."""

    async def estimate(self, conjunction: Conjunction) -> int:
        """About how many statements match the most selective pattern. Only a hint."""

    async def triple_terms(self, keys: Ids, outer: Conjunction, scope: Scope) -> Ids:
        """The stored triple terms under some keys of `Index.INNER`. The caller then matches `outer`."""

    async def search(self, question: SearchQuestion, scope: Scope) -> Rows:
        """The statements whose literals match, the best first, in the columns that `searching.py` names."""

    async def search_estimate(self, words: SearchNode) -> int:
        """About how many literals match. Only a hint."""

    async def graphs(self) -> Ids:
        """The named graphs that have statements, sorted."""

    async def version(self) -> int:
        """The version that this request reads."""

    async def shared_version(self) -> int | None:
        """The same, or None in a transaction that has written. All that is stored counts as read."""

    async def writes_since(self, version: int) -> set[Shape] | None:
        """What covers all differences between another version and what this reads.

        None if that is not known.
        """

    async def versions(self) -> list[int]:
        """A number for each shard. While it is the same, so are the statements with their subjects there."""

    async def version_of(self, predicates: Sequence[Term]) -> int:
        """A number that changes when a statement with one of these predicates does."""

    async def statements_with(self, predicates: Sequence[Term]) -> Rows:
        """Columns s, p and o of these predicates' distinct statements in all graphs."""

    async def digest(self, graph: Term | None) -> tuple[int, int]:
        """The number of a graph's statements, and a hash of them. None is the default graph."""

    async def statements(self, shards: Sequence[int], graphs: frozenset[int] | None = None) -> Rows:
        """Columns s, p, o and g of the distinct quads whose subjects lie in `shards`."""


async def _no_aliases(_: Source) -> frozenset[int]:
    return frozenset()


@dataclass(frozen=True, slots=True)
class Caller:
    """The publisher who writes.

    `owner` is 0 with no secret, and `aliases` finds it under restored dumps' salts.
    """

    owner: int = 0
    aliases: Callable[[Source], Awaitable[frozenset[int]]] = _no_aliases
    holds_network_key: bool = False


@dataclass(frozen=True, slots=True)
class UpdateReport:
    inserted: int = 0
    removed: int = 0
    still_claimed: int = 0

    def __add__(self, other: UpdateReport) -> UpdateReport:
        return UpdateReport(
            self.inserted + other.inserted,
            self.removed + other.removed,
            self.still_claimed + other.still_claimed,
        )


class Sink(Protocol):
    """One caller's way to write, inside a transaction. A removal that is not allowed raises `Forbidden`."""

    async def change(self, remove: Quads | None = None, insert: Quads | None = None) -> UpdateReport:
        """Remove, then insert."""

    async def clear(self, graphs: Graphs) -> UpdateReport:
        """Remove every statement of some graphs, in bounded memory."""

    async def copy(self, source: Term | None, target: Term | None) -> UpdateReport:
        """Insert every statement of one graph into another, in bounded memory. None is the default graph."""
