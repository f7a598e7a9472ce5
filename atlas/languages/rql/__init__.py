"""RQL, the query language of the Atlas paper, from text to algebra.

Any expression is a query: a condition gives a boolean, and everything else a table.

Invariant: what depends on the stored schema is left as a placeholder of `algebra/schema.py`, which
`engine/inference` expands. Start reading at `expressions.py`, with `blocks.py` beside it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from lark import Token, Tree

from atlas.algebra.query import UNION_DATASET, Ask, Operator, Query, Select
from atlas.algebra.schema import SchemaQuery
from atlas.languages.parsing import Grammar, reporting
from atlas.languages.rql.blocks import Block, check_size
from atlas.languages.rql.expressions import query, require
from atlas.languages.rql.forms import is_condition
from atlas.languages.rql.sets import EXTENT_LABELS, extents, has_open_width
from atlas.languages.rql.words import TERMINALS, Words

_GRAMMAR = Grammar("rql", ["query"], TERMINALS)


def parse_query(text: str, *, base: str, max_nesting: int) -> Query:
    expression, namespaces = _GRAMMAR.parse(text, "query", max_nesting).children
    with reporting(text):
        block = Block(Words(text, namespaces, base, max_nesting))
        form, body = _compile(block, expression)
        check_size(body, text)
    return SchemaQuery(form, body, UNION_DATASET, base, is_select=expression.data == "select")


def _compile(block: Block, expression: Tree[Token]) -> tuple[Ask | Select, Operator]:
    if is_condition(expression):
        require(block, expression)
        return Ask(), block.rows()
    if has_open_width(block, expression):
        # Under the answer's own names, so that the reasoner knows which column a class lacks.
        table = extents(block.words, expression, None, EXTENT_LABELS)
    else:
        table = query(block, expression)
    names = _column_names(table.labels)
    return Select(names), table.renamed(names, block.words).operator


def _column_names(labels: Sequence[str]) -> tuple[str, ...]:
    """Distinct names for the columns, with no `$`, `@` or `-`, which SPARQL's results do not allow."""
    names: dict[str, None] = {}
    for label in labels:
        name = stem = re.sub(r"\W", "_", label.lstrip("$@"))
        number = 1
        while name in names:
            number += 1
            name = f"{stem}_{number}"
        names[name] = None
    return tuple(names)
