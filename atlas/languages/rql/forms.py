"""What kind of expression a tree is, as far as its syntax tells."""

from __future__ import annotations

from typing import Literal, NamedTuple

from lark import Token, Tree

from atlas.algebra.schema import Kind, Relation
from atlas.languages.parsing import error_at
from atlas.languages.rql.words import SCHEMA_VARIABLES, built_in
from atlas.languages.trees import branches, parts


class SchemaFunction(NamedTuple):
    takes: tuple[Kind, ...]
    relation: Relation | None  # None reads stored types
    direct: Relation | None = None  # with `^`
    gives_subject: bool = False


SCHEMA_FUNCTIONS = {
    "subclassof": SchemaFunction(("class",), Relation.SUBCLASS, Relation.CHILD_CLASS, gives_subject=True),
    "superclassof": SchemaFunction(("class",), Relation.SUBCLASS, Relation.CHILD_CLASS),
    "subpropertyof": SchemaFunction(("property",), Relation.SUBPROPERTY, Relation.CHILD_PROPERTY, True),
    "superpropertyof": SchemaFunction(("property",), Relation.SUBPROPERTY, Relation.CHILD_PROPERTY),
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

_CONDITIONS = ("disjunction", "conjunction", "negation", "quantifier", "comparison", "membership")


def is_condition(tree: Tree[Token]) -> bool:
    return tree.data in _CONDITIONS


def function_of(tree: Tree[Token]) -> str | None:
    """The function that a call names, in lower case."""
    if tree.data != "call":
        return None
    token, caret, *arguments = parts(tree)
    name: str = token.lower()
    if name not in (*SCHEMA_FUNCTIONS, *AGGREGATES, "seq"):
        known = "subClassOf, superClassOf, subPropertyOf, superPropertyOf, domain, range, typeOf, seq"
        raise error_at(token, f"there is no function {token}; RQL has {known}, {', '.join(AGGREGATES)}")
    if caret and not (name in SCHEMA_FUNCTIONS and SCHEMA_FUNCTIONS[name].direct):
        raise error_at(caret, f"{token} takes no ^")
    if len(arguments) > 1 and name != "seq":
        raise error_at(token, f"{token} takes one argument, not {len(arguments)}")
    return name


def has_many_values(tree: Tree[Token]) -> bool:
    return tree.data in ("select", "sets") or function_of(tree) in SCHEMA_FUNCTIONS


def has_open_width(tree: Tree[Token]) -> bool:
    """Whether it is made only of names, each of which may be a class (one column) or a property (two)."""
    if tree.data == "name":
        token = parts(tree)[1]
        return token.type not in SCHEMA_VARIABLES and not built_in(token)
    return tree.data == "sets" and all(map(has_open_width, branches(tree)))


def label_of(tree: Tree[Token]) -> str:
    """The name of the column in which an expression is selected."""
    if tree.data == "call":
        return str(parts(tree)[0])
    if tree.data == "name" and parts(tree)[1].type in ("NAME", *SCHEMA_VARIABLES):
        return str(parts(tree)[1])
    return "value"
