"""RUL's items as templates, and the query that fills them.

Each item of a delete or replace is a branch of one union, whose rows are whole statements: a stored
one to remove, and for replace the one to put in its place.
"""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.query import (
    UNION_DATASET,
    Call,
    Conjunction,
    Distinct,
    Expression,
    Extend,
    LeftJoin,
    Operator,
    Project,
    Template,
    Union,
    Var,
)
from atlas.algebra.schema import FreeName, Instance, Stated
from atlas.algebra.update import Modify
from atlas.languages.conjunctions import variable_name
from atlas.languages.rql.blocks import Block
from atlas.languages.rql.subsumption import require_subsumption
from atlas.languages.rul.items import Fact, Item
from atlas.rdf.terms import RDF_TYPE, Term


class Changes:
    """Collects the templates of one statement, and the branches of the query that fills them."""

    def __init__(self, bindings: Block) -> None:
        self._bindings = bindings
        self._words = bindings.words
        self._added: list[Sequence[Var | Term]] = []
        self._found: list[Operator] = []
        self._replaced: list[Operator] = []
        self._renames: list[tuple[Block, Var | Term, Var | Term]] = []
        self._old = self._fresh(3)
        self._new = self._fresh(3)

    def insert(self, item: Item) -> None:
        self._added.append(_statement(item.new))

    def delete(self, bindings: Block, item: Item) -> None:
        if item.any_resource:
            self._found += self._mentions(bindings, item.old.subject)
        else:
            block, stated = self._find(bindings, item.old)
            self._found.append(_rows(block, self._old, _statement(stated)))

    def replace(self, bindings: Block, item: Item) -> None:
        if item.renames:
            block = bindings.fork()
            if not item.any_resource:
                block.patterns.append(Instance(item.old.subject, RDF_TYPE, item.old.name))
            self._renames.append((block, item.old.subject, item.new.subject))
            return
        block, stated = self._find(bindings, item.old)
        # A new value keeps the sub-property that the old one was stated with.
        new = item.new._replace(name=stated.name) if item.new.name == item.old.name else item.new
        self._replaced.append(_rows(block, (*self._old, *self._new), (*_statement(stated), *_statement(new))))

    def operation(self) -> Modify:
        if self._added:
            return self._insertion()
        replaced = [*self._replaced, *([self._renaming()] if self._renames else [])]
        insert = (Template(*self._new),) if replaced else ()
        where = _union([*self._found, *replaced])
        return Modify((Template(*self._old),), insert, where, UNION_DATASET, remove_anywhere=True)

    def _insertion(self) -> Modify:
        where = self._bindings.rows()
        # A parameter reaches the templates through the rows, where it is bound like any other.
        free = {
            slot: self._words.fresh() for slots in self._added for slot in slots if isinstance(slot, FreeName)
        }
        for name, variable in free.items():
            where = Extend(where, variable.name, name)
        templates = tuple(
            Template(*(free[slot] if isinstance(slot, FreeName) else slot for slot in slots))
            for slots in self._added
        )
        if where == Conjunction():
            return Modify(insert=templates)
        return Modify(insert=templates, where=where, dataset=UNION_DATASET)

    def _find(self, bindings: Block, fact: Fact) -> tuple[Block, Fact]:
        """The bindings for which the fact is stored, and the fact with the name that it is stated under."""
        block = bindings.fork()
        stated = fact._replace(name=self._words.fresh())
        block.patterns.append(Stated(*_statement(stated)))
        require_subsumption(block, Call("<=", (stated.name, fact.name)))
        return block, stated

    def _mentions(self, bindings: Block, resource: Var | Term) -> list[Operator]:
        branches = []
        for position in range(3):
            slots: list[Var | Term] = [*self._old]
            slots[position] = resource
            block = bindings.fork()
            block.patterns.append(Stated(*slots))
            branches.append(_rows(block, self._old, slots))
        return branches

    def _renaming(self) -> Operator:
        """The branches that rename resources.

        Each place of a statement is renamed by itself, since several may be.
        """
        mentions = [rows for block, old, _ in self._renames for rows in self._mentions(block, old)]
        operator: Operator = Distinct(_union(mentions))
        for before, after in zip(self._old, self._new, strict=True):
            changed = self._words.fresh()
            names = [_rows(block, (before, changed), (old, new)) for block, old, new in self._renames]
            operator = LeftJoin(operator, Distinct(_union(names)))
            operator = Extend(operator, after.name, Call("COALESCE", (changed, before)))
        return operator

    def _fresh(self, count: int) -> tuple[Var, ...]:
        return tuple(self._words.fresh() for _ in range(count))


def _statement(fact: Fact) -> tuple[Var | Term, Var | Term, Var | Term]:
    return (
        (fact.subject, RDF_TYPE, fact.name) if fact.object is None else (fact.subject, fact.name, fact.object)
    )


def _rows(block: Block, columns: Sequence[Var], values: Sequence[Expression]) -> Operator:
    operator = block.rows()
    for column, value in zip(columns, values, strict=True):
        if variable_name(value) != column.name:
            operator = Extend(operator, column.name, value)
    return Project(operator, tuple(column.name for column in columns))


def _union(operands: Sequence[Operator]) -> Operator:
    return operands[0] if len(operands) == 1 else Union(tuple(operands))
