"""Typed ways into Lark's trees, whose children are trees, tokens, or None for an absent option."""

from __future__ import annotations

from typing import Any, TypeAlias

from lark import Token, Tree

Node: TypeAlias = Tree[Token] | Token


def parts(tree: Tree[Token]) -> list[Any]:
    """All children, to unpack as the grammar's rule has them."""
    return tree.children


def branches(tree: Tree[Token]) -> list[Tree[Token]]:
    return [child for child in tree.children if isinstance(child, Tree)]


def tokens(tree: Tree[Token]) -> list[Token]:
    return [child for child in tree.children if isinstance(child, Token)]


def first_token(node: Node) -> Token:
    return node if isinstance(node, Token) else next(node.scan_values(lambda part: isinstance(part, Token)))
