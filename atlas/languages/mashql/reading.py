"""MashQL's JSON form to a tree. It takes what schema.json describes, and an error names its place."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, TypeVar

import pyoxigraph

from atlas.algebra.query import Var
from atlas.errors import BadQuery, LimitExceeded
from atlas.languages.mashql.tree import MashQuery, ObjectFilter, QueryNode, Restriction
from atlas.languages.terms import PREDECLARED, boolean, number
from atlas.rdf.terms import Term, iri, literal

T = TypeVar("T")

_LETTERS = r"A-Za-z\u00C0-\u00D6\u00D8-\u00F6\u00F8-\u02FF\u0370-\u037D\u037F-\u1FFF\u3001-\uD7A3"
_VARIABLE = re.compile(f"[{_LETTERS}][0-9_{_LETTERS}]*")
_PREFIX = re.compile(r"(?:[A-Za-z][A-Za-z0-9_-]*)?")
_TESTS = ("equals", "contains", "moreThan", "lessThan", "between", "oneOf", "not")


@dataclass(frozen=True, slots=True)
class _Number:
    """A JSON number as it was written, since a float would lose digits."""

    text: str


@dataclass(frozen=True, slots=True)
class _JsonPart:
    """A JSON value, and the way to it from the root."""

    value: Any
    place: str = ""

    def wrong(self, problem: str) -> BadQuery:
        return BadQuery(f"{self.place.lstrip('.') or 'the query'} {problem}")

    def fields(self, *allowed: str) -> dict[str, _JsonPart]:
        if not isinstance(self.value, dict):
            raise self.wrong("must be a JSON object")
        for key in self.value:
            if allowed and key not in allowed:
                choices = get_close_matches(key, allowed, 1) or allowed
                raise self.wrong(f"has the unknown key {key[:50]!r}: use {', '.join(choices)}")
        return {key: _JsonPart(value, f"{self.place}.{key[:50]}") for key, value in self.value.items()}

    def each(self, read: Callable[[_JsonPart], T], least: int = 0) -> tuple[T, ...]:
        if not isinstance(self.value, list) or len(self.value) < least:
            raise self.wrong("must be a list" + " that is not empty" * least)
        return tuple(read(_JsonPart(value, f"{self.place}[{at}]")) for at, value in enumerate(self.value))

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("must be a string")
        try:
            self.value.encode()
        except UnicodeError:
            raise self.wrong("holds half of a surrogate pair") from None
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.wrong("must be true or false")
        return self.value

    def variable(self) -> str:
        if not _VARIABLE.fullmatch(self.text()):
            raise self.wrong("must start with a letter, and have only letters, digits and _")
        return self.text()

    def address(self, expanded: str | None = None) -> str:
        try:
            return pyoxigraph.NamedNode(expanded or self.text()).value
        except ValueError as error:
            raise self.wrong(f"is {self.text()[:200]!r}, which is not an absolute IRI ({error})") from None


def read(text: str, max_nesting: int) -> MashQuery:
    try:
        root = json.loads(
            text.removeprefix("\ufeff"), parse_int=_Number, parse_float=_Number, object_pairs_hook=_unique
        )
        return _TreeParser(max_nesting).query(_JsonPart(root))
    except json.JSONDecodeError as error:
        excerpt = error.doc.split("\n")[error.lineno - 1][:200]
        raise BadQuery(
            f"MashQL is JSON: {error.msg}", line=error.lineno, column=error.colno, excerpt=excerpt
        ) from None
    except RecursionError:
        raise _too_deep(max_nesting) from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise BadQuery(f"the key {key[:50]!r} is given twice in one object")
        fields[key] = value
    return fields


def _too_deep(max_nesting: int) -> LimitExceeded:
    return LimitExceeded(f"the query is nested too deeply: --max-nesting is {max_nesting}")


class _TreeParser:
    """Checks each part of the JSON as it builds the tree, and keeps the nesting within its limit."""

    def __init__(self, max_nesting: int) -> None:
        self._max_nesting = max_nesting
        self._prefixes = dict(PREDECLARED)

    def query(self, part: _JsonPart) -> MashQuery:
        fields = part.fields("$schema", "prefixes", "from", "subject", "union", "limit")
        for prefix, namespace in fields.get("prefixes", _JsonPart({})).fields().items():
            if not _PREFIX.fullmatch(prefix):
                raise namespace.wrong("is not a prefix: use a letter, then letters, digits, _ and -")
            self._prefixes[prefix] = namespace.address()
        if ("subject" in fields) == ("union" in fields):
            raise part.wrong("needs either a subject, or a union of several")
        subjects = (
            fields["union"].each(self._node, 1) if "union" in fields else (self._node(fields["subject"]),)
        )
        limit = None
        if "limit" in fields:
            given = fields["limit"].value
            if not isinstance(given, _Number) or not re.fullmatch("[0-9]{1,18}", given.text):
                raise fields["limit"].wrong("must be a whole number from 0")
            limit = int(given.text)
        return MashQuery(subjects, self._iris(fields.get("from")), self._prefixes, limit)

    def _node(self, part: _JsonPart, depth: int = 1) -> QueryNode:
        if depth > self._max_nesting:
            raise _too_deep(self._max_nesting)
        fields = part.fields("variable", "output", "is", "any", "filter", "restrictions")
        return replace(
            self._named(part, fields),
            identifiers=self._iris(fields.get("is")),
            types=self._iris(fields.get("any")),
            filter=self._filter(fields["filter"]) if "filter" in fields else None,
            restrictions=fields.get("restrictions", _JsonPart([])).each(
                lambda each: self._restriction(each, depth)
            ),
        )

    @staticmethod
    def _named(part: _JsonPart, fields: dict[str, _JsonPart]) -> QueryNode:
        output = fields.get("output", _JsonPart(False)).flag()
        if output and "variable" not in fields:
            raise part.wrong("is an output, so it needs a variable to name its column")
        return QueryNode(fields["variable"].variable() if "variable" in fields else None, output)

    def _restriction(self, part: _JsonPart, depth: int) -> Restriction:
        fields = part.fields("modality", "property", "reverse", "object")
        modality = fields["modality"].text() if "modality" in fields else None
        if modality not in (None, "maybe", "without"):
            raise fields["modality"].wrong("must be maybe or without, or be left out")
        if "property" not in fields:
            raise part.wrong("needs a property")
        given = fields["property"]
        if isinstance(given.value, dict):
            predicate = self._named(given, given.fields("variable", "output"))
        else:
            predicate = QueryNode(identifiers=self._iris(given))
        reverse = fields.get("reverse", _JsonPart(False)).flag()
        return Restriction(
            modality, predicate, reverse, self._node(fields.get("object", _JsonPart({})), depth + 1)
        )

    def _filter(self, part: _JsonPart) -> ObjectFilter:
        fields = part.fields(*_TESTS)
        if len(fields) != 1:
            raise part.wrong(f"needs exactly one of {', '.join(_TESTS)}")
        ((test, operand),) = fields.items()
        if test == "not":
            inner = self._filter(operand)
            return replace(inner, negated=not inner.negated)
        operands = operand.each(self._value, 1) if test in ("between", "oneOf") else (self._value(operand),)
        if test == "between" and len(operands) != 2:
            raise operand.wrong("needs two values, the lower and the upper")
        return ObjectFilter(test, operands)

    def _value(self, part: _JsonPart) -> Var | Term:
        if isinstance(part.value, bool):
            return boolean(str(part.value))
        if isinstance(part.value, _Number):
            return number(part.value.text)
        if isinstance(part.value, str):
            return literal(part.text())
        fields = (
            part.fields("iri", "variable", "value", "datatype", "language")
            if isinstance(part.value, dict)
            else {}
        )
        match sorted(fields):
            case ["iri"]:
                return self._iri(fields["iri"])
            case ["variable"]:
                return Var(fields["variable"].variable())
            case ["value"]:
                return literal(fields["value"].text())
            case ["datatype", "value"]:
                return literal(fields["value"].text(), self._iri(fields["datatype"])[1:-1])
            case ["language", "value"]:
                try:
                    pyoxigraph.Literal("", language=fields["language"].text())
                except ValueError as error:
                    raise fields["language"].wrong(f"is not a language tag ({error})") from None
                return literal(fields["value"].text(), language=fields["language"].text())
        raise part.wrong(
            "must be a string, number or boolean, or an object with an iri, a variable, "
            "or a value and perhaps its datatype or language"
        )

    def _iris(self, part: _JsonPart | None) -> tuple[Term, ...]:
        if part is None:
            return ()
        return (
            tuple(dict.fromkeys(part.each(self._iri, 1)))
            if isinstance(part.value, list)
            else (self._iri(part),)
        )

    def _iri(self, part: _JsonPart) -> Term:
        prefix, colon, local = part.text().partition(":")
        declared = colon and prefix in self._prefixes and not local.startswith("//")
        return iri(part.address(self._prefixes[prefix] + local if declared else None))
