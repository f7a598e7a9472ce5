"""Whether two stores gave the same answer, allowing for what the standard leaves open."""

import json
import math
import re
from collections import Counter
from contextlib import suppress

import pyoxigraph as ox

from benchmarks.stores import Server

SAME, CHOICE, DIFFERENT = "same", "another valid choice", "**different**"

_XSD = "http://www.w3.org/2001/XMLSchema#"
_NUMBERS = {_XSD + name for name in ("integer", "int", "long", "decimal", "float", "double")}
_WINDOW = re.compile(r"(?:\s+(?:LIMIT|OFFSET)\s+\d+)+\s*$", re.IGNORECASE)
_ARBITRARY = re.compile(r"\(\s*SAMPLE\s*\([^()]*\)\s*AS\s+\?(\w+)", re.IGNORECASE)
# Sums of `xsd:float` depend on the order of their terms.
_TOLERANCE = 1e-4

# A row's cells other than numbers, and its numbers, each in the order of their variables.
Row = tuple[tuple[tuple[str, ...], ...], tuple[float, ...]]


def rows_of(body: bytes, ignored: frozenset[str] = frozenset()) -> list[Row]:
    """The rows of a JSON result or the statements of N-Triples, sorted. Blank nodes lose their labels."""
    if not body.lstrip().startswith(b"{"):
        statements = set(ox.parse(body, ox.RdfFormat.N_TRIPLES, lenient=True))
        bindings = [dict(zip("spo", map(_as_json, quad.triple), strict=True)) for quad in statements]
    elif "boolean" in (result := json.loads(body)):
        bindings = [{}] * result["boolean"]
    else:
        bindings = result["results"]["bindings"]
    return sorted(_row(binding, ignored) for binding in bindings)


def judge(text: str, ours: bytes, theirs: bytes, peer: Server) -> str:
    """Where a LIMIT cuts through tied rows, ours need only be as many, and all in the peer's uncut answer."""
    ignored = frozenset(_ARBITRARY.findall(text))
    left, right = rows_of(ours, ignored), rows_of(theirs, ignored)
    if len(left) != len(right):
        return DIFFERENT
    if all(map(_alike, left, right)):
        return SAME
    if _WINDOW.search(text):
        uncut = rows_of(peer.query(_WINDOW.sub("", text)), ignored)
        if Counter(map(_rounded, left)) <= Counter(map(_rounded, uncut)):
            return CHOICE
    return DIFFERENT


def _as_json(term: object) -> dict[str, str]:
    if isinstance(term, ox.Literal):
        return {"value": term.value, "datatype": term.datatype.value, "xml:lang": term.language or ""}
    return {"type": "bnode" if isinstance(term, ox.BlankNode) else "uri", "value": term.value}


def _row(binding: dict[str, dict[str, str]], ignored: frozenset[str]) -> Row:
    cells, numbers = [], []
    for name in sorted(binding.keys() - ignored):
        term = binding[name]
        value = "_" if term.get("type") == "bnode" else term["value"]
        if term.get("datatype") in _NUMBERS:
            with suppress(ValueError):
                if not math.isnan(number := float(value)):
                    numbers.append(number)
                    value = ""
        cells.append((name, value, term.get("xml:lang", "").lower()))
    return tuple(cells), tuple(numbers)


def _alike(left: Row, right: Row) -> bool:
    return left[0] == right[0] and all(
        a == b if a.is_integer() and b.is_integer() else math.isclose(a, b, rel_tol=_TOLERANCE)
        for a, b in zip(left[1], right[1], strict=True)
    )


def _rounded(row: Row) -> Row:
    return row[0], tuple(number if number.is_integer() else float(f"{number:.4g}") for number in row[1])
