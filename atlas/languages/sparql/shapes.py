"""Parsing once for all the queries that differ only in their constants.

Programs send one query again and again with another IRI, name or number in it. One regular expression
cuts those out, and what is left finds the tree of an earlier text, into which they are put.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from lark import Token, Tree

from atlas.algebra.recent import Recent
from atlas.languages.sparql.reading import Syntax
from atlas.limits import KB

LONGEST_SHAPED = 8 * KB

# The first character tells these apart, and is put in the key by `_KINDS`.
_CONSTANT = re.compile(
    r"""(<[^<>"{}|^`\\\x00-\x20]*>|"[^"\\\n\r]+"|(?<![\w?$:.+-])(?:[A-Za-z]*:[A-Za-z0-9_]+|[0-9]+))"""
)
_KINDS = {"<": "IRIREF", '"': "STRING", **dict.fromkeys("0123456789", "UNSIGNED")}


@dataclass(frozen=True, slots=True)
class _Shape:
    tree: Syntax
    constants: list[str]
    # For each constant, the way down to its token. It is None where the cut was not at a whole token,
    # in a comment say, so that another text there could parse differently.
    routes: list[tuple[int, ...] | None]


class Shapes:
    """A tree from here has the positions of another text, so it cannot be used to report an error."""

    def __init__(self) -> None:
        self._shapes: Recent[_Shape] = Recent(512 * KB)

    def find(self, text: str, settings: Hashable) -> Syntax | None:
        key, constants = _cut(text, settings)
        if (shape := self._shapes.get(key)) is None:
            return None
        tree = shape.tree
        for new, old, route in zip(constants, shape.constants, shape.routes, strict=True):
            if new != old:
                if route is None:
                    return None
                tree = _replaced(tree, route, new)
        return tree

    def remember(self, text: str, settings: Hashable, tree: Syntax) -> None:
        key, constants = _cut(text, settings)
        tokens = {(token.start_pos, token.end_pos, token.type): route for token, route in _tokens(tree)}
        routes = [tokens.get((*found.span(), _kind(found[0]))) for found in _CONSTANT.finditer(text)]
        self._shapes.put(key, _Shape(tree, constants, routes), len(text))


def _kind(constant: str) -> str:
    return _KINDS.get(constant[0], "PREFIXED_NAME")


def _cut(text: str, settings: Hashable) -> tuple[tuple[object, ...], list[str]]:
    parts = _CONSTANT.split(text)
    constants = parts[1::2]
    parts[1::2] = map(_kind, constants)
    return (settings, *parts), constants


def _tokens(tree: Syntax) -> Iterator[tuple[Token, tuple[int, ...]]]:
    waiting: list[tuple[Any, tuple[int, ...]]] = [(tree, ())]
    while waiting:
        node, route = waiting.pop()
        if isinstance(node, Token):
            yield node, route
        elif node is not None:
            waiting.extend((child, (*route, at)) for at, child in enumerate(node.children))


def _replaced(node: Any, route: tuple[int, ...], text: str) -> Any:
    if not route:
        return Token(node.type, text)
    children = node.children.copy()
    children[route[0]] = _replaced(children[route[0]], route[1:], text)
    return Tree(node.data, children)
