"""A query's scope and its rows, and how a correlated query becomes a join.

An inner query is evaluated once, for all values of the outer variables that it uses, and carries
those as extra columns. Where its own patterns do not bind one, it joins with that variable's
distinct values in the outer query.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice

from lark import Token

from atlas.algebra.query import (
    Call,
    Distinct,
    Exists,
    Expression,
    Extend,
    LeftJoin,
    Operator,
    Pattern,
    Project,
    Var,
)
from atlas.algebra.schema import CLASS_OR_PROPERTY, FreeName, Kind
from atlas.algebra.walk import nodes
from atlas.errors import LimitExceeded
from atlas.languages.conjunctions import (
    conjoin,
    filtered,
    joined,
    resources_in,
    same_terms,
    variable_name,
    variables_in,
)
from atlas.languages.parsing import error_at
from atlas.languages.rql.words import SCHEMA_VARIABLES, Words
from atlas.rdf.terms import Term

_NODES_ALLOWED, _NODES_A_CHARACTER = 50_000, 10


@dataclass(frozen=True, slots=True)
class Table:
    """An expression's value. `operator` binds the `columns` and the `outer` variables, and no others."""

    operator: Operator
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    outer: tuple[str, ...] = ()
    of_schema: bool = False  # it holds classes or properties

    def renamed(self, columns: Sequence[str], words: Words) -> Table:
        changes = [(old, new) for old, new in zip(self.columns, columns, strict=True) if old != new]
        if not changes:
            return self
        if any(new in self.columns for _, new in changes):
            return self.renamed([words.fresh().name for _ in columns], words).renamed(columns, words)
        operator = self.operator
        for old, new in changes:
            operator = Extend(operator, new, Var(old))
        return replace(self, operator=Project(operator, (*columns, *self.outer)), columns=tuple(columns))


class Block:
    def __init__(self, words: Words, parent: Block | None = None) -> None:
        self.words = words
        self.parent = parent
        self.patterns: list[Pattern] = []
        self.tables: list[Table] = []
        self.tests: list[Expression] = []
        # Tables joined where they have a row, and the tests that read them or hold an `Exists`.
        self.optional: list[Table] = []
        self.late_tests: list[Expression] = []
        self.mentioned: dict[str, Var] = {}  # by `from`, as written
        self.schema_variables: set[str] = set()
        self._own: dict[str, Var] = {}
        self._owners: dict[str, Block] = {}

    @property
    def outer(self) -> tuple[str, ...]:
        return tuple(self._owners)

    def child(self) -> Block:
        return Block(self.words, self)

    def fork(self) -> Block:
        """A block with the same rows so far, to narrow separately."""
        twin = copy(self)
        for name, value in vars(self).items():
            if isinstance(value, list | dict | set):
                setattr(twin, name, copy(value))
        return twin

    def find(self, written: str) -> Var | None:
        """The variable in scope. Finding an outer one makes every block on the way depend on it."""
        chain = self._chain()
        for depth, owner in enumerate(chain):
            if variable := owner._own.get(written):
                for block in chain[:depth]:
                    block._owners[variable.name] = owner
                return variable
        return None

    def declare(self, token: Token) -> Var:
        """A new variable, under its own name unless `$C` meets `C` or a quantifier hides an outer one."""
        variable = Var(token.lstrip("$@"))
        if any(variable in block._own.values() for block in self._chain()):
            variable = self.words.fresh()
        self._own[str(token)] = variable
        if token.type in SCHEMA_VARIABLES:
            self.schema_variables.add(variable.name)
        return variable

    def bind(self, token: Token) -> Var:
        """The variable that a path names, new unless it is in scope."""
        return self.mentioned.setdefault(str(token), self.find(token) or self.declare(token))

    def term(self, token: Token, kinds: tuple[Kind, ...] = CLASS_OR_PROPERTY) -> Var | Term:
        """A word where a value is read. A name that is no variable may be one of these `kinds`."""
        if token.type in SCHEMA_VARIABLES or token.type == "NAME":
            if variable := self.find(token):
                return variable
            if token.type == "NAME":
                return FreeName(str(token), self.words.bare(token, kinds))
            raise error_at(token, f"the variable {token} is not bound by a from clause")
        return self.words.name(token, kinds)

    def is_schema(self, value: Expression) -> bool:
        return any(variable_name(value) in block.schema_variables for block in self._chain())

    def join_as(self, table: Table, values: Sequence[Expression]) -> None:
        """Add a table's rows, whose columns must be these values."""
        columns: list[str] = []
        for value in values:
            name = variable_name(value)
            if name is None or name in columns or name in table.outer:
                column = self.words.fresh()
                self.tests.append(Call("SAMETERM" if name else "=", (column, value)))
                name = column.name
            columns.append(name)
        self.tables.append(table.renamed(columns, self.words))
        if table.of_schema:
            self.schema_variables.update(columns)

    def exists(self) -> Exists:
        """Whether there is a row. `Exists` brings in the outer values itself, as the outer rows pair them."""
        return Exists(Project(self.rows(self_contained=False), self.outer))

    def rows(self, *, self_contained: bool = True) -> Operator:
        operator = self._required_rows(self_contained=self_contained)
        for table in self.optional:
            operator = LeftJoin(operator, table.operator)
        return filtered(operator, self.late_tests)

    def table(self, values: Sequence[Expression], labels: Sequence[str], *, distinct: bool = False) -> Table:
        operator = self.rows()
        columns: list[str] = []
        for value in values:
            name = variable_name(value)
            if name is None or name in columns or name in self._owners:
                name = self.words.fresh().name
                operator = Extend(operator, name, value)
            columns.append(name)
        operator = Project(operator, (*columns, *self.outer))
        of_schema = bool(values) and all(map(self.is_schema, values))
        return Table(
            Distinct(operator) if distinct else operator, tuple(columns), tuple(labels), self.outer, of_schema
        )

    def values_of(self, names: Iterable[str]) -> list[Operator]:
        """For variables in scope, tables of at least the values that they take."""
        by_owner: dict[Block, list[str]] = {}
        for name in names:
            by_owner.setdefault(self._owners.get(name, self), []).append(name)
        return [Distinct(Project(owner._required_rows(), tuple(own))) for owner, own in by_owner.items()]

    def _required_rows(self, *, self_contained: bool = True) -> Operator:
        resources = resources_in(self.patterns) | self.schema_variables
        for owner in set(self._owners.values()):
            resources |= (resources_in(owner.patterns) | owner.schema_variables) & self._owners.keys()
        operator, bound, tests = conjoin(self.patterns, self.tests, resources)
        operator = joined([operator, *(table.operator for table in self.tables)])
        bound.update(name for table in self.tables for name in (*table.columns, *table.outer))
        others = []
        for test in tests:
            match sorted(same_terms(test, resources), key=lambda side: variable_name(side) in bound):
                case [Var(name), Var(source)] if name in self._owners.keys() - bound and source in bound:
                    operator = Extend(operator, name, Var(source))
                    bound.add(name)
                case _:
                    others.append(test)
        # An outer variable that is equated gets a table in any case, for the test to become a join.
        equated = variables_in(test for test in others if isinstance(test, Call) and test.function == "=")
        wanted = [name for name in self._owners if self_contained or name in equated]
        missing = self.values_of(name for name in wanted if name not in bound)
        return filtered(joined([operator, *missing]), others)

    def _chain(self) -> list[Block]:
        chain = [self]
        while parent := chain[-1].parent:
            chain.append(parent)
        return chain


def check_size(operator: Operator, text: str) -> None:
    """An inner query may repeat its outer one, so a chain of them can double in size with each link."""
    most = _NODES_ALLOWED + _NODES_A_CHARACTER * len(text)
    if next(islice(nodes(operator), most, None), None) is not None:
        raise LimitExceeded(
            f"the text compiles to over {most:,} operators; make fewer of its parts depend on each other"
        )
