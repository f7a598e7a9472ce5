"""What the tokens of one RQL or RUL text stand for."""

from __future__ import annotations

import calendar
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager

from lark import Token, Tree

from atlas.algebra.query import Var
from atlas.algebra.schema import BareName, Kind, Place, Relation
from atlas.languages import terms
from atlas.languages.parsing import error_at, excerpt, too_deep
from atlas.languages.trees import Node, branches, first_token, tokens
from atlas.rdf.terms import XSD, Term, iri, literal

TERMINALS = {
    "NAME": "a name",
    "QUALIFIED_NAME": "a name",
    "CLASS_VARIABLE": "a variable",
    "PROPERTY_VARIABLE": "a variable",
    "ADDRESS": "an &IRI",
    "LABEL_ADDRESS": "an &IRI",
    "COMPARISON": "a comparison",
    "CARET": "'^'",
    **dict.fromkeys(("SIGN", "OPERATOR"), "an operator"),
    **dict.fromkeys(("NUMBER", "DATE", "BOOLEAN", "STRING"), "a constant"),
}
SCHEMA_VARIABLES = ("CLASS_VARIABLE", "PROPERTY_VARIABLE")

_BUILT_IN = {"resource": Relation.RESOURCE, "class": Relation.CLASS, "property": Relation.PROPERTY}
# These words yield to a stored class or property of the same name.
_DEFAULTS = {
    "topclass": Relation.TOP_CLASS,
    "leafclass": Relation.LEAF_CLASS,
    "topproperty": Relation.TOP_PROPERTY,
    "leafproperty": Relation.LEAF_PROPERTY,
    "dproperty": Relation.DATA_PROPERTY,
    "literal": Relation.LITERAL_TYPE,
    "namespaces": Relation.NAMESPACE,
}
_KINDS: dict[Relation | None, Kind] = {
    Relation.CLASS: "class",
    Relation.TOP_CLASS: "class",
    Relation.LEAF_CLASS: "class",
    Relation.LITERAL_TYPE: "class",
    Relation.PROPERTY: "property",
    Relation.TOP_PROPERTY: "property",
    Relation.LEAF_PROPERTY: "property",
    Relation.DATA_PROPERTY: "property",
}
_DATE = re.compile(
    r"(-?\d+)-(\d\d)-(\d\d)(?:T(?:(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d[.\d]*|24:00:00))?(Z|[+-].*)?"
)


def built_in(token: Token) -> Relation | None:
    """The extent that `Resource`, `Class` or `Property` stands for."""
    return _BUILT_IN.get(token.lower())


def kind_of_members(token: Token) -> Kind | None:
    """Whether the word is a built-in class of classes, or of properties."""
    return _KINDS.get(built_in(token) or _DEFAULTS.get(token.lower()))


def spans_literal_types(token: Token) -> bool:
    return token.startswith("$$")


def whole_number(written: Node, what: str) -> int:
    token = first_token(written)
    is_constant = isinstance(written, Token) or written.data == "constant"
    if not is_constant or not re.fullmatch(r"\+?[0-9]{1,15}", token):
        raise error_at(token, f"{what} is a whole number, 0 or more")
    return int(token)


class Words:
    """The prefixes, the new variables and the bare names of one text, which all its blocks share."""

    def __init__(self, text: str, declarations: Tree[Token] | None, base: str, max_nesting: int) -> None:
        self._text = text
        self._max_nesting = max_nesting
        self.used: list[Term] = []  # the names in a class's or a property's place, in items and paths
        self._depth = 0
        self._numbers = itertools.count(1)
        self._namespaces = terms.Namespaces(base, terms.PREDECLARED)
        for declaration in branches(declarations) if declarations else ():
            prefix, address = tokens(declaration)
            self._namespaces.prefixes[str(prefix)] = self._address(address)

    def fresh(self) -> Var:
        return Var(f".{next(self._numbers)}")

    @contextmanager
    def nested(self, token: Token, levels: int = 1) -> Iterator[None]:
        """Counts the nesting that needs no brackets."""
        self._depth += levels
        if self._depth > self._max_nesting:
            raise too_deep(self._max_nesting, token)
        yield
        self._depth -= levels

    def place(self, token: Token) -> Place:
        column = token.column or 1
        return Place(token.line, column, excerpt(self._text, (token.start_pos or 0) - column + 1, column))

    def bare(self, token: Token, kinds: tuple[Kind, ...]) -> BareName:
        return BareName(token, kinds, self.place(token))

    def name(self, token: Token, kinds: tuple[Kind, ...]) -> Term:
        return self.bare(token, kinds) if token.type == "NAME" else iri(self._address(token))

    def extent_name(self, token: Token, kinds: tuple[Kind, ...], *, of_values: bool = False) -> Term:
        """A name whose members are meant. `Literal` is the literal types, or with `of_values` literals."""
        default = _DEFAULTS.get(token.lower())
        if default is None or "class" not in kinds:
            return self.name(token, kinds)
        if of_values and default is Relation.LITERAL_TYPE:
            default = Relation.LITERAL
        return BareName(token, kinds, self.place(token), default)

    def use(self, name: Term) -> Term:
        self.used.append(name)
        return name

    def constant(self, tree: Tree[Token]) -> Term:
        token, *suffix = tokens(tree)
        match token.type:
            case "NUMBER":
                return terms.number(token)
            case "BOOLEAN":
                return terms.boolean(token)
            case "DATE":
                return _date(token)
        if suffix and suffix[0].type == "LANGUAGE_TAG":
            return terms.tagged(token, suffix[0])
        return literal(terms.string(token), self._address(suffix[0]) if suffix else None)

    def _address(self, token: Token) -> str:
        if token.type != "QUALIFIED_NAME":
            reference = terms.unescape(token, token[2:-1]) if token[1] == "<" else token.removeprefix("&")
            return self._namespaces.address(token, reference)
        prefix = token.partition(":")[0]
        if prefix not in self._namespaces.prefixes:
            raise error_at(
                token, f"the prefix '{prefix}:' is not declared; end with: using namespace {prefix}=&IRI"
            )
        return self._namespaces.expand(token)


def _date(token: Token) -> Term:
    found = _DATE.fullmatch(token)
    if found:
        # Leap years repeat every 400, which divides 10,000.
        year, month, day = 2000 + int(found[1][-4:]) % 400, int(found[2]), int(found[3])
        if 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]:
            return literal(str(token), XSD + ("dateTime" if "T" in token else "date"))
    raise error_at(token, f"{token[:60]} is not in the calendar; a date is year-month-day")
