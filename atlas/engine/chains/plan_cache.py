"""What has been planned from a node's counts, kept for as long as those are."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from atlas.algebra.query import Conjunction
from atlas.engine.chains.plan import ChainPlan
from atlas.engine.chains.planner import Candidate
from atlas.engine.chains.statistics import MAX_REMEMBERED, Statistics
from atlas.engine.source import Scope


class PlanKey(NamedTuple):
    """All that a plan depends on besides the counts."""

    conjunction: Conjunction
    scope: Scope
    algorithm: str
    seeded: tuple[str, ...]
    wanted: tuple[str, ...]
    distinct: bool
    counting: bool


@dataclass(slots=True)
class Plans:
    generation: int
    components: dict[Conjunction, list[Conjunction]] = field(default_factory=dict)
    candidates: dict[Conjunction, list[Candidate]] = field(default_factory=dict)
    chains: dict[PlanKey, ChainPlan] = field(default_factory=dict)


class PlanCache:
    def __init__(self, statistics: Statistics) -> None:
        self.statistics = statistics
        self._plans = Plans(statistics.generation)

    def current(self) -> Plans:
        """The plans that were made from the present counts. The caller adds to them."""
        self.statistics.expire()
        plans = self._plans
        size = len(plans.components) + len(plans.candidates) + len(plans.chains)
        if plans.generation != self.statistics.generation or size > MAX_REMEMBERED:
            self._plans = Plans(self.statistics.generation)
        return self._plans
