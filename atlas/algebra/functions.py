"""The functions that a `Call` may name, and how many arguments each takes."""

from __future__ import annotations

from typing import NamedTuple

from atlas.rdf.terms import iri
from atlas.rdf.xsd.values import KINDS


class Arity(NamedTuple):
    least: int
    most: int | None

    def allows(self, count: int) -> bool:
        return self.least <= count and (self.most is None or count <= self.most)

    def __str__(self) -> str:
        if self.most is None:
            return f"{self.least} or more arguments"
        if self.most != self.least:
            return f"{self.least} or {self.most} arguments"
        return "1 argument" if self.least == 1 else f"{self.least} arguments"


def _taking(least: int, most: int | None, names: str) -> dict[str, Arity]:
    return dict.fromkeys(names.split(), Arity(least, most))


# SPARQL's built-ins, written as a keyword and a list of arguments.
BUILT_INS = {
    **_taking(0, 0, "RAND NOW UUID STRUUID"),
    **_taking(0, 1, "BNODE"),
    **_taking(0, None, "CONCAT COALESCE"),
    **_taking(1, 1, "BOUND STR LANG DATATYPE IRI URI ISIRI ISURI ISBLANK ISLITERAL ISNUMERIC"),
    **_taking(1, 1, "ABS CEIL FLOOR ROUND STRLEN UCASE LCASE ENCODE_FOR_URI"),
    **_taking(1, 1, "YEAR MONTH DAY HOURS MINUTES SECONDS TIMEZONE TZ MD5 SHA1 SHA256 SHA384 SHA512"),
    **_taking(2, 2, "LANGMATCHES CONTAINS STRSTARTS STRENDS STRBEFORE STRAFTER STRLANG STRDT SAMETERM"),
    **_taking(2, 3, "SUBSTR REGEX"),
    **_taking(1, 1, "LANGDIR HASLANG HASLANGDIR ISTRIPLE SUBJECT PREDICATE OBJECT"),
    **_taking(3, 3, "IF STRLANGDIR TRIPLE"),
    **_taking(3, 4, "REPLACE"),
}

# `IN` and `NOT IN` take the tested value first, then the list.
OPERATORS = {
    **_taking(0, None, "&& ||"),
    **_taking(1, 1, "!"),
    **_taking(1, 2, "+ -"),
    **_taking(2, 2, "* / = != < <= > >= LIKE DIFFERS"),
    **dict.fromkeys(("IN", "NOT IN"), Arity(1, None)),
}

CASTS = {iri(datatype): Arity(1, 1) for datatype in KINDS}

# A call to anything else is an error in each solution, as SPARQL says, and not in the query.
ARITIES = BUILT_INS | OPERATORS | CASTS

# These give a new result for each solution.
VOLATILE = frozenset({"RAND", "UUID", "STRUUID", "BNODE"})

# These depend on the request, so only the asking node can evaluate them.
ASKER_ONLY = VOLATILE | {"NOW", "IRI", "URI"}
