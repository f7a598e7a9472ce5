"""Arithmetic and comparisons, in which an untyped literal is read as its property's declared range."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from lark import Token, Tree

from atlas.algebra.query import Call, Expression
from atlas.algebra.schema import AS_RANGE, COMPARED_AS_RANGE
from atlas.languages.rql.blocks import Block
from atlas.languages.trees import Node, parts
from atlas.rdf.terms import is_iri, is_literal, literal

_DIGITS = re.compile("[0-9]+")


def as_range(block: Block, value: Expression, placeholder: str = AS_RANGE) -> Expression:
    properties = block.properties_of(value)
    return Call(placeholder, (value, *properties)) if properties else value


def by_value(block: Block, test: Call) -> Call:
    """A comparison, with its sides marked for their ranges unless it can only be about terms or text."""
    sides = test.arguments
    if any(map(_is_namespace, sides)):
        # As text, the test can run where the data is, and a string will do for the IRI.
        if test.function == "LIKE" or all(_is_namespace(side) or type(side) is str for side in sides):
            return Call(test.function, tuple(map(_as_text, sides)))
        return test
    if test.function == "LIKE" or any(block.is_resource(side) or _is_name_or_text(side) for side in sides):
        return test
    return Call(test.function, tuple(as_range(block, side, COMPARED_AS_RANGE) for side in sides))


def is_arithmetic(block: Block, tree: Tree[Token]) -> bool:
    return tree.data in ("arithmetic", "signed") or len(list(_spread(block, tree))) > 1


def arithmetic(
    block: Block, tree: Tree[Token], value_of: Callable[[Block, Tree[Token]], Expression]
) -> Expression:
    """The sum or product. `value_of` compiles each operand."""
    sums: list[Expression] = []
    signs: list[str] = []
    waiting: list[Token] = []  # the operator before the next operand, and then that operand's own signs
    for part in _spread(block, tree):
        if isinstance(part, Token):
            waiting.append(part)
            continue
        operator, unary = (str(waiting[0]), waiting[1:]) if sums else ("+", waiting)
        value = as_range(block, value_of(block, part))
        for sign in reversed(unary):
            with block.words.nested(sign, len(unary)):
                value = Call(str(sign), (value,))
        if operator in "*/":
            sums[-1] = Call(operator, (sums[-1], value))
        else:
            sums.append(value)
            signs.append(operator)
        waiting = []
    total = sums[0]
    for operator, value in zip(signs[1:], sums[1:], strict=True):
        total = Call(operator, (total, value))
    return total


def _spread(block: Block, tree: Tree[Token]) -> Iterator[Node]:
    """The operands and operators in the order written. A name such as `N-1` is parted if N is a variable."""
    for part in parts(tree) if tree.data == "arithmetic" else [tree]:
        while isinstance(part, Tree) and part.data == "signed":
            sign, part = parts(part)
            yield sign
        if isinstance(part, Tree) and part.data == "name" and not parts(part)[0]:
            yield from _parted(block, parts(part)[1]) or [part]
        else:
            yield part


def _parted(block: Block, name: Token) -> list[Node]:
    pieces = name.split("-")
    if name.type != "NAME" or len(pieces) == 1 or block.has_variable(name):
        return []
    found: list[Node] = []
    for piece in pieces:
        found.append(Token.new_borrow_pos("SIGN", "-", name))
        if _DIGITS.fullmatch(piece):
            found.append(Tree("constant", [Token.new_borrow_pos("NUMBER", piece, name)]))
        elif block.has_variable(piece):
            found.append(Tree("name", [None, Token.new_borrow_pos("NAME", piece, name)]))  # type: ignore[list-item]
        else:
            return []
    return found[1:]


def _is_name_or_text(value: Expression) -> bool:
    return isinstance(value, str) and not (is_literal(value) and value.endswith(">"))


def _is_namespace(value: Expression) -> bool:
    return isinstance(value, Call) and value.function == "IRI"


def _as_text(value: Expression) -> Expression:
    if isinstance(value, Call) and _is_namespace(value):
        return value.arguments[0]
    return literal(value[1:-1]) if isinstance(value, str) and is_iri(value) else value
