"""SPARQL 1.1 Query and Update, from text to algebra."""

from __future__ import annotations

from atlas.algebra.query import Query
from atlas.algebra.recent import Recent
from atlas.algebra.update import Update
from atlas.languages.parsing import Grammar, reporting
from atlas.languages.sparql import patterns, queries, updates
from atlas.languages.sparql.reading import Reading
from atlas.limits import MB, Limits
from atlas.rdf.terms import DEFAULT_BASE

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
    },
)
_NESTING = Limits().max_nesting

# Sized by text; the algebra is some tens of times as large.
_QUERIES: Recent[Query] = Recent(MB)


def parse_query(text: str, *, base: str = DEFAULT_BASE, max_nesting: int = _NESTING) -> Query:
    key = text, base, max_nesting
    if (query := _QUERIES.get(key)) is None:
        tree = GRAMMAR.parse(text, "query", max_nesting)
        with reporting(text):
            query = queries.query(_reading(text, base), tree)
        _QUERIES.put(key, query, len(text) + len(base))
    return query


def parse_update(text: str, *, base: str = DEFAULT_BASE, max_nesting: int = _NESTING) -> Update:
    tree = GRAMMAR.parse(text, "update", max_nesting)
    with reporting(text):
        return updates.update(_reading(text, base), tree)


def _reading(text: str, base: str) -> Reading:
    return Reading(text, base, patterns.group, queries.subquery)
