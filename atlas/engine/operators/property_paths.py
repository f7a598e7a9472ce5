"""Property paths. A repetition asks the network once for each level, for the whole frontier."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.paths import spelled_out
from atlas.algebra.query import (
    Conjunction,
    DerivedStep,
    InversePath,
    Path,
    PathExpression,
    Pattern,
    RepeatedPath,
    Var,
)
from atlas.engine.operators.closure import Seen, reachable
from atlas.engine.operators.compatible import bind
from atlas.engine.operators.demand import GRAPH, Demand, narrowed
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.operators.join_order import path_size
from atlas.engine.rows import Rows, is_in
from atlas.limits import Budget
from atlas.rdf.columns import Ids, as_ids, distinct
from atlas.rdf.terms import Term

_FROM, _TO = ".from", ".to"
# The variables at the ends of one step. They differ from those columns, which a repetition inside it has too.
_START, _END = ".step start", ".step end"
# One more question to the network costs about as much as reading this many statements.
_ROWS_A_ROUND = 1_000
_ROUNDS_BEFORE_ESTIMATING = 8


async def path(run: Evaluation, operator: Path, demand: Demand) -> Rows:
    subject, object_ = operator.subject, operator.object
    if isinstance(operator.path, RepeatedPath):
        return await _repeat(run, subject, operator.path, object_, demand)
    if isinstance(operator.path, DerivedStep):
        return await _derived(run, subject, operator.path, object_, demand)
    plain = spelled_out(operator, lambda: Var(run.new_variable()))
    keep = frozenset(filter(demand.wants, (*names_of(subject, object_), GRAPH)))
    return await run.evaluate(plain, demand._replace(keep=keep))


async def _derived(
    run: Evaluation, start: Var | Term, step: DerivedStep, end: Var | Term, demand: Demand
) -> Rows:
    assert isinstance(start, Var) and isinstance(end, Var), "it occurs only inside a repetition"
    names = {start.name: step.start, end.name: step.end, GRAPH: GRAPH}
    seed = demand.known(names)
    if seed is not None:
        seed = Rows({names[name]: column for name, column in seed.columns.items()}, len(seed))
    inner = Demand(demand.scope, frozenset(names.values()), distinct=True, seed=seed)
    rows = await run.evaluate(step.pattern, inner)
    rows = Rows({ours: rows[theirs] for ours, theirs in names.items() if theirs in rows.columns}, len(rows))
    return await run.in_id_order(rows) if demand.ordered else rows


async def _repeat(
    run: Evaluation, start: Var | Term, path: RepeatedPath, end: Var | Term, demand: Demand
) -> Rows:
    step = path.path
    forwards, backwards = _origins(run, start, demand), _origins(run, end, demand)
    if backwards is not None and (forwards is None or backwards[:2] < forwards[:2]):
        start, step, end, forwards = end, InversePath(step), start, backwards
    only_seeded, _, origins = forwards or (True, 0, None)

    # Where any pairs will do, some of the edges give enough. In order, the nearest pairs come first.
    any_pair = isinstance(end, Var) and end != start and not demand.distinct and not demand.scope.variable
    if demand.ordered and not any_pair:
        rows = await _repeat(
            run, start, replace(path, path=step), end, demand._replace(ordered=False, limit=None)
        )
        return demand.cut(await run.in_id_order(demand.prune(rows)))
    enough = demand.limit if any_pair else None
    if origins is None:
        pairs = await _steps(run, step, None, demand, enough, ordered=demand.ordered)
    else:
        pairs = await (
            _steps(run, step, origins, demand)
            if path.times == "?"
            else _explore(run, step, origins, demand, enough)
        )
    if len(pairs) != enough or origins is not None:
        steps, pairs = pairs, await _complete(run, pairs, path, origins, only_seeded, demand)
        if demand.ordered and (origins is None or path.times == "?"):
            head = steps if origins is None else Rows.empty()
            pairs = Rows.concat([head, await run.in_id_order(pairs)])
            pairs = await run.budget.run(pairs.distinct, len(pairs))

    for slot, column in ((start, _FROM), (end, _TO)):
        if isinstance(slot, Var):
            pairs = bind(pairs, slot.name, pairs[column])
        else:
            pairs = pairs.filter(pairs[column] == run.lexicon.add(slot))
    return pairs.select((*names_of(start, end), GRAPH)).slice(0, enough)


async def _complete(
    run: Evaluation, edges: Rows, path: RepeatedPath, origins: Ids | None, only_seeded: bool, demand: Demand
) -> Rows:
    """The distinct pairs that the path joins, given the single steps."""
    pairs, times = edges, path.times
    if times != "?":
        # A few edges can have a large closure.
        pairs = await run.budget.run(
            lambda: _closure(edges, origins, run.budget, demand.ordered), len(edges) * 20
        )
    if only_seeded and origins is not None:
        # An inner repetition took the origins for constants, and so matched them in any graph.
        pairs = await _without_strangers(run, pairs, path.implied_nodes, demand)
    if times != "+":
        if only_seeded:
            stays = await _nodes(run, origins, path.implied_nodes, demand)
        else:
            assert origins is not None
            stays = await run.attach(Rows({_FROM: origins}, len(origins)), (GRAPH,), Demand(demand.scope))
        pairs = Rows.concat([stays.with_column(_TO, stays[_FROM]), pairs])
    return await run.budget.run(pairs.distinct, len(pairs))


def _origins(run: Evaluation, slot: Var | Term, demand: Demand) -> tuple[bool, int, Ids] | None:
    """Whether an end's values come only from a seed, how many they are, and the values.

    A constant, or a value from outside EXISTS, is joined to itself by no steps even if it is in no
    statement. A variable ranges only over the nodes of the graph, seeded or not.
    """
    if not isinstance(slot, Var):
        return False, 1, as_ids([run.lexicon.add(slot)])
    for only_seeded, rows in ((False, demand.outer), (True, demand.seed)):
        if (known := narrowed(rows, (slot.name,))) is not None:
            values = distinct(known[slot.name])
            return only_seeded, len(values), values
    return None


async def _steps(
    run: Evaluation,
    step: PathExpression,
    origins: Ids | None,
    demand: Demand,
    limit: int | None = None,
    *,
    ordered: bool = False,
) -> Rows:
    """The pairs that are one `step` apart, from `origins` or from anywhere."""
    outer = None if origins is None else Rows({_START: origins}, len(origins))
    keep = frozenset((_START, _END, GRAPH))
    inner = Demand(demand.scope, keep, distinct=True, limit=limit, outer=outer, ordered=ordered)
    rows = inner.cut(await run.evaluate(Path(Var(_START), step, Var(_END)), inner))
    if origins is not None:  # an operator may give more than it is asked for
        rows = rows.filter(await run.budget.run(partial(is_in, rows[_START], origins), len(rows)))
    rows = await run.attach(rows, (GRAPH,), inner)
    graphs = {name: rows[name] for name in Demand(demand.scope).correlated}
    return Rows({_FROM: rows[_START], _TO: rows[_END], **graphs}, len(rows))


async def _explore(
    run: Evaluation, step: PathExpression, origins: Ids, demand: Demand, enough: int | None
) -> Rows:
    """At least the edges that can be reached from `origins`, or those that lead to `enough` other nodes."""
    seen = Seen()
    frontier = seen.add(origins)
    levels = [await _steps(run, step, frontier, demand)]
    size, all_edges = len(levels[0]), None
    while len(frontier := await run.budget.run(lambda: seen.add(levels[-1][_TO]), len(levels[-1]))):
        if enough is not None and len(seen) - len(origins) >= enough:
            break
        if len(levels) == _ROUNDS_BEFORE_ESTIMATING:
            all_edges = await path_size(run, step)
        if all_edges is not None and all_edges < len(levels) * _ROWS_A_ROUND:
            return Rows.concat([levels[0], await _steps(run, step, None, demand)])  # a long, thin chain
        levels.append(await _steps(run, step, frontier, demand))
        size += len(levels[-1])
        run.budget.check_memory(size * 48, f"a property path over {size:,} statements")
    return Rows.concat(levels)


def _closure(edges: Rows, origins: Ids | None, budget: Budget, ordered: bool) -> Rows:
    """The pairs joined by one or more edges of one graph, the nearest first. If `ordered`, ties go by id."""
    graphs = edges.select((GRAPH,))
    ends = Rows.concat([graphs.with_column(_FROM, edges[name]) for name in (_FROM, _TO)])
    first, numbers = ends.groups()
    if ordered:
        order = ends[_FROM][first].argsort()
        first, numbers = first[order], order.argsort()[numbers]
    vertices = ends.take(first)
    chosen = np.arange(len(vertices)) if origins is None else is_in(vertices[_FROM], origins).nonzero()[0]
    starts, stops = reachable(numbers[: len(edges)], numbers[len(edges) :], chosen, len(vertices), budget)
    return vertices.take(starts).with_column(_TO, vertices[_FROM][stops])


async def _nodes(run: Evaluation, among: Ids | None, implied: frozenset[int], demand: Demand) -> Rows:
    """The graph's subjects and objects and the `implied` nodes, or those of them that are `among` these."""
    node, predicate, other = Var(_FROM), Var(".predicate"), Var(_TO)
    inner = Demand(demand.scope, frozenset((_FROM, GRAPH)), distinct=True)
    parts = []
    if implied:
        ids = as_ids(implied if among is None else implied.intersection(among.tolist()))
        parts.append(await run.attach(Rows({_FROM: ids}, len(ids)), (GRAPH,), inner))
    for pattern in (Pattern(node, predicate, other), Pattern(other, predicate, node)):
        seed = None if among is None else Rows({_FROM: among}, len(among))
        parts.append(await run.evaluate(Conjunction((pattern,)), inner._replace(seed=seed)))
        if among is not None and not demand.scope.variable:
            among = among[~is_in(among, parts[-1][_FROM])]
    return Rows.concat(parts)


async def _without_strangers(run: Evaluation, pairs: Rows, implied: frozenset[int], demand: Demand) -> Rows:
    """Drop the pairs that join to itself something that is no node of the graph."""
    loops = pairs[_FROM] == pairs[_TO]
    if not loops.any():
        return pairs
    nodes = await _nodes(run, distinct(pairs[_FROM][loops]), implied, demand)
    return Rows.concat([pairs.filter(~loops), await run.join(pairs.filter(loops), nodes)])
