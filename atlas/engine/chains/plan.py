"""A conjunction as ordered steps: what every node along a chain needs to know."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

from atlas.algebra.analysis import mentioned
from atlas.algebra.query import Call, Expression, Operator, Pattern, Var
from atlas.algebra.wire import from_wire, to_wire
from atlas.engine.chains.lookups import Constants, Lookup, by_constant, by_range, constants_of
from atlas.engine.source import Scope
from atlas.overlay.peers import Body
from atlas.shards.keys import KeyScheme
from atlas.storage.entries import G, Index, O, P, S

# The column that a counting plan's leaves add.
COUNT = ".count"


@dataclass(frozen=True)
class ChainStep:
    """One pattern of a chain, with the tests that can run after it and the columns that go on."""

    pattern: Pattern
    constraints: tuple[Expression, ...]  # those whose last variable this step binds
    keep: tuple[str, ...]  # what later steps or the origin need
    walk: tuple[int, int, int] | None  # an index and two keys, to use in place of a constant
    matches: int  # about how many statements the constant or the walk finds

    @cached_property
    def constants(self) -> Constants:
        return constants_of(self.pattern)

    @cached_property
    def variables(self) -> dict[int, str]:
        slots = zip((S, P, O), self.pattern.slots, strict=True)
        return {at: slot.name for at, slot in slots if isinstance(slot, Var)}

    @cached_property
    def tests(self) -> list[Expression]:
        """The constraints, with the two ends of a range as one, so that its values are read once."""
        tests: list[Expression] = []
        for variable, run in groupby(self.constraints, _bounded):
            alike = tuple(run)
            tests += [Call("&&", alike)] if variable and len(alike) > 1 else alike
        return tests

    @cached_property
    def needed(self) -> frozenset[str]:
        """The columns that it keeps or tests."""
        return frozenset(self.keep).union(*map(mentioned, self.constraints))


@dataclass(frozen=True)
class ChainPlan:
    """The steps of a chain.

    With `distinct` or `counting`, rows are told apart or grouped by the last one's `keep`.
    """

    scheme: KeyScheme
    steps: tuple[ChainStep, ...]
    scope: Scope
    algorithm: str
    distinct: bool = False
    counting: bool = False
    summary: Operator | None = None  # see `summaries`
    _lookups: dict[int, Lookup] = field(default_factory=dict, init=False, compare=False)

    @property
    def combines_keys(self) -> bool:
        return self.scheme.settings.keys == 7 and self.algorithm != "qc"

    def lookup(self, number: int) -> Lookup:
        """Where a step's statements are.

        It is made when first asked for, since a step that probes never needs it.
        """
        if (lookup := self._lookups.get(number)) is None:
            step = self.steps[number]
            lookup = self._lookups[number] = (
                by_range(Index(step.walk[0]), *step.walk[1:])
                if step.walk
                else by_constant(step.constants, self.scheme, combine=self.combines_keys)
            )
        return lookup

    def variables(self, number: int) -> dict[int, str]:
        """A step's variables by field, the graph's included."""
        variables = self.steps[number].variables
        return {**variables, G: self.scope.variable} if self.scope.variable else variables

    @cached_property
    def wire(self) -> Body:
        steps = tuple(
            (step.pattern, step.constraints, step.keep, step.walk, step.matches) for step in self.steps
        )
        graphs = None if self.scope.graphs is None else list(self.scope.graphs)
        manner = self.algorithm, self.distinct, self.counting
        return [to_wire(steps), graphs, self.scope.variable, to_wire(self.summary), *manner]

    @classmethod
    def from_wire(cls, body: Body, scheme: KeyScheme) -> ChainPlan:
        steps, graphs, variable, summary, algorithm, distinct, counting = body
        scope = Scope(None if graphs is None else frozenset(graphs), variable)
        return cls(
            scheme,
            tuple(ChainStep(*step) for step in from_wire(steps)),
            scope,
            algorithm,
            distinct,
            counting,
            from_wire(summary),
        )


def _bounded(test: Expression) -> Var | None:
    """The variable, if the test compares one with a constant."""
    match test:
        case Call("<" | "<=" | ">" | ">=", (Var() as variable, str()) | (str(), Var() as variable)):
            return variable
    return None
