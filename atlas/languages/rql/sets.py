"""`union`, `intersect` and `minus`, from left to right, and the extents of names that stand alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby

from lark import Token, Tree

from atlas.algebra.query import Conjunction, Distinct, Join, Minus, Operator, Pattern, Union, Var
from atlas.algebra.schema import CLASS_OR_PROPERTY, Edge, Extent, Instance, Stated
from atlas.languages.conjunctions import joined
from atlas.languages.rql.blocks import Block, Table
from atlas.languages.rql.forms import has_open_width
from atlas.languages.rql.words import Words
from atlas.languages.trees import branches, parts, tokens
from atlas.rdf.terms import RDF_TYPE

EXTENT_LABELS = ("subject", "object")


def combine(
    block: Block,
    tree: Tree[Token],
    width: int | None,
    query: Callable[[Block, Tree[Token], int | None], Table],
) -> Table:
    """The first operand whose width is known names the columns."""
    operands = branches(tree)
    leader = next(operand for operand in operands if not has_open_width(operand))
    model = query(block, leader, width)
    tables = [
        model if operand is leader else query(block, operand, len(model.columns)) for operand in operands
    ]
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
    of_schema = all(table.of_schema for table in tables)
    return Table(_apply(block.words, tokens(tree), operators), model.columns, model.labels, outer, of_schema)


def extents(words: Words, tree: Tree[Token], width: int | None, names: Sequence[str] = ()) -> Table:
    """Names, and set operations on names. With no `width` to go by, the reasoner learns what they are."""
    columns = list(map(Var, names)) or [words.fresh() for _ in range(1 if width == 1 else 2)]

    def operator(tree: Tree[Token]) -> Operator:
        if tree.data == "sets":
            return _apply(words, tokens(tree), list(map(operator, branches(tree))))
        return Conjunction((_extent(words, tree, columns, is_open=width is None),))

    return Table(operator(tree), tuple(column.name for column in columns), EXTENT_LABELS[: len(columns)])


def _extent(words: Words, name: Tree[Token], columns: Sequence[Var], *, is_open: bool) -> Pattern:
    caret, token = parts(name)
    if is_open:
        return Extent(
            columns[0], words.name(token, CLASS_OR_PROPERTY), columns[1], bool(caret), words.place(token)
        )
    if len(columns) == 1:
        return (Stated if caret else Instance)(columns[0], RDF_TYPE, words.name(token, ("class",)))
    return (Stated if caret else Edge)(columns[0], words.name(token, ("property",)), columns[1])


def _apply(words: Words, signs: Sequence[Token], operands: Sequence[Operator]) -> Operator:
    """A run of one operation is one node, so that length is not nesting."""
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
