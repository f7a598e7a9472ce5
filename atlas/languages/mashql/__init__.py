"""MashQL: a JSON tree of restrictions, which means what its translation to SPARQL means."""

from __future__ import annotations

import re
from dataclasses import replace

from atlas.algebra.query import UNION_DATASET, Query
from atlas.languages.mashql.reading import read
from atlas.languages.mashql.translation import to_sparql
from atlas.languages.mashql.tree import MashQuery
from atlas.languages.sparql import parse_query
from atlas.rdf.terms import DEFAULT_BASE

__all__ = ["is_mashql", "read", "to_algebra", "to_sparql"]

# RQL can open with a brace too, but never with a string after it.
_OPENING = re.compile(r"""\ufeff?\s*\{\s*["'“}]""")


def is_mashql(text: str, lang: str | None) -> bool:
    return lang == "mashql" if lang else bool(_OPENING.match(text))


def to_algebra(query: MashQuery, max_nesting: int, *, construct: bool = False) -> Query:
    algebra = parse_query(to_sparql(query, construct=construct), base=DEFAULT_BASE, max_nesting=max_nesting)
    return algebra if query.sources else replace(algebra, dataset=UNION_DATASET)
