"""Text in, answers out: the steps between a request and the engine. It knows nothing of HTTP."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from atlas.algebra.query import Query
from atlas.algebra.update import Modify, Update
from atlas.engine.answer import answer
from atlas.engine.chains.trace import Trace
from atlas.engine.fetch import Fetcher
from atlas.engine.inference import Reasoner
from atlas.engine.source import Caller, Sink, UpdateReport
from atlas.engine.updates import run_update
from atlas.errors import LimitExceeded
from atlas.explore import mashql
from atlas.languages import parse_query, parse_update
from atlas.limits import Budget, format_size
from atlas.rdf.answers import Answer
from atlas.rdf.columns import Quads
from atlas.rdf.terms import DEFAULT_BASE, Term
from atlas.server.admission import AdmittedBudget, Lanes
from atlas.server.datasets import NO_CHOICE, RDFLIB_DEFAULT, GraphChoice, unname_default_graph
from atlas.server.owners import Owners, restored_salts
from atlas.server.parameters import bind
from atlas.server.publishing import Publisher

if TYPE_CHECKING:
    from atlas.server.node import Node


@dataclass(frozen=True, slots=True)
class QueryOptions:
    """For updates too. `lang` None means that the language is detected."""

    lang: str | None = None
    base: str = DEFAULT_BASE
    algorithm: str = "auto"
    rdfs: bool = False
    graphs: GraphChoice = NO_CHOICE
    parameters: Mapping[str, Term] = field(default_factory=dict)


class Database:
    def __init__(self, node: Node) -> None:
        self.engine = node.engine
        self.limits = node.settings.limits
        self.lanes = Lanes()
        self.reasoner = Reasoner()
        self.fetcher = Fetcher(node.settings.allow_fetch, self.limits, node.scratch)
        self.publisher = Publisher(self.engine)
        self._salt = node.network.salt
        self._owners = Owners()

    def budget(self, seconds: float = math.inf) -> AdmittedBudget:
        seconds = min(seconds, self.limits.max_query_seconds)
        return AdmittedBudget(seconds, self.limits.max_query_memory, self.lanes.heavy)

    async def caller(self, secret: str, *, holds_network_key: bool, aliases: bool) -> Caller:
        owner = await self._owners.owner(secret, self._salt)
        if not aliases:
            return Caller(owner, holds_network_key=holds_network_key)
        salts = await restored_salts(self.engine.source(Budget(self.limits.max_query_seconds)))
        earlier = [await self._owners.owner(secret, salt) for salt in salts]
        return Caller(owner, frozenset(earlier), holds_network_key)

    async def query(
        self, text: str, options: QueryOptions, budget: Budget, trace: Trace | None = None
    ) -> Answer:
        return await self.evaluate(await self.prepare(text, options, budget), options, budget, trace)

    async def prepare(self, text: str, options: QueryOptions, budget: Budget) -> Query:
        """The query with its parameters bound and its graphs chosen, before inference."""

        def compiled() -> Query:
            query = self._parse(text, options.lang, options.base)
            return options.graphs.for_query(bind(query, options.parameters))

        return await budget.run(compiled, len(text))

    async def evaluate(
        self, query: Query, options: QueryOptions, budget: Budget, trace: Trace | None = None
    ) -> Answer:
        source = self.engine.source(budget, options.algorithm, trace)
        # Look-ups of the schema are no part of the query that is being explained.
        untraced = self.engine.source(budget) if trace else source
        expanded = await self.reasoner.expand(query, untraced, options.rdfs)
        return await answer(expanded, source, fetch=self.fetcher)

    async def prepare_update(self, text: str, options: QueryOptions, budget: Budget) -> Update:
        def compiled() -> Update:
            update = parse_update(text, options.lang, base=options.base, max_nesting=self.limits.max_nesting)
            if RDFLIB_DEFAULT in text:
                update = unname_default_graph(update)
            return options.graphs.for_update(bind(update, options.parameters))

        return await budget.run(compiled, len(text))

    async def update(
        self, update: Update, options: QueryOptions, caller: Caller, budget: Budget
    ) -> UpdateReport:
        source = self.engine.source(budget, options.algorithm)
        expanded = await self.reasoner.expand(update, source, options.rdfs)
        sink = _ShortTerms(self.engine.sink(caller, budget), self.limits.max_term_size)
        return await run_update(expanded, source, sink, fetch=self.fetcher)

    def close(self) -> None:
        self._owners.close()
        self.publisher.close()

    def _parse(self, text: str, lang: str | None, base: str) -> Query:
        max_nesting = self.limits.max_nesting
        if mashql.is_mashql(text, lang):
            query = mashql.to_algebra(mashql.read(text, max_nesting), max_nesting)
        else:
            query = parse_query(text, lang, base=base, max_nesting=max_nesting)
        return unname_default_graph(query) if RDFLIB_DEFAULT in text else query


@dataclass(frozen=True, slots=True)
class _ShortTerms:
    """Checks terms as they are written, because an update can compute longer ones than its text has."""

    sink: Sink
    limit: int

    async def change(self, remove: Quads | None = None, insert: Quads | None = None) -> UpdateReport:
        if insert and insert.terms.longest() > self.limit:
            raise LimitExceeded(f"a term is longer than --max-term-size, which is {format_size(self.limit)}")
        return await self.sink.change(remove, insert)


def only_inserts(update: Update) -> bool:
    return all(isinstance(operation, Modify) and not operation.remove for operation in update.operations)
