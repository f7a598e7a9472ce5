"""A search across the network, in two rounds.

The holders first count, so that all of them score by the statistics of the whole network. Each then sends its
best statements, and the asker merges those.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from atlas.engine.chains.matching import visible
from atlas.engine.holders.client import ShardClient, allowance_of, budget_from
from atlas.engine.holders.messages import Allowance
from atlas.engine.rows import Rows, is_in
from atlas.engine.search.index import IndexView, TextIndex
from atlas.engine.search.question import SearchNode, SearchQuestion, phrases_in
from atlas.engine.search.scoring import TextStatistics, at_most, occurrences, scored
from atlas.engine.search.words import language_of
from atlas.engine.source import Scope
from atlas.limits import Budget
from atlas.overlay.messages import Request, serve
from atlas.overlay.peers import Contact
from atlas.rdf.columns import Ids, locate
from atlas.shards.access import ShardAccess
from atlas.shards.view import View
from atlas.storage.entries import G, Index, O, P, S
from atlas.storage.snapshot import Snapshot

# The columns of a match. The score has the bits of a 32-bit float, which sort as it does.
SUBJECT, LITERAL, SCORE, IN_GRAPH = ".subject", ".literal", ".score", ".in graph"
_FIRST_BATCH, _BATCH_GROWTH = 64, 8
_BYTES_A_MATCH = 100


@dataclass(frozen=True, slots=True)
class EstimateMatches(Request[int]):
    view: View
    shards: list[int]
    allowance: Allowance
    words: SearchNode


@dataclass(frozen=True, slots=True)
class CountMatches(Request[TextStatistics]):
    view: View
    shards: list[int]
    allowance: Allowance
    words: SearchNode


@dataclass(frozen=True, slots=True)
class FindMatches(Request[Rows]):
    view: View
    shards: list[int]
    allowance: Allowance
    question: SearchQuestion
    statistics: TextStatistics | None  # None for a holder of every shard, whose own counts are the network's
    graphs: list[int] | None
    graph_variable: str | None


R = TypeVar("R", EstimateMatches, CountMatches, FindMatches)


async def estimate(client: ShardClient, words: SearchNode) -> int:
    ask = partial(EstimateMatches, client.view, allowance=allowance_of(client.budget), words=words)
    return sum(await client.holders(client.every_shard, ask))


async def search(client: ShardClient, question: SearchQuestion, scope: Scope) -> Rows:
    view, budget, graphs = client.view, client.budget, None if scope.graphs is None else list(scope.graphs)

    def find(statistics: TextStatistics | None, held: list[int]) -> FindMatches:
        return FindMatches(view, held, allowance_of(budget), question, statistics, graphs, scope.variable)

    def count_or_find(held: list[int]) -> Request[Any]:
        if len(held) == len(client.every_shard):
            return find(None, held)
        return CountMatches(view, held, allowance_of(budget), question.words)

    replies: list[Any] = await client.holders(client.every_shard, count_or_find)
    if isinstance(replies[0], TextStatistics):
        replies = await client.holders(client.every_shard, partial(find, TextStatistics.total(replies)))
    if len(replies) == 1:
        return cast(Rows, replies[0])
    size = sum(map(len, replies))
    budget.check_memory(size * _BYTES_A_MATCH, f"{size:,} matches of a search")
    return await budget.run(lambda: _best(replies, question), size)


def serve_searches(shards: ShardAccess, index: TextIndex) -> None:
    turn = asyncio.Lock()  # so that searches which wait for the index to be built hold no threads

    def answer_with(kind: type[R], answer: Callable[[R, IndexView, Snapshot, Budget], object]) -> None:
        async def handler(_: Contact, request: R) -> object:
            snapshot, budget = await shards.read(request.view, request.shards), budget_from(request.allowance)
            try:
                view = partial(index.view, snapshot, request.shards, budget)
                if index.is_busy:
                    async with turn:
                        await asyncio.to_thread(view)
                return await asyncio.to_thread(lambda: answer(request, view(), snapshot, budget))
            finally:
                budget.abandon()

        serve(shards.peers, kind, handler)

    answer_with(EstimateMatches, lambda request, view, *_: at_most(request.words, view))
    answer_with(CountMatches, _count)
    answer_with(FindMatches, _find)


def _count(request: CountMatches, view: IndexView, snapshot: Snapshot, budget: Budget) -> TextStatistics:
    matches = [
        len(occurrences(phrase, view, snapshot, budget).ids) for phrase, _ in phrases_in(request.words)
    ]
    return TextStatistics(view.literals, view.words, matches)


def _find(request: FindMatches, view: IndexView, snapshot: Snapshot, budget: Budget) -> Rows:
    question = request.question
    scope = Scope(None if request.graphs is None else frozenset(request.graphs), request.graph_variable)
    found = [occurrences(phrase, view, snapshot, budget) for phrase, _ in phrases_in(question.words)]
    own = TextStatistics(view.literals, view.words, [len(each.ids) for each in found])
    ids, scores = scored(question.words, found, request.statistics or own)
    ranks = scores.view(np.uint32).astype(np.uint64)
    order = (~ranks).argsort(kind="stable")
    if question.literals is not None:
        order = order[is_in(ids.take(order), question.literals)]
    # Under a limit, the best literals are read in growing batches until they have given enough.
    size = len(order) if question.limit is None or scope.variable else max(_FIRST_BATCH, question.limit)
    rows = Rows.empty((SUBJECT, LITERAL, SCORE, *([IN_GRAPH] if scope.variable else [])))
    while len(order) and (question.limit is None or scope.variable or len(rows) < question.limit):
        budget.check()
        batch, order, size = ids.take(np.sort(order[:size])), order[size:], size * _BATCH_GROWTH
        statements = _statements(snapshot, batch, question, scope, budget)
        scored_statements = statements.with_column(SCORE, ranks.take(locate(statements[LITERAL], ids)[0]))
        rows = _best([rows, scored_statements], question)
    return rows


def _statements(
    snapshot: Snapshot, literals: Ids, question: SearchQuestion, scope: Scope, budget: Budget
) -> Rows:
    if question.language is not None:
        tags = snapshot.every_term(literals).texts.to_frame("text").select(language_of(pl.col("text")) + "-")
        wanted = question.language + "-"
        fits = tags.to_series().str.starts_with(wanted) if question.language else tags.to_series().is_null()
        literals = literals[fits.fill_null(False).to_numpy()]
    fields = {SUBJECT: S, LITERAL: O, **({IN_GRAPH: G} if scope.variable else {})}
    parts, size = [Rows.empty(fields)], 0
    for found in snapshot.table(Index.OBJECT).probe(literals):
        for field, allowed in ((P, question.properties), (S, question.subjects)):
            if allowed is not None:
                found = found.filter(is_in(found.column(field), allowed))
        if found.length:
            found = visible(found, scope)
            parts.append(Rows({name: found.column(field) for name, field in fields.items()}, found.length))
            budget.check_memory((size := size + found.length) * _BYTES_A_MATCH, "the matches of a search")
    return Rows.concat(parts)


def _best(parts: Sequence[Rows], question: SearchQuestion) -> Rows:
    """The matches in order, each once. The limit applies to each graph, if they come by graph."""
    rows = Rows.concat(parts)
    rows = rows.take(np.lexsort([rows[IN_GRAPH], rows[SUBJECT], rows[LITERAL], ~rows[SCORE]]))
    if not len(rows):
        return rows
    rows = rows.take(
        rows.select([SUBJECT, IN_GRAPH, *([LITERAL] if question.each_literal else [])]).groups()[0]
    )
    if question.limit is None:
        return rows
    return rows.filter(rows.select([IN_GRAPH]).ranks() < question.limit)
