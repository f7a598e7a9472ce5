"""What kind of expression a tree is, as far as its syntax tells."""

from __future__ import annotations

from typing import Literal, NamedTuple

from lark import Token, Tree

from atlas.algebra.schema import Kind, Relation
from atlas.languages.parsing import error_at
from atlas.languages.rql.words import SCHEMA_VARIABLES, whole_number
from atlas.languages.trees import branches, parts


class SchemaFunction(NamedTuple):
    takes: tuple[Kind, ...]
    relation: Relation | None  # None reads stored types
    direct: Relation | None = None  # with `^`
    gives_subject: bool = False
    gives: Kind = "class"


SCHEMA_FUNCTIONS = {
    "subclassof": SchemaFunction(("class",), Relation.SUBCLASS, Relation.CHILD_CLASS, gives_subject=True),
    "superclassof": SchemaFunction(("class",), Relation.SUBCLASS, Relation.CHILD_CLASS),
    "subpropertyof": SchemaFunction(
        ("property",), Relation.SUBPROPERTY, Relation.CHILD_PROPERTY, gives_subject=True, gives="property"
    ),
    "superpropertyof": SchemaFunction(
        ("property",), Relation.SUBPROPERTY, Relation.CHILD_PROPERTY, gives="property"
    ),
    "domain": SchemaFunction(("property",), Relation.DOMAIN),
    "range": SchemaFunction(("property",), Relation.RANGE),
    "typeof": SchemaFunction(("class", "property"), None),
}
AGGREGATES: dict[str, Literal["COUNT", "MIN", "MAX", "SUM", "AVG"]] = {
    "count": "COUNT",
    "min": "MIN",
    "max": "MAX",
    "sum": "SUM",
    "avg": "AVG",
}
COLLECTIONS = ("bag", "seq")

_FUNCTIONS = (
    *("subClassOf", "superClassOf", "subPropertyOf", "superPropertyOf", "domain", "range", "typeOf"),
    *("nca", "namespace", *COLLECTIONS, *AGGREGATES),
)
_CONDITIONS = ("disjunction", "conjunction", "negation", "quantifier", "comparison", "membership")


def is_condition(tree: Tree[Token]) -> bool:
    return tree.data in _CONDITIONS


def function_of(tree: Tree[Token]) -> str | None:
    """The function that a call names, in lower case."""
    if tree.data != "call":
        return None
    token, caret, *arguments = parts(tree)
    name: str = token.lower()
    if name not in map(str.lower, _FUNCTIONS):
        raise error_at(token, f"there is no function {token}; RQL has {', '.join(_FUNCTIONS)}")
    has_levels = name in SCHEMA_FUNCTIONS and SCHEMA_FUNCTIONS[name].direct
    if caret and not has_levels:
        raise error_at(caret, f"{token} takes no ^")
    if has_levels and not caret:
        fits, takes = len(arguments) <= 2, "one argument and perhaps a depth"
    elif name == "nca":
        fits, takes = len(arguments) == 2, "two arguments"
    else:
        fits, takes = len(arguments) == 1 or name in COLLECTIONS, "one argument"
    if not fits:
        raise error_at(token, f"{token}{caret or ''} takes {takes}, not {len(arguments)}")
    return name


def position_of(index: Tree[Token]) -> int:
    return whole_number(parts(index)[1], "a position")


def picked(tree: Tree[Token]) -> Tree[Token]:
    """The item that `seq(a, b)[0]` stands for. Any other expression stands for itself."""
    if tree.data != "index":
        return tree
    source = picked(parts(tree)[0])
    items = branches(source) if function_of(source) in COLLECTIONS else []
    return picked(items[position_of(tree)]) if position_of(tree) < len(items) else tree


def has_many_values(tree: Tree[Token]) -> bool:
    """Whether the expression may have several values for a row, or none."""
    tree = picked(tree)
    function = function_of(tree)
    if tree.data in ("arithmetic", "signed") or function == "namespace":
        return any(map(has_many_values, branches(tree)))
    return tree.data in ("select", "sets", "index") or function in (*SCHEMA_FUNCTIONS, "nca", "bag")


def label_of(tree: Tree[Token]) -> str:
    """The name of the column in which an expression is selected."""
    if tree.data == "call":
        return str(parts(tree)[0])
    if tree.data == "name" and parts(tree)[1].type in ("NAME", *SCHEMA_VARIABLES):
        return str(parts(tree)[1])
    return "value"
