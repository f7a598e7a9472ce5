"""A request's parameters, read with a clear error for each that is wrong. Unknown ones are ignored."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from urllib.parse import unquote_plus

from atlas.errors import BadInput, LimitExceeded
from atlas.rdf.terms import Term
from atlas.server.requests.parameters import read_term

_MAX_PARAMETERS = 10_000
_FLAGS = {"": True, "true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_SPACED_ZONE = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$")
_read_escapes = codecs.getdecoder("unicode_escape")


class Options:
    """The parameters of a query string and a form, with a method for reading each type of value."""

    def __init__(self, encoded: str = "") -> None:
        self._values: dict[str, list[str]] = {}
        if encoded:
            self.add(encoded)

    def add(self, encoded: str) -> None:
        """Take in a query string or a form's body."""
        if encoded.count("&") > _MAX_PARAMETERS:
            raise LimitExceeded(f"a request may have {_MAX_PARAMETERS:,} parameters at most")
        for pair in encoded.split("&"):
            name, _, value = pair.partition("=")
            try:
                name, value = _unescaped(name), _unescaped(value)
                value.encode()  # bytes that were not escaped arrive as lone surrogates
            except UnicodeError:
                raise BadInput(f"the parameter {name[:40]!r} is not percent-encoded UTF-8") from None
            self._values.setdefault(name, []).append(value)

    def put(self, name: str, *values: str) -> None:
        """Replace a parameter. With no values it is removed."""
        self._values.pop(name, None)
        if values:
            self._values[name] = list(values)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def are_among(self, names: Collection[str]) -> bool:
        return not self._values.keys() - names

    def items_but(self, left_out: str) -> list[tuple[str, list[str]]]:
        return sorted(item for item in self._values.items() if item[0] != left_out)

    def all(self, name: str) -> list[str]:
        return self._values.get(name, [])

    def text(self, name: str) -> str | None:
        values = self._values.get(name)
        if values is None:
            return None
        if len(values) > 1:
            raise BadInput(f"the parameter {name} is given {len(values)} times, but takes one value")
        return values[0]

    def required(self, name: str) -> str:
        if (value := self.text(name)) is None:
            raise BadInput(f"the parameter {name} is missing")
        return value

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """One of `choices`, the first if none is given."""
        value = self.text(name) or choices[0]
        if value.lower() not in choices:
            raise _wrong(name, value, "one of " + ", ".join(filter(None, choices)))
        return value.lower()

    def flag(self, name: str) -> bool:
        value = self.text(name)
        if value is None:
            return False
        if value.lower() not in _FLAGS:
            raise _wrong(name, value, "true or false")
        return _FLAGS[value.lower()]

    def integer(self, name: str, default: int, low: int = 0, high: int | None = None) -> int:
        if not (value := self.text(name)):
            return default
        number = int(value) if value.isascii() and value.isdigit() and len(value) < 19 else -1
        if number < low or (high is not None and number > high):
            raise _wrong(name, value, f"a whole number from {low}" + ("" if high is None else f" to {high}"))
        return number

    def seconds(self, name: str) -> float:
        """A number of seconds above zero, or infinity if the parameter is not given."""
        if not (value := self.text(name)):
            return math.inf
        try:
            seconds = float(value)
        except ValueError:
            seconds = math.nan
        if not seconds > 0:
            raise _wrong(name, value, "a number of seconds above 0")
        return seconds

    def moment(self, name: str) -> int | datetime | None:
        """A version, or a time in ISO 8601. One with no zone is in UTC."""
        if not (value := self.text(name)):
            return None
        if value.isascii() and value.isdigit():
            return self.integer(name, 0)
        try:
            # A plus sign that was not escaped arrives as a space.
            time = datetime.fromisoformat(_SPACED_ZONE.sub(r"\1+\2", value))
        except ValueError:
            raise _wrong(name, value, "a version, or a time such as 2026-01-31T12:00:00Z") from None
        return time if time.tzinfo else time.replace(tzinfo=UTC)

    def iri(self, name: str) -> Term | None:
        value = self.text(name)
        return as_iri(name, value) if value else None

    def iris(self, name: str) -> tuple[Term, ...]:
        if name not in self._values:
            return ()
        return tuple(dict.fromkeys(as_iri(name, value) for value in self._values[name] if value))

    def bound(self) -> dict[str, Term]:
        """The values of the parameters that are named `$variable`."""
        values = {}
        for name in self._values:
            if name.startswith("$"):
                text = self.required(name)
                if (term := read_term(text)) is None:
                    raise _wrong(name, text, 'one term in N-Triples, such as <http://example.org/> or "text"')
                values[name[1:]] = term
        return values


def _unescaped(text: str) -> str:
    """Percent-decode a value. `unquote_plus` loops in Python, so well-formed escapes go through a codec."""
    if "%" not in text:
        return text.replace("+", " ")
    if "\\" not in text and text.isascii():
        try:
            escaped = text.replace("+", " ").replace("%", "\\x").encode()
            return _read_escapes(escaped)[0].encode("latin-1").decode()
        except UnicodeError:
            pass
    return unquote_plus(text, errors="strict")


def as_iri(name: str, value: str) -> Term:
    """An absolute IRI, which may be in angle brackets already."""
    bare = value[1:-1] if value.startswith("<") and value.endswith(">") else value
    if ">" in bare or (term := read_term(f"<{bare}>")) is None:
        raise _wrong(name, value, "an absolute IRI")
    return term


def _wrong(name: str, value: str, wanted: str) -> BadInput:
    return BadInput(f"the parameter {name} is {value[:200]!r}, but must be {wanted}")
