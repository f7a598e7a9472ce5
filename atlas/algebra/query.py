"""The one algebra that every language compiles to. Names follow the SPARQL standard.

Constants are canonical term text. A variable whose name starts with `.` was made by a compiler or
a rewrite, and is never part of an answer.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

from atlas.rdf.terms import DEFAULT_BASE, Term


@dataclass(frozen=True, slots=True)
class Var:
    name: str


# Expressions


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or function.

    `function` is a SPARQL symbol (`&&`, `||`, `+` and the rest; `&&` and `||` take any number of
    arguments, `-` and `+` one or two), a built-in's keyword in upper case (`BOUND`, `IN`, `NOT IN`,
    `SAMETERM`, `ISIRI`), a function's IRI in angle brackets, or one of TPQL's two tests: `LIKE`, and
    `DIFFERS`, a `!=` that values of different kinds fail.
    """

    function: str
    arguments: tuple[Expression, ...] = ()


@dataclass(frozen=True, slots=True)
class Exists:
    """True where `pattern` has a solution, given the row's bindings."""

    pattern: Operator


Expression: TypeAlias = Var | Term | Call | Exists


@dataclass(frozen=True, slots=True)
class Aggregate:
    function: Literal["COUNT", "SUM", "MIN", "MAX", "AVG", "SAMPLE", "GROUP_CONCAT"]
    argument: Expression | None  # None is COUNT(*)
    distinct: bool = False
    separator: str = " "


@dataclass(frozen=True, slots=True)
class SortKey:
    expression: Expression
    descending: bool = False


# The leaves: TPQL, which runs in the network


@dataclass(frozen=True, slots=True)
class OneOf:
    """Any of several constants. A hierarchy stays inside its pattern, so it multiplies no disjuncts."""

    terms: tuple[Term, ...]


Slot: TypeAlias = Var | Term | OneOf


@dataclass(frozen=True, slots=True)
class Pattern:
    """A triple pattern.

    Its solutions are a set: bindings reached through two graphs or alternatives count once.
    """

    subject: Slot
    predicate: Slot
    object: Slot

    @property
    def slots(self) -> tuple[Slot, Slot, Slot]:
        return self.subject, self.predicate, self.object

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple({slot.name: None for slot in self.slots if isinstance(slot, Var)})


@dataclass(frozen=True)
class Conjunction:
    """Patterns, and constraints that run where the data is. With no patterns it has one empty solution.

    A constraint names only the patterns' variables, has no `Exists`, and gives the same result on
    every node (so no NOW, RAND, UUID, BNODE, or IRI, which needs the base).
    """

    patterns: tuple[Pattern, ...] = ()
    constraints: tuple[Expression, ...] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        slots = [slot for pattern in self.patterns for slot in pattern.slots]
        return tuple({slot.name: None for slot in slots if isinstance(slot, Var)})

    @cached_property
    def has_alternatives(self) -> bool:
        slots = [slot for pattern in self.patterns for slot in pattern.slots]
        return any(isinstance(slot, OneOf) and len(slot.terms) > 1 for slot in slots)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, because every run of a query finds its plan by it."""
        return hash((self.patterns, self.constraints))


# Property paths


@dataclass(frozen=True, slots=True)
class InversePath:
    path: PathExpression


@dataclass(frozen=True, slots=True)
class SequencePath:
    steps: tuple[PathExpression, ...]


@dataclass(frozen=True, slots=True)
class AlternativePath:
    choices: tuple[PathExpression, ...]


@dataclass(frozen=True, slots=True)
class RepeatedPath:
    path: PathExpression
    times: Literal["?", "*", "+"]
    # Under inference, the ids of the schema's terms, which are nodes even of a graph that does not state it.
    implied_nodes: frozenset[int] = field(default=frozenset(), repr=False)


@dataclass(frozen=True, slots=True)
class NegatedPropertySet:
    """One forward step by any property but these."""

    properties: tuple[Term, ...]


@dataclass(frozen=True, slots=True)
class DerivedStep:
    """One step from `start` to `end` in each solution of `pattern`. Inference puts it in repetitions only."""

    start: str
    pattern: Operator
    end: str


PathExpression: TypeAlias = (
    Term | InversePath | SequencePath | AlternativePath | RepeatedPath | NegatedPropertySet | DerivedStep
)


@dataclass(frozen=True, slots=True)
class Path:
    subject: Var | Term
    path: PathExpression
    object: Var | Term


# Leaves with indexes of their own


@dataclass(frozen=True, slots=True)
class TripleSlot:
    """A triple term with variables in it."""

    subject: Var | Term | TripleSlot
    predicate: Var | Term
    object: Var | Term | TripleSlot

    @property
    def leaves(self) -> list[Var | Term]:
        parts = self.subject, self.predicate, self.object
        return [leaf for part in parts for leaf in (part.leaves if isinstance(part, TripleSlot) else [part])]


@dataclass(frozen=True, slots=True)
class NestedPattern:
    """A triple pattern whose object is a triple term that fits `inner`. It is bound to `whole`."""

    subject: Var | Term
    predicate: Var | Term
    whole: Var
    inner: TripleSlot

    @property
    def variables(self) -> tuple[str, ...]:
        slots = self.subject, self.predicate, self.whole, *self.inner.leaves
        return tuple({slot.name: None for slot in slots if isinstance(slot, Var)})


@dataclass(frozen=True, slots=True)
class TextSearch:
    """`text:query`. The `arguments` are as written: any properties, the words, a limit and a language."""

    subject: Var | Term
    score: Var | Term | None
    literal: Var | Term | None
    arguments: tuple[Var | Term, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        slots = self.subject, self.score, self.literal
        return tuple({slot.name: None for slot in slots if isinstance(slot, Var)})


# Operators, which run on columns at the asking node


@dataclass(frozen=True, slots=True)
class Values:
    variables: tuple[str, ...]
    rows: tuple[tuple[Term | None, ...], ...]


@dataclass(frozen=True, slots=True)
class Join:
    operands: tuple[Operator, ...]


@dataclass(frozen=True, slots=True)
class LeftJoin:
    required: Operator
    optional: Operator
    condition: Expression | None = None


@dataclass(frozen=True, slots=True)
class Lateral:
    """Each row of `left` with the solutions that `right` has, given that row's bindings."""

    left: Operator
    right: Operator


@dataclass(frozen=True, slots=True)
class Minus:
    kept: Operator
    removed: Operator


@dataclass(frozen=True, slots=True)
class Union:
    operands: tuple[Operator, ...]


@dataclass(frozen=True, slots=True)
class Filter:
    operand: Operator
    condition: Expression


@dataclass(frozen=True, slots=True)
class Extend:
    operand: Operator
    variable: str
    expression: Expression


@dataclass(frozen=True, slots=True)
class Graph:
    name: Var | Term
    operand: Operator


@dataclass(frozen=True, slots=True)
class Service:
    endpoint: Var | Term
    prologue: str
    pattern: str  # as written, with its braces
    variables: tuple[str, ...]
    certain: tuple[str, ...]  # those that every solution binds
    silent: bool = False


@dataclass(frozen=True, slots=True)
class Group:
    """GROUP BY. It binds the `keys` and each aggregate's variable.

    With no keys there is one group, even of no rows.
    """

    operand: Operator
    keys: tuple[str, ...]
    aggregates: tuple[tuple[str, Aggregate], ...]


@dataclass(frozen=True, slots=True)
class OrderBy:
    operand: Operator
    keys: tuple[SortKey, ...]


@dataclass(frozen=True, slots=True)
class Project:
    operand: Operator
    variables: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Distinct:
    operand: Operator


@dataclass(frozen=True, slots=True)
class Slice:
    operand: Operator
    offset: int = 0
    limit: int | None = None


Operator: TypeAlias = (
    Conjunction
    | Path
    | NestedPattern
    | TextSearch
    | Values
    | Join
    | LeftJoin
    | Lateral
    | Minus
    | Union
    | Filter
    | Extend
    | Graph
    | Service
    | Group
    | OrderBy
    | Project
    | Distinct
    | Slice
)


# Whole queries


@dataclass(frozen=True, slots=True)
class Dataset:
    """Which graphs a query sees.

    `default` is merged into the default graph: "stored" is the stored default graph alone, and
    "union" is that and every named graph. `named` is None for every named graph.
    """

    default: Literal["stored", "union"] | tuple[Term, ...] = "stored"
    named: tuple[Term, ...] | None = None


ANY_STATEMENT = Conjunction((Pattern(Var("s"), Var("p"), Var("o")),))
STORED_DATASET = Dataset()
UNION_DATASET = Dataset("union")


@dataclass(frozen=True, slots=True)
class Template:
    """A statement to make from each solution. A blank node is new for each."""

    subject: Var | Term
    predicate: Var | Term
    object: Var | Term
    graph: Var | Term | None = None


@dataclass(frozen=True, slots=True)
class Select:
    variables: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Ask:
    pass


@dataclass(frozen=True, slots=True)
class Construct:
    templates: tuple[Template, ...]


@dataclass(frozen=True, slots=True)
class Describe:
    resources: tuple[Var | Term, ...]


@dataclass(frozen=True, slots=True)
class Query:
    form: Select | Ask | Construct | Describe
    body: Operator
    dataset: Dataset = STORED_DATASET
    base: str = DEFAULT_BASE
