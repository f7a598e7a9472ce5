"""Conjunctions written out as TPQL, for people to read in an explanation."""

from __future__ import annotations

import re

from atlas.algebra.query import Call, Conjunction, Exists, Expression, OneOf, Pattern, Var
from atlas.rdf.terms import XSD

_INFIX = {name: name for name in ("<", "<=", "=", "!=", ">=", ">", "+", "-", "*", "/", "LIKE")} | {
    "DIFFERS": "!=",
    "&&": "AND",
    "||": "OR",
}
_BARE_NUMBER = re.compile(
    rf'"([+-]?[0-9]+)"\^\^<{XSD}integer>|"([+-]?[0-9]*\.[0-9]+)"\^\^<{XSD}decimal>'
    rf'|"([+-]?[0-9.]+[eE][+-]?[0-9]+)"\^\^<{XSD}double>'
)


def tpql(conjunction: Conjunction) -> str:
    """The body of the query. Alternatives and SPARQL's functions, which TPQL cannot say, are spelt out."""
    parts = [*map(pattern_text, conjunction.patterns), *map(expression_text, conjunction.constraints)]
    return " AND ".join(parts)


def pattern_text(pattern: Pattern) -> str:
    return f"({', '.join(map(expression_text, pattern.slots))})"


def expression_text(value: Expression | OneOf) -> str:
    match value:
        case Var(name):
            return "?" + name.replace(".", "_")
        case OneOf(terms):
            return " | ".join(map(expression_text, terms))
        case Call(function, arguments) if function in _INFIX and len(arguments) > 1:
            return f"({f' {_INFIX[function]} '.join(map(expression_text, arguments))})"
        case Call(function, arguments):
            return f"{function}({', '.join(map(expression_text, arguments))})"
        case Exists():
            return "EXISTS {…}"
    number = _BARE_NUMBER.fullmatch(value)
    return number[number.lastindex or 0] if number else value
