"""One request's reading of the network: the `Source` behind every query."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from atlas.algebra.query import Conjunction, Operator, Pattern, Var
from atlas.engine.chains import planner
from atlas.engine.chains.job import ChainJob
from atlas.engine.chains.joining import counted
from atlas.engine.chains.matching import reads_by_graph
from atlas.engine.chains.messages import Receipt
from atlas.engine.chains.plan import COUNT, ChainPlan
from atlas.engine.chains.plan_cache import PlanCache, PlanKey
from atlas.engine.chains.runner import ChainRunner
from atlas.engine.holders import read_sets, shard_scans
from atlas.engine.holders.client import ShardClient, with_failover
from atlas.engine.holders.probing import ShardProber
from atlas.engine.pairs import BATCH_PAIRS
from atlas.engine.rows import UNIT, Rows, has_match
from atlas.engine.search import searching
from atlas.engine.search.question import SearchNode, SearchQuestion
from atlas.engine.source import Prober, Scope, index_order
from atlas.engine.trace import Trace
from atlas.overlay.peers import NodeId
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Terms
from atlas.rdf.terms import Term, term_id
from atlas.shards.log.footprints import EVERYTHING, NOTHING, Shape

# Under a limit each step makes this many rows, then eight times as many, until the last has enough.
_FIRST_CAP, _CAP_GROWTH = 1_000, 8
_MAX_COMMITS_READ = 2_000


class NetworkSource:
    """Plans and runs a request's conjunctions as chains, and sends its other reads to the holders."""

    def __init__(
        self,
        client: ShardClient,
        runner: ChainRunner,
        plans: PlanCache,
        algorithm: str,
        trace: Trace | None,
    ) -> None:
        self.budget = client.budget
        self._client = client
        self._runner = runner
        self._plans = plans
        self._algorithm = algorithm
        self._trace = trace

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
        names = _names(conjunction, scope)
        wanted = names if keep is None else tuple(name for name in names if name in keep)
        if limit == 0 or (seed is not None and not seed):
            return Rows.empty(wanted)
        if seed is not None and not seed.columns:
            seed = None
        await self._client.prepare(lambda: read_sets.of_patterns(conjunction, scope, seed))
        if seed is not None and limit is None and await self._is_smaller(conjunction, len(seed)):
            # The conjunction is smaller than the seed, so it is cheaper to bring than the seed is to send.
            found = await self.match(conjunction, scope, keep={*wanted, *seed.columns})
            among = seed

            def agreeing() -> Rows:
                rows = found.filter(has_match(found, among, list(among.columns), self.budget)).select(wanted)
                return rows.distinct() if distinct else rows

            return await self.budget.run(agreeing, seed.weight)

        if seed is None and scope.variable is None and len(parts := self._components(conjunction)) > 1:
            factors = [
                await self.match(part, scope, keep=wanted, distinct=distinct, limit=limit) for part in parts
            ]
            return await self._product(factors, wanted, limit)

        start = UNIT if seed is None else await self.budget.run(seed.distinct, seed.weight)
        # Repeats can only be told from true duplicates while every column is there.
        whole = not distinct and _can_repeat(conjunction, scope)
        plan = await self._plan(
            conjunction, scope, start, names if whole else wanted, distinct=distinct or whole
        )
        if distinct and limit is None and len(plan.steps) > 2 and seed and seed.columns.keys() == set(wanted):
            return await self._satisfied(plan, start)
        cap = None if limit is None else max(limit, _FIRST_CAP)
        while True:
            receipt = await self._run(plan, start, limit, cap)
            rows = await self._gather(receipt.results, plan)
            if cap is None or not receipt.capped or len(rows) >= (limit or 0):
                break
            cap *= _CAP_GROWTH
        rows = rows.select(wanted)
        return rows if limit is None else rows.slice(0, limit)

    async def first(self, pattern: Pattern, scope: Scope, limit: int) -> Rows:
        conjunction = Conjunction((pattern,))
        names = [*index_order(pattern), *filter(None, [scope.variable])]
        if conjunction.has_alternatives or (reads_by_graph(scope) and len(scope.graphs or ()) > 1):
            rows = await self.match(conjunction, scope)  # its ranges are not read in one order
        else:
            await self._client.prepare(lambda: read_sets.of_patterns(conjunction, scope))
            plan = await self._plan(conjunction, scope, UNIT, _names(conjunction, scope))
            rows = await self._gather((await self._run(plan, UNIT, limit, limit)).results, plan)
        return (await self.budget.run(lambda: rows.sorted_by(names), len(rows))).slice(0, limit)

    async def is_spread(self) -> bool:
        await self._client.prepare()
        return not self._client.shards.serves(self._client.view)

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, summary: Operator, keep: Collection[str]
    ) -> tuple[Rows, Terms] | None:
        if _can_repeat(conjunction, scope) or len(self._components(conjunction)) > 1:
            return None
        await self._client.prepare(lambda: read_sets.of_patterns(conjunction, scope))
        wanted = tuple(name for name in _names(conjunction, scope) if name in keep)
        plan = replace(await self._plan(conjunction, scope, UNIT, wanted), summary=summary)
        receipt = await self._run(plan, UNIT, None, None)
        rows = await self._gather(receipt.results, plan)
        return rows, await self.budget.run(lambda: Terms.merge(receipt.terms), len(rows))

    def prober(self) -> Prober | None:
        return ShardProber(self._client, self._trace) if self._algorithm == "auto" else None

    async def count(self, conjunction: Conjunction, scope: Scope, by: Sequence[str] = ()) -> tuple[Rows, Ids]:
        await self._client.prepare(lambda: read_sets.of_patterns(conjunction, scope))
        if _can_repeat(conjunction, scope):
            parts = [await self.match(conjunction, scope, keep=by)]
        else:
            plan = await self._plan(conjunction, scope, UNIT, tuple(by), counting=True)
            parts = (await self._run(plan, UNIT, None, None)).results or [Rows.empty(by)]
        rows = Rows.concat(parts)
        if len(parts) > 1 or COUNT not in rows.columns:
            rows = await self.budget.run(lambda: counted(rows), rows.weight)
        return rows.select(by), rows[COUNT]

    async def estimate(self, conjunction: Conjunction) -> int:
        await self._client.prepare()
        return min(candidate.matches for candidate in await self._measure(conjunction))

    async def triple_terms(self, keys: Ids, outer: Conjunction, scope: Scope) -> Ids:
        await self._client.prepare(lambda: read_sets.of_patterns(outer, scope))
        return await shard_scans.triple_terms(self._client, keys)

    async def search(self, question: SearchQuestion, scope: Scope) -> Rows:
        await self._client.prepare(lambda: EVERYTHING)  # any text changes the scores
        return await searching.search(self._client, question, scope)

    async def search_estimate(self, words: SearchNode) -> int:
        await self._client.prepare()
        return await searching.estimate(self._client, words)

    async def terms(self, ids: Ids) -> Terms:
        await self._client.prepare()
        return await self._runner.texts.fetch(self._client, ids)

    async def few_terms(self, ids: Collection[int]) -> dict[int, Term]:
        await self._client.prepare()
        return await self._runner.texts.fetch_few(self._client, ids)

    async def graphs(self) -> Ids:
        await self._client.prepare(lambda: EVERYTHING)
        return await shard_scans.graphs(self._client)

    async def version(self) -> int:
        await self._client.prepare()
        return self._client.view.version

    async def shared_version(self) -> int | None:
        await self._client.prepare(lambda: EVERYTHING)
        transaction = self._client.point.transaction
        return None if transaction and transaction.size else self._client.view.version

    async def writes_since(self, version: int) -> set[Shape] | None:
        log, transaction = self._client.shards.log, self._client.point.transaction
        first, last = sorted((version, await self.version()))
        if first < log.base.version or last - first > _MAX_COMMITS_READ:
            return None
        footprints = [record.footprint() for record in log.between(first, last)]
        return {
            shape
            for each in (*footprints, transaction.writes if transaction else NOTHING)
            for shape in each.shapes
        }

    async def versions(self) -> list[int]:
        client = self._client
        await client.prepare(lambda: EVERYTHING)
        versions = client.shards.last_changes(client.view.version)
        if transaction := client.point.transaction:
            for shard in transaction.subject_shards:
                versions[shard] = transaction.mark
        return versions

    async def version_of(self, predicates: Sequence[Term]) -> int:
        client, ids = self._client, [*map(term_id, predicates)]
        await client.prepare(lambda: read_sets.of_predicates(ids))
        transaction = client.point.transaction
        if transaction and transaction.writes.overlaps(read_sets.of_predicates(ids)):
            return transaction.mark
        return client.shards.last_change_of(ids, client.view.version)

    async def statements_with(self, predicates: Sequence[Term]) -> Rows:
        ids = [*map(term_id, predicates)]
        await self._client.prepare(lambda: read_sets.of_predicates(ids))
        return await shard_scans.statements_with(self._client, ids)

    async def statements(self, shards: Sequence[int], graphs: frozenset[int] | None = None) -> Rows:
        await self._client.prepare(lambda: EVERYTHING if graphs is None else read_sets.of_graphs(graphs))
        return await shard_scans.statements(self._client, shards, graphs)

    async def digest(self, graph: Term | None) -> tuple[int, int]:
        identifier = term_id(graph) if graph else DEFAULT_GRAPH
        await self._client.prepare(lambda: read_sets.of_graphs([identifier]))
        return await shard_scans.digest(self._client, identifier)

    async def _is_smaller(self, conjunction: Conjunction, rows: int) -> bool:
        """Whether the conjunction is likely to have fewer solutions than `rows`.

        Patterns that meet only at an object may not.
        """
        objects = [pattern.object for pattern in conjunction.patterns if isinstance(pattern.object, Var)]
        if rows <= _FIRST_CAP or len(set(objects)) < len(objects):
            return False
        is_connected = len(self._components(Conjunction(conjunction.patterns))) == 1
        return is_connected and await self.estimate(conjunction) < rows

    async def _satisfied(self, plan: ChainPlan, seed: Rows) -> Rows:
        """The seed's rows that have a solution. Each try follows more partners, for those still without."""
        parts, cap = [], BATCH_PAIRS // _CAP_GROWTH
        while True:
            receipt = await self._run(plan, seed, None, cap)
            parts.append(await self._gather(receipt.results, plan))
            if receipt.capped:
                found = partial(has_match, seed, parts[-1], list(seed.columns), self.budget)
                seed = seed.filter(~await self.budget.run(found, len(seed)))
            if not receipt.capped or not seed:
                return Rows.concat(parts)
            cap *= _CAP_GROWTH
            self.budget.check_memory(cap * 8 * len(plan.steps), f"a join of {cap:,} rows")

    def _components(self, conjunction: Conjunction) -> list[Conjunction]:
        if len(conjunction.patterns) == 1:
            return [conjunction]
        known = self._plans.current().components
        return known.get(conjunction) or known.setdefault(conjunction, planner.components(conjunction))

    async def _product(self, factors: list[Rows], wanted: tuple[str, ...], limit: int | None) -> Rows:
        """The cross product.

        It is made here, where its size is known beforehand, so that no node sends one in vain.
        """
        length = prod(map(len, factors))
        length = length if limit is None else min(length, limit)
        self.budget.check_memory(length * 8 * (len(wanted) + 3), f"a cross product of {length:,} rows")

        def multiply() -> Rows:
            columns: dict[str, Ids] = {}
            numbers = np.arange(length)
            for factor in factors:
                numbers, places = np.divmod(numbers, len(factor))
                columns |= factor.take(places).columns
            return Rows(columns, length).select(wanted)

        return await self.budget.run(multiply, length) if length else Rows.empty(wanted)

    async def _measure(self, conjunction: Conjunction) -> list[planner.Candidate]:
        known = self._plans.current().candidates
        if (candidates := known.get(conjunction)) is None:
            candidates = known[conjunction] = await planner.measure(
                conjunction, self._plans.statistics, self._client
            )
        return candidates

    async def _plan(
        self,
        conjunction: Conjunction,
        scope: Scope,
        start: Rows,
        wanted: tuple[str, ...],
        *,
        distinct: bool = False,
        counting: bool = False,
    ) -> ChainPlan:
        known = self._plans.current().chains
        key = PlanKey(conjunction, scope, self._algorithm, tuple(start.columns), wanted, distinct, counting)
        if (plan := known.get(key)) is None:
            constraints = conjunction.constraints
            if len(conjunction.patterns) == 1 and not constraints and not start.columns:
                ordered = [planner.unmeasured(conjunction.patterns[0])]
            else:
                candidates = await self._measure(conjunction)
                ordered = await self.budget.run(
                    lambda: planner.order(candidates, constraints, start.columns), 10 * len(candidates) ** 2
                )
            steps = planner.steps(ordered, constraints, scope.variable, wanted)
            plan = known[key] = ChainPlan(
                self._client.shards.scheme, steps, scope, self._algorithm, distinct, counting
            )
        return plan

    async def _run(self, plan: ChainPlan, start: Rows, limit: int | None, cap: int | None) -> Receipt:
        async def attempt(avoid: list[NodeId]) -> Receipt:
            me = self._client.shards.peers.me
            job = ChainJob(os.urandom(12), plan, me, self._client, self._runner.texts, avoid, limit, cap)
            return await self._runner.run(job, start)

        receipt = await with_failover(attempt, self.budget, self._client.point.failed)
        if self._trace:
            self._trace.record(plan, receipt.hops)
        return receipt

    async def _gather(self, parts: list[Rows], plan: ChainPlan) -> Rows:
        if len(parts) < 2:
            return parts[0] if parts else Rows.empty(plan.steps[-1].keep)
        length = sum(map(len, parts))
        self.budget.check_memory(length * len(parts[0].columns) * 16, f"an answer of {length:,} rows")
        if plan.distinct:
            return await self.budget.run(lambda: Rows.concat(parts).distinct(), length)
        return await self.budget.run(lambda: Rows.concat(parts), length // 50)


def _names(conjunction: Conjunction, scope: Scope) -> tuple[str, ...]:
    names = conjunction.variables
    return names if scope.variable is None or scope.variable in names else (*names, scope.variable)


def _can_repeat(conjunction: Conjunction, scope: Scope) -> bool:
    """Whether one solution can be found twice: through two alternatives, or in two graphs read one by one."""
    merges_graphs = reads_by_graph(scope) and not scope.variable and len(scope.graphs or ()) > 1
    return conjunction.has_alternatives or (
        merges_graphs
        and any(all(isinstance(slot, Var) for slot in pattern.slots) for pattern in conjunction.patterns)
    )
