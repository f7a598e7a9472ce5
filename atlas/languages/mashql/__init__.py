"""MashQL: a JSON tree of restrictions, which means what its translation to SPARQL means.

`reading.py` checks the JSON and makes the values of `tree.py`, and `translation.py` writes the SPARQL.
Invariant: a user's text reaches that only as escaped terms. Start reading at `tree.py`.
"""

from __future__ import annotations

from dataclasses import replace

from atlas.algebra.query import UNION_DATASET, Query
from atlas.languages.mashql.reading import read
from atlas.languages.mashql.translation import to_sparql
from atlas.languages.mashql.tree import MashQuery
from atlas.languages.sparql import parse_query as parse_sparql
from atlas.rdf.terms import DEFAULT_BASE

__all__ = ["parse_query", "read", "to_algebra", "to_sparql"]


def parse_query(text: str, *, base: str, max_nesting: int) -> Query:
    """The algebra of a query. The `base` is not used, because MashQL has only absolute IRIs."""
    return to_algebra(read(text, max_nesting), max_nesting)


def to_algebra(query: MashQuery, max_nesting: int, *, construct: bool = False) -> Query:
    algebra = parse_sparql(to_sparql(query, construct=construct), base=DEFAULT_BASE, max_nesting=max_nesting)
    return algebra if query.sources else replace(algebra, dataset=UNION_DATASET)
