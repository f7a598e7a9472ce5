"""Collections written as `bag(…)` or `seq(…)`, and taking an item by its position."""

from __future__ import annotations

from dataclasses import replace

from lark import Token, Tree

from atlas.algebra.query import (
    Call,
    Distinct,
    Exists,
    Expression,
    Filter,
    Union,
    Values,
    Var,
)
from atlas.algebra.schema import Stated, membership_property, row_at
from atlas.languages.conjunctions import filtered
from atlas.languages.rql import forms, sets
from atlas.languages.rql.blocks import Block, RqlTable
from atlas.languages.trees import branches, parts
from atlas.rdf.terms import Term

_LABELS = ("value",)


def listed(block: Block, tree: Tree[Token], width: int | None, rows_of: sets.Compile) -> RqlTable:
    """A row for each item, duplicates included. `rows_of` compiles one item."""
    items = branches(tree)
    constants = [_constant(block, item) for item in items]
    if all(constants):
        column = (block.words.fresh().name,)
        return RqlTable(Values(column, tuple(zip(constants))), column, _LABELS)
    first = rows_of(block, items[0], width)
    tables = [first, *(rows_of(block, item, len(first.columns)) for item in items[1:])]
    model = replace(first, labels=_LABELS * len(first.columns))
    return sets.merged(block, model, tables, lambda operators: Union(tuple(operators)))


def item_at(block: Block, tree: Tree[Token], width: int | None, query: sets.Compile) -> RqlTable:
    """The item of a container that a variable holds, the row of a query, or the value in such a row."""
    source, position = forms.picked(parts(tree)[0]), forms.position_of(tree)
    inner = block.child()
    if forms.function_of(source) in forms.COLLECTIONS:  # too short, or `picked` would have taken the item
        return _nothing(inner, width or 1)
    if sets.is_variable(block, source) and not block.schema_variable(parts(source)[1]):
        return _in_container(inner, inner.term(parts(source)[1]), position)
    if source.data != "index":
        return _row(inner, query(block, source, width), position)
    row = query(inner, source, 1 if sets.has_open_width(block, source) else None)
    values = [block.words.fresh() for _ in row.columns]
    inner.join_as(row, values)
    if len(values) == 1:
        return _in_container(inner, values[0], position)
    return inner.table([values[position]], _LABELS) if position < len(values) else _nothing(inner, 1)


def _constant(block: Block, item: Tree[Token]) -> Term | None:
    if item.data == "name" and parts(item)[1].type in ("ADDRESS", "QUALIFIED_NAME") and not parts(item)[0]:
        return block.words.name(parts(item)[1], ())
    return block.words.constant(item) if item.data == "constant" else None


def _nothing(inner: Block, width: int) -> RqlTable:
    columns = tuple(inner.words.fresh().name for _ in range(width))
    return RqlTable(Values(columns, ()), columns, _LABELS * width)


def _in_container(inner: Block, container: Var | Term, position: int) -> RqlTable:
    member = inner.words.fresh()
    inner.patterns.append(Stated(container, membership_property(position), member))
    return inner.table([member], _LABELS)


def _row(inner: Block, table: RqlTable, position: int) -> RqlTable:
    if not table.outer:
        return replace(table, operator=row_at(table.operator, table.columns, position))
    # Only inside an `Exists` does the algebra slice the rows separately for each outer binding.
    twin = table.renamed([inner.words.fresh().name for _ in table.columns], inner.words)
    same = list(map(_same, table.columns, twin.columns))
    is_chosen = Exists(filtered(row_at(twin.operator, twin.columns, position), same))
    return replace(table, operator=Filter(Distinct(table.operator), is_chosen))


def _same(one: str, other: str) -> Expression:
    """Whether two columns have one term, or are both unbound."""
    neither = Call("!", (Call("||", (Call("BOUND", (Var(one),)), Call("BOUND", (Var(other),)))),))
    return Call("||", (Call("SAMETERM", (Var(one), Var(other))), neither))
