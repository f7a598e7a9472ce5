"""SPARQL Query and Update, from text to algebra.

The grammar is `grammar/sparql.lark`, and the modules here compile its trees as the standard's section 18.2
says. `shapes.py` and `bulk.py` skip the parser for texts that repeat and for long runs of data.

Invariant: those two give exactly what the parser would, and leave all errors to it. Start reading at
`queries.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

from atlas.algebra.query import Query
from atlas.algebra.update import Update
from atlas.languages.parsing import SURROGATE, Grammar, reporting
from atlas.languages.sparql import bulk, patterns, queries, updates
from atlas.languages.sparql.context import ParseContext, Syntax
from atlas.languages.sparql.shapes import LONGEST_SHAPED, Shapes
from atlas.languages.terms import Namespaces
from atlas.limits import Limits
from atlas.rdf.terms import DEFAULT_BASE

T = TypeVar("T", Query, Update)

GRAMMAR = Grammar(
    "sparql",
    ("query", "update"),
    {
        "VARIABLE": "a variable",
        "BLANK_NODE": "a blank node",
        "UNSIGNED": "a number",
        "SIGNED": "a number",
        "BOOLEAN": "a boolean",
        "COMPARISON": "a comparison",
        "AGGREGATE": "a function",
        "BUILT_IN": "a function",
        "A": "'a'",
        "REIFIED_OPEN": "'<<'",
    },
)
_NESTING = Limits().max_nesting
_SHAPES = Shapes()


def parse_query(text: str, *, base: str = DEFAULT_BASE, max_nesting: int = _NESTING) -> Query:
    return _compile(text, "query", queries.query, base, max_nesting)


def parse_update(text: str, *, base: str = DEFAULT_BASE, max_nesting: int = _NESTING) -> Update:
    if len(text) >= bulk.SHORTEST_IN_BULK and (prologue := bulk.prologue_of(text)) is not None:
        context = _context(text, base)
        with reporting(text):
            context.declare(GRAMMAR.parse(prologue, "update", max_nesting).children[0])
        names = context.namespaces
        if operations := bulk.data_operations(text, len(prologue), names, max_nesting):
            return Update(operations, names.base)
    return _compile(text, "update", updates.update, base, max_nesting)


def _compile(
    text: str, start: str, compiler: Callable[[ParseContext, Syntax], T], base: str, max_nesting: int
) -> T:
    def compiled(tree: Syntax) -> tuple[T, Namespaces]:
        context = _context(text, base)
        return compiler(context, tree), context.namespaces

    settings = start, base, max_nesting
    short = len(text) <= LONGEST_SHAPED and (text.isascii() or not SURROGATE.search(text))
    if short and (known := _SHAPES.compiled(text, settings, compiled)):
        return cast(T, known)
    tree = GRAMMAR.parse(text, start, max_nesting)
    with reporting(text):
        result, _ = compiled(tree)
    if short:
        _SHAPES.remember(text, settings, tree)
    return result


def _context(text: str, base: str) -> ParseContext:
    return ParseContext(text, base, patterns.group, queries.subquery)
