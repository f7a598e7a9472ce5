"""`union`, `intersect` and `minus`, from left to right, and the extents of names that stand alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TypeAlias

from lark import Token, Tree

from atlas.algebra.query import Conjunction, Distinct, Join, Minus, Operator, Pattern, Project, Union, Var
from atlas.algebra.schema import CLASS_OR_PROPERTY, Edge, Extent, Member, Related, Stated, row_at
from atlas.languages.conjunctions import joined
from atlas.languages.rql.blocks import Block, RqlTable
from atlas.languages.rql.forms import position_of
from atlas.languages.rql.words import SCHEMA_VARIABLES, Words, built_in, kind_of_members
from atlas.languages.trees import branches, parts, tokens
from atlas.rdf.terms import RDF_TYPE

EXTENT_LABELS = ("subject", "object")

# Gives the table of an expression that sees the variables of a block. None is any number of columns.
Compile: TypeAlias = Callable[[Block, Tree[Token], int | None], RqlTable]


def has_open_width(block: Block, tree: Tree[Token]) -> bool:
    """Whether it is made only of names, each of which may be a class (one column) or a property (two)."""
    if tree.data == "name":
        token = parts(tree)[1]
        return token.type not in SCHEMA_VARIABLES and not built_in(token) and not block.schema_variable(token)
    if tree.data == "index":
        source = parts(tree)[0]
        return source.data != "index" and not is_variable(block, source) and has_open_width(block, source)
    return tree.data == "sets" and all(has_open_width(block, operand) for operand in branches(tree))


def is_variable(block: Block, tree: Tree[Token]) -> bool:
    return tree.data == "name" and block.has_variable(parts(tree)[1])


def combine(block: Block, tree: Tree[Token], width: int | None, query: Compile) -> RqlTable:
    """The table of a set operation. The first operand whose width is known names the columns."""
    operands = branches(tree)
    leader = next(operand for operand in operands if not has_open_width(block, operand))
    model = query(block, leader, width)
    tables = [
        model if operand is leader else query(block, operand, len(model.columns)) for operand in operands
    ]
    if all(sign.type != "UNION" for sign in tokens(tree)):  # every row is one of the first operand's
        tables = [replace(table, properties=tables[0].properties) for table in tables]
    return merged(block, model, tables, lambda operators: _apply(block.words, tokens(tree), operators))


def merged(
    block: Block, model: RqlTable, tables: Sequence[RqlTable], merge: Callable[[Sequence[Operator]], Operator]
) -> RqlTable:
    """One table of several, which `merge` is given with the model's columns and all the outer variables."""
    outer = tuple(dict.fromkeys(name for table in tables for name in table.outer))
    operators = [
        joined(
            [
                table.renamed(model.columns, block.words).operator,
                *block.values_of(name for name in outer if name not in table.outer),
            ]
        )
        for table in tables
    ]
    kind = model.kind if all(table.kind for table in tables) else None
    properties = tables[0].properties if len({table.properties for table in tables}) == 1 else ()
    return RqlTable(merge(operators), model.columns, model.labels, outer, kind, properties)


def extents(words: Words, tree: Tree[Token], width: int | None, names: Sequence[str] = ()) -> RqlTable:
    """Names, and set operations on names. With no `width` to go by, the reasoner learns what they are."""
    variables = list(map(Var, names)) or [words.fresh() for _ in range(1 if width == 1 else 2)]
    columns = tuple(variable.name for variable in variables)

    def operator(tree: Tree[Token]) -> Operator:
        if tree.data == "sets":
            return _apply(words, tokens(tree), list(map(operator, branches(tree))))
        if tree.data == "name":
            return Conjunction((_extent(words, tree, variables, is_open=width is None),))
        source = parts(tree)[0]
        if source.data != "name":
            return row_at(operator(source), columns, position_of(tree))
        whole = _open_extent(words, source, [*variables, words.fresh()])
        return Project(Conjunction((replace(whole, position=position_of(tree)),)), columns)

    kinds = [kind_of_members(parts(name)[1]) for name in tree.find_data("name")]
    kind = kinds[0] if all(kinds) else None
    return RqlTable(operator(tree), columns, EXTENT_LABELS[: len(columns)], (), kind)


def extent_in_scope(inner: Block, name: Tree[Token]) -> RqlTable:
    """The extent of a built-in class, or of the class, property or container that a variable holds."""
    caret, token = parts(name)
    member = inner.words.fresh()
    if relation := built_in(token):
        inner.patterns.append(Related(member, relation, member))
        return replace(inner.table([member], [relation.name.title()]), kind=kind_of_members(token))
    held = inner.term(token)
    if inner.kind_of(held) == "property":
        value = inner.words.fresh()
        inner.patterns.append((Stated if caret else Edge)(member, held, value))
        return inner.table([member, value], EXTENT_LABELS)
    inner.patterns.append((Stated if caret else Member)(member, RDF_TYPE, held))
    return inner.table([member], EXTENT_LABELS[:1])


def _extent(words: Words, name: Tree[Token], columns: Sequence[Var], *, is_open: bool) -> Pattern:
    caret, token = parts(name)
    if is_open:
        return _open_extent(words, name, columns)
    if len(columns) == 1:
        return (Stated if caret else Member)(columns[0], RDF_TYPE, words.extent_name(token, ("class",)))
    return (Stated if caret else Edge)(columns[0], words.name(token, ("property",)), columns[1])


def _open_extent(words: Words, name: Tree[Token], columns: Sequence[Var]) -> Extent:
    caret, token = parts(name)
    predicate = words.extent_name(token, CLASS_OR_PROPERTY)
    return Extent(columns[0], predicate, columns[1], bool(caret), words.place(token))


def _apply(words: Words, signs: Sequence[Token], operands: Sequence[Operator]) -> Operator:
    """Apply the operations from left to right.

    A run of one operation is one node, so length is not nesting.
    """
    result = operands[0]
    steps = zip(signs, operands[1:], strict=True)
    runs = [
        (kind, [operand for _, operand in run]) for kind, run in groupby(steps, lambda step: step[0].type)
    ]
    with words.nested(signs[-1], len(runs)):
        for kind, others in runs:
            if kind == "UNION":
                result = Union((result, *others))
            elif kind == "INTERSECT":
                result = Join(tuple(map(Distinct, (result, *others))))
            else:
                result = Minus(result, others[0] if len(others) == 1 else Union(tuple(others)))
    return Distinct(result)
