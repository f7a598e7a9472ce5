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

from atlas.algebra.functions import ASKER_ONLY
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
from atlas.algebra.walk import arguments, is_deeper, nodes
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
_DEEPEST_CONSTRAINT = 24


@dataclass(frozen=True, slots=True)
class RqlTable:
    """The value of an RQL expression.

    `operator` binds the `columns` and the `outer` variables, and no others.
    """

    operator: Operator
    columns: tuple[str, ...]
    labels: tuple[str, ...]
    outer: tuple[str, ...] = ()
    kind: Kind | None = None  # where it holds classes or properties
    properties: tuple[tuple[Term, ...], ...] = ()  # for each column, those whose values it holds

    def renamed(self, columns: Sequence[str], words: Words) -> RqlTable:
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
    """One `select … from … where` while it is compiled: its variables, and the patterns and tests so far."""

    def __init__(self, words: Words, parent: Block | None = None) -> None:
        self.words = words
        self.parent = parent
        self.patterns: list[Pattern] = []
        self.tables: list[RqlTable] = []
        self.tests: list[Expression] = []
        # Tables joined where they have a row, and the tests that read them or hold an `Exists`.
        self.optional: list[RqlTable] = []
        self.late_tests: list[Expression] = []
        self.mentioned: dict[str, Var] = {}  # by `from`, as written
        self.schema_variables: dict[str, Kind] = {}
        self.objects: list[tuple[str, Var | Term]] = []  # each variable with a property whose value it is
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

    def has_variable(self, written: str) -> bool:
        return any(written in block._own for block in self._chain())

    def is_class_variable(self, variable: Var) -> bool:
        """Whether it is written with a `$`."""
        return any(own == variable and name[0] == "$" for name, own in self.mentioned.items())

    def schema_variable(self, token: Token) -> Var | None:
        """The variable that a word names, if it is one that holds classes or properties."""
        own = next((block._own[token] for block in self._chain() if token in block._own), None)
        return self.find(token) if own and self.kind_of(own) else None

    def declare(self, token: Token) -> Var:
        """A new variable, under its own name unless `$C` meets `C` or a quantifier hides an outer one."""
        variable = Var(token.lstrip("$@"))
        if any(variable in block._own.values() for block in self._chain()):
            variable = self.words.fresh()
        self._own[str(token)] = variable
        if token.type in SCHEMA_VARIABLES:
            self.schema_variables[variable.name] = "class" if token.type == "CLASS_VARIABLE" else "property"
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

    def kind_of(self, value: Expression) -> Kind | None:
        """Whether the value is a variable that holds classes, or properties."""
        name = variable_name(value) or ""
        return next(filter(None, (block.schema_variables.get(name) for block in self._chain())), None)

    def is_resource(self, value: Expression) -> bool:
        """Whether the value is a variable that cannot be a literal."""
        name = variable_name(value)
        return bool(self.kind_of(value)) or any(name in resources_in(each.patterns) for each in self._chain())

    def properties_of(self, value: Expression) -> tuple[Var | Term, ...]:
        """The properties whose value a variable is. The block comes to depend on those that are variables."""
        found = self._properties_of(value)
        for block in self._chain():
            for written, variable in block._own.items():
                if variable in found:
                    self.find(written)
        return found

    def is_late(self, value: Expression) -> bool:
        """Whether the value must wait for the `optional` tables, or cannot be computed where the data is."""
        if is_deeper(value, _DEEPEST_CONSTRAINT):
            return True
        if any(
            isinstance(part, Exists) or (isinstance(part, Call) and part.function in ASKER_ONLY)
            for part in nodes(value, arguments)
        ):
            return True
        names = variables_in([value])
        return any(names.intersection(table.columns) for table in self.optional)

    def add_test(self, test: Expression) -> None:
        (self.late_tests if self.is_late(test) else self.tests).append(test)

    def add_optional(self, table: RqlTable) -> list[Var]:
        """The columns of a table that is joined where it has a row."""
        columns = [self.words.fresh() for _ in table.columns]
        self.optional.append(table.renamed([column.name for column in columns], self.words))
        self._note_properties(self.optional[-1])
        return columns

    def require_row_of(self, inner: Block) -> None:
        """Keep the rows for which an inner block has one. A join is preferred: it can be subscribed to."""
        bound = variables_in(slot for pattern in inner.patterns for slot in pattern.slots)
        bound.update(name for table in inner.tables for name in (*table.columns, *table.outer))
        if inner.outer and bound.issuperset(inner.outer) and not inner.late_tests and not inner.optional:
            self.tables.append(inner.table([], [], distinct=True))
        else:
            self.late_tests.append(inner.exists())

    def join_as(self, table: RqlTable, values: Sequence[Expression]) -> None:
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
        self._note_properties(self.tables[-1])
        if table.kind:
            self.schema_variables = dict.fromkeys(columns, table.kind) | self.schema_variables

    def exists(self) -> Exists:
        """Whether there is a row. `Exists` brings in the outer values itself, as the outer rows pair them."""
        return Exists(Project(self.rows(self_contained=False), self.outer))

    def rows(self, *, self_contained: bool = True) -> Operator:
        operator = self._required_rows(self_contained=self_contained)
        for table in self.optional:
            operator = LeftJoin(operator, table.operator)
        return filtered(operator, self.late_tests)

    def table(
        self, values: Sequence[Expression], labels: Sequence[str], *, distinct: bool = False
    ) -> RqlTable:
        operator = self.rows()
        columns: list[str] = []
        for value in values:
            name = variable_name(value)
            if name is None or name in columns or name in self._owners:
                name = self.words.fresh().name
                operator = Extend(operator, name, value)
            columns.append(name)
        operator = Project(operator, (*columns, *self.outer))
        kinds = list(map(self.kind_of, values))
        return RqlTable(
            Distinct(operator) if distinct else operator,
            tuple(columns),
            tuple(labels),
            self.outer,
            kinds[0] if kinds and all(kinds) else None,
            tuple(
                tuple(each for each in self._properties_of(value) if isinstance(each, str))
                for value in values
            ),
        )

    def values_of(self, names: Iterable[str]) -> list[Operator]:
        """For variables in scope, tables of at least the values that they take."""
        by_owner: dict[Block, list[str]] = {}
        for name in names:
            by_owner.setdefault(self._owners.get(name, self), []).append(name)
        return [Distinct(Project(owner._required_rows(), tuple(own))) for owner, own in by_owner.items()]

    def _required_rows(self, *, self_contained: bool = True) -> Operator:
        resources = resources_in(self.patterns) | self.schema_variables.keys()
        for owner in set(self._owners.values()):
            resources |= (resources_in(owner.patterns) | owner.schema_variables.keys()) & self._owners.keys()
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

    def _properties_of(self, value: Expression) -> tuple[Var | Term, ...]:
        name = variable_name(value)
        return tuple({each: None for block in self._chain() for own, each in block.objects if own == name})

    def _note_properties(self, table: RqlTable) -> None:
        pairs = zip(table.columns, table.properties, strict=False)
        self.objects += [(column, each) for column, properties in pairs for each in properties]

    def _chain(self) -> list[Block]:
        chain = [self]
        while parent := chain[-1].parent:
            chain.append(parent)
        return chain


def check_size(operator: Operator, text: str) -> None:
    """Refuse a query that has grown too large.

    Each inner query may repeat its outer one, and so double it.
    """
    most = _NODES_ALLOWED + _NODES_A_CHARACTER * len(text)
    if next(islice(nodes(operator), most, None), None) is not None:
        raise LimitExceeded(
            f"the text compiles to over {most:,} operators; make fewer of its parts depend on each other"
        )
