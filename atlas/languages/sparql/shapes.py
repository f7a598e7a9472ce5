"""Parsing and compiling once for all the texts that differ only in their constants.

Programs send one query or update again and again with another IRI, name or number in it. One regular
expression cuts those out, and what is left finds an earlier text. That text's tree is compiled with
a marker in place of each constant that has been seen to change, and from then on the new constants
are put straight into the algebra where the markers came out.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from operator import itemgetter
from typing import Any, TypeAlias

from lark import Token, Tree

from atlas.algebra.recent import Recent
from atlas.errors import BadQuery
from atlas.languages import terms
from atlas.languages.sparql.context import Syntax
from atlas.languages.sparql.triples import TEXT_QUERY
from atlas.limits import KB
from atlas.rdf.terms import XSD_STRING, Term, iri, literal

LONGEST_SHAPED = 8 * KB

_CONSTANT = re.compile(
    r"""(<[^<>"{}|^`\\\x00-\x20]*>|"(?:[^"\\\n\r]++|\\.)++"|'(?:[^'\\\n\r]++|\\.)++'"""
    r"""|(?<![\w?$:.+-])(?:(?:[A-Za-z][A-Za-z0-9_-]*+)?:[A-Za-z0-9_][A-Za-z0-9_-]*+|[0-9]++(?:\.[0-9]++)?))"""
)
# The first character tells the kinds of constant apart.
_KINDS = {"<": "IRIREF", '"': "STRING", "'": "STRING", **dict.fromkeys("0123456789", "UNSIGNED")}
# Markers are numbered from here, so that no text has one by chance or by design.
_FIRST_MARKER = 10**16 + secrets.randbelow(10**16)

# Compiles a tree, and gives the prefixes that were in force.
Compiler: TypeAlias = Callable[[Syntax], tuple[Any, terms.Namespaces]]
# Makes part of the algebra from the terms of the constants that change, by their numbers.
_Builder: TypeAlias = Callable[[Mapping[int, Term]], Any]


class _Unfit(Exception):
    """A constant is used in a way that putting another in its place would not copy."""


@dataclass(frozen=True, slots=True)
class _ShapeTemplate:
    changing: frozenset[int]
    build: _Builder
    namespaces: terms.Namespaces


@dataclass(slots=True)
class _QueryShape:
    tree: Syntax
    constants: list[str]
    # For each constant, the way down to its token. It is None where another constant there could
    # change the meaning of the rest: in the prologue, or where the cut was not at a whole token.
    routes: list[tuple[int, ...] | None]
    template: _ShapeTemplate | None = None


class Shapes:
    """A cache of compiled texts by their shape.

    What it cannot be sure of, errors included, it leaves to the parser.
    """

    def __init__(self) -> None:
        self._shapes: Recent[_QueryShape] = Recent(512 * KB)

    def compiled(self, text: str, settings: Hashable, compiler: Compiler) -> Any | None:
        key, constants = _cut(text, settings)
        if (shape := self._shapes.get(key)) is None:
            return None
        changed = [at for at, old in enumerate(shape.constants) if constants[at] != old]
        try:
            template = shape.template
            if template is None or not template.changing.issuperset(changed):
                changing = frozenset(changed).union(template.changing if template else ())
                template = shape.template = _template(shape, changing, compiler)
            made = {
                each: _term(each, template.namespaces) for each in {constants[at] for at in template.changing}
            }
            if TEXT_QUERY in made.values():  # as a predicate it is no constant, but another operator
                return None
            return template.build({at: made[constants[at]] for at in template.changing})
        except (_Unfit, BadQuery, RecursionError):
            return None

    def remember(self, text: str, settings: Hashable, tree: Any) -> None:
        if any(tree.find_data("service")):  # whose pattern is cut from the text by its position
            return
        if any(
            part.data == "prologue" and part.children for part in tree.children[1:]
        ):  # prefixes may change
            return
        key, constants = _cut(text, settings)
        tokens = {
            (token.start_pos, token.end_pos, token.type): route for token, route in _tokens(tree) if route[0]
        }
        routes = [tokens.get((*found.span(), _kind(found[0]))) for found in _CONSTANT.finditer(text)]
        # Texts that differ where they may not are different shapes with one key. The latest is kept.
        self._shapes.put(key, _QueryShape(tree, constants, routes), len(text), replace=True)


def _kind(constant: str) -> str:
    return _KINDS.get(constant[0], "PREFIXED_NAME")


def _cut(text: str, settings: Hashable) -> tuple[tuple[object, ...], list[str]]:
    parts = _CONSTANT.split(text)
    constants = parts[1::2]
    parts[1::2] = [_KINDS.get(constant[0], "") for constant in constants]
    return (settings, *parts), constants


def _term(constant: str, namespaces: terms.Namespaces) -> Term:
    kind = _kind(constant)
    if kind == "UNSIGNED":
        return terms.number(constant)
    token = Token(kind, constant)
    return literal(terms.string(token)) if kind == "STRING" else namespaces.iri(token)


def _template(shape: _QueryShape, changing: frozenset[int], compiler: Compiler) -> _ShapeTemplate:
    tree = shape.tree
    markers: dict[Term | int, int] = {}
    for at in changing:
        if (route := shape.routes[at]) is None:
            raise _Unfit
        kind, number = _kind(shape.constants[at]), _FIRST_MARKER + at
        if kind == "UNSIGNED":
            token, term = Token(kind, str(number)), terms.number(str(number))
            markers[number] = at
        elif kind == "STRING":
            token = Token(kind, term := literal(str(number)))
        else:
            token = Token("IRIREF", term := iri(f"marker:{number}"))
        markers[term] = at
        tree = _replaced(tree, route, token)
    compiled, namespaces = compiler(tree)
    return _ShapeTemplate(changing, _builder(compiled, markers) or (lambda _: compiled), namespaces)


def _builder(value: Any, markers: Mapping[Term | int, int]) -> _Builder | None:
    """A function that rebuilds the value with new constants, or None if the value has no marker in it."""
    if isinstance(value, str | int):
        return _leaf_builder(value, markers)
    if isinstance(value, tuple):
        return _composite_builder(lambda *parts: parts, value, markers)
    if is_dataclass(value):
        return _composite_builder(
            type(value), [getattr(value, field.name) for field in fields(value)], markers
        )
    return None


def _composite_builder(
    make: Callable[..., Any], parts: Sequence[Any], markers: Mapping[Term | int, int]
) -> _Builder | None:
    holes = [(at, inner) for at, part in enumerate(parts) if (inner := _builder(part, markers))]
    fixed = list(parts)

    def build(given: Mapping[int, Term]) -> Any:
        filled = fixed.copy()
        for at, inner in holes:
            filled[at] = inner(given)
        return make(*filled)

    return build if holes else None


def _leaf_builder(value: str | int, markers: Mapping[Term | int, int]) -> _Builder | None:
    if isinstance(value, int):
        return (lambda given: _row_count(given[markers[value]])) if value in markers else None
    if value in markers:
        return itemgetter(markers[value])
    if str(_FIRST_MARKER)[:12] not in value and str(_FIRST_MARKER + LONGEST_SHAPED)[:12] not in value:
        return None
    quoted, suffix = value[: value.rfind('"') + 1], value[value.rfind('"') + 1 :]
    if "marker:" in suffix:  # a datatype
        if (datatype := markers.get(suffix[2:])) is None:
            raise _Unfit
        text = markers.get(quoted)
        return lambda given: _typed(quoted if text is None else given[text], given[datatype])
    if (at := markers.get(quoted)) is None:
        raise _Unfit
    return lambda given: given[at] + suffix


def _typed(quoted: Term, datatype: Term) -> Term:
    return quoted if datatype == iri(XSD_STRING) else f"{quoted}^^{datatype}"


def _row_count(number: Term) -> int:
    digits = number.split('"')[1]
    if not digits.isdigit() or len(digits) > 15:
        raise _Unfit
    return int(digits)


def _tokens(tree: Syntax) -> Iterator[tuple[Token, tuple[int, ...]]]:
    waiting: list[tuple[Any, tuple[int, ...]]] = [(tree, ())]
    while waiting:
        node, route = waiting.pop()
        if isinstance(node, Token):
            yield node, route
        elif node is not None:
            waiting.extend((child, (*route, at)) for at, child in enumerate(node.children))


def _replaced(node: Any, route: tuple[int, ...], token: Token) -> Any:
    if not route:
        return token
    children = node.children.copy()
    children[route[0]] = _replaced(children[route[0]], route[1:], token)
    return Tree(node.data, children)
