"""Deciding what part of a grouping or a top-k the nodes that hold the rows can work out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from atlas.algebra.analysis import can_travel, mentioned
from atlas.algebra.query import Aggregate, Call, Conjunction, Expression, Extend, Group, Operator, Var
from atlas.algebra.walk import children, nodes, transform
from atlas.engine.operators.demand import Demand
from atlas.engine.operators.evaluation import Evaluation
from atlas.engine.rows import Rows
from atlas.rdf.terms import XSD, literal

_ZERO = literal("0", XSD + "integer")
_MAX_EXTENDS = 16


async def summary_of(run: Evaluation, operator: Operator, demand: Demand) -> Rows | None:
    """Each holder's rows of an operator that the module `chains.summaries` describes, over a conjunction.

    None where it cannot travel, or where this node has all the rows anyway.
    """
    if demand.seed is not None or demand.correlated or demand.scope.graphs == frozenset():
        return None
    if not await run.source.is_spread():
        return None
    # The group; or the slice, projection and order.
    layers: list[Any] = [operator] if isinstance(operator, Group) else [*islice(nodes(operator), 3)]
    while isinstance(conjunction := layers[-1].operand, Extend) and len(layers) < _MAX_EXTENDS:
        layers.append(conjunction)
    expressions: list[Any] = [expression for layer in layers for expression in children(layer)[1:]]
    if (
        not isinstance(conjunction, Conjunction)
        or not conjunction.patterns
        or not all(map(can_travel, expressions))
    ):
        return None
    summary = transform(operator, lambda node: Conjunction() if node is conjunction else node)
    needed = {name for node in nodes(summary) for name in mentioned(node)}
    found = await run.source.summarize(conjunction, demand.scope, summary, needed)
    if found is None:
        return None
    run.lexicon.learn(found[1])
    return found[0]


class SplitAggregates:
    """Aggregates as `partial` ones for each holder, the `final` ones of those, and expressions of the final.

    A DISTINCT aggregate of a variable cannot be split, so that variable becomes one of the partial `keys`.
    """

    def __init__(
        self, run: Evaluation, keys: Sequence[str], aggregates: Sequence[tuple[str, Aggregate]]
    ) -> None:
        self.keys = dict.fromkeys(keys)
        self.partial: list[tuple[str, Aggregate]] = []
        self.final: list[tuple[str, Aggregate]] = []
        self.expressions: list[tuple[str, Expression]] = []
        self.is_possible = True
        self._run = run
        for name, each in aggregates:
            if each.distinct and each.function not in ("MIN", "MAX", "SAMPLE"):
                self.is_possible &= isinstance(each.argument, Var)
                self.keys.update(dict.fromkeys(mentioned(each.argument or Conjunction())))
                self.final.append((name, each))
            elif each.function == "AVG":
                total, count = Var(run.new_variable()), Var(run.new_variable())
                self._split(total.name, replace(each, function="SUM"))
                self._split(count.name, Aggregate("COUNT", None))
                mean = Call("IF", (Call("=", (count, _ZERO)), _ZERO, Call("/", (total, count))))
                self.expressions.append((name, mean))
            else:
                self._split(name, each)

    def _split(self, name: str, each: Aggregate) -> None:
        part = Var(self._run.new_variable())
        self.partial.append((part.name, each))
        function = "SUM" if each.function == "COUNT" else each.function
        self.final.append((name, Aggregate(function, part, separator=each.separator)))
