"""Text in, answers out: the steps between a request and the engine. It knows nothing of HTTP."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from atlas.algebra.query import Query
from atlas.algebra.schema import asks_for_stated
from atlas.algebra.update import Clear, Create, Transfer, Update
from atlas.engine.answer import answer
from atlas.engine.fetch import Fetcher
from atlas.engine.inference import Reasoner
from atlas.engine.owl.reasoner import OwlReasoner
from atlas.engine.owl.source import OwlSource
from atlas.engine.publishing import Publisher
from atlas.engine.source import Caller, Source, UpdateReport
from atlas.engine.trace import Trace
from atlas.engine.updates import run_update
from atlas.errors import BadQuery
from atlas.languages import parse_query, parse_update
from atlas.limits import Budget
from atlas.rdf.answers import Answer
from atlas.rdf.terms import DEFAULT_BASE, Term
from atlas.server.parts import NodeParts
from atlas.server.requests.admission import AdmittedBudget, Lanes
from atlas.server.requests.datasets import NO_CHOICE, RDFLIB_DEFAULT, GraphChoice, unname_default_graph
from atlas.server.requests.owners import Owners, restored_salts
from atlas.server.requests.parameters import bind
from atlas.shacl.installed import InstalledShapes

INFERENCE = ("none", "rdfs", "owl")
_UNHURRIED_SECONDS = 7 * 24 * 3600.0


@dataclass(frozen=True, slots=True)
class QueryOptions:
    """What a client can choose about a query or an update. With no `lang`, it is detected."""

    lang: str | None = None
    base: str = DEFAULT_BASE
    algorithm: str = "auto"
    inference: str = "none"
    graphs: GraphChoice = NO_CHOICE
    parameters: Mapping[str, Term] = field(default_factory=dict)

    @property
    def rdfs(self) -> bool:
        return self.inference == "rdfs"


class Database:
    """Parses a request's text, applies its options and inference, and hands it to the engine."""

    def __init__(self, node: NodeParts) -> None:
        self.engine = node.engine
        self.limits = node.settings.limits
        self.lanes = Lanes()
        self.reasoner = Reasoner()
        self.owl = OwlReasoner()
        self.shapes = InstalledShapes(node.engine, self.limits)
        self.engine.before_commit = self.shapes.check
        self.publisher = Publisher()
        self.fetcher = Fetcher(node.settings.allow_fetch, self.limits, node.scratch, self.publisher)
        self._salt = node.network.salt
        self._owners = Owners()

    def budget(self, seconds: float = math.inf) -> AdmittedBudget:
        seconds = min(seconds, self.limits.max_query_seconds)
        return AdmittedBudget(seconds, self.limits.max_query_memory, self.lanes.heavy, self.engine.memory)

    def unhurried_budget(self) -> AdmittedBudget:
        """A budget for work that is limited by the size of a document or graph, and not by time."""
        return AdmittedBudget(
            _UNHURRIED_SECONDS, self.limits.max_query_memory, self.lanes.heavy, self.engine.memory
        )

    async def caller(self, secret: str, *, holds_network_key: bool) -> Caller:
        async def aliases(source: Source) -> frozenset[int]:
            return frozenset(
                [await self._owners.owner(secret, salt) for salt in await restored_salts(source)]
            )

        return Caller(await self._owners.owner(secret, self._salt), aliases, holds_network_key)

    async def query(
        self, text: str, options: QueryOptions, budget: Budget, trace: Trace | None = None
    ) -> Answer:
        return await self.evaluate(await self.prepare(text, options, budget), options, budget, trace)

    async def prepare(self, text: str, options: QueryOptions, budget: Budget) -> Query:
        """The query with its parameters bound and its graphs chosen, before inference."""

        def compiled() -> Query:
            query = parse_query(text, options.lang, base=options.base, max_nesting=self.limits.max_nesting)
            if RDFLIB_DEFAULT in text:
                query = unname_default_graph(query)
            return options.graphs.for_query(bind(query, options.parameters))

        return await budget.run(compiled, len(text))

    async def evaluate(
        self, query: Query, options: QueryOptions, budget: Budget, trace: Trace | None = None
    ) -> Answer:
        source = self.engine.source(budget, options.algorithm, trace)
        await source.version()  # even an answer that reads nothing has one
        # Look-ups of the schema are no part of the query that is being explained.
        untraced = self.engine.source(budget) if trace else source
        expanded = await self.reasoner.expand(query, untraced, options.rdfs)
        return await answer(expanded, self._entailing(source, query, options), fetch=self.fetcher)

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
        """Run an update. The request that the budget belongs to must be inside a transaction."""
        source = self.engine.source(budget, options.algorithm)
        expanded = await self.reasoner.expand(update, source, options.rdfs)
        entailing, sink = self._entailing(source, update, options), self.engine.sink(caller, budget)
        return await run_update(expanded, source, sink, fetch=self.fetcher, entailing=entailing)

    def _entailing(self, source: Source, request: Query | Update, options: QueryOptions) -> Source:
        if options.inference != "owl":
            return source
        if asks_for_stated(request):
            raise BadQuery(
                "RQL's ^, and RUL's delete and replace, match only what is stated: leave out inference=owl"
            )
        return cast(Source, OwlSource(source, self.owl))

    def close(self) -> None:
        self._owners.close()
        self.publisher.close()


def moves_whole_graphs(update: Update) -> bool:
    """Whether its time depends only on the size of the graphs that it names."""
    kinds = set(map(type, update.operations))
    return kinds <= {Clear, Transfer, Create} and kinds != {Create}
