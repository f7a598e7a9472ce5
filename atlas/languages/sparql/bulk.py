"""Long runs of INSERT DATA and DELETE DATA, read by the TriG parser, which is many times as fast as Lark.

Whatever it cannot read, or cannot be sure is SPARQL too, is left to the grammar and its messages.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import pyoxigraph as ox

from atlas.algebra.query import Template
from atlas.algebra.update import Modify
from atlas.languages.terms import Namespaces
from atlas.limits import KB, checkpoint
from atlas.rdf.terms import is_blank

SHORTEST_IN_BULK = 8 * KB
_BYTES_A_STATEMENT = 300

_SPACE = r"(?:[ \t\r\n]++|#[^\n\r]*+)*+"
_IRI = r'<[^<>"{}|^`\\\x00-\x20]*+>'
_STRING = "|".join(
    rf"{q}{{3}}(?s:{q}{{0,2}}+(?:[^{q}\\]|\\.))*+{q}{{3}}|{q}(?:[^{q}\\\n\r]++|\\.)*+{q}" for q in "\"'"
)
# No braces, no triple terms or reifiers, and brackets only two deep, so that no nesting limit can be passed.
_TOKEN = rf"""[^<"'#\\{{}}()\[\]~\s]++|[ \t\r\n]++|{_IRI}|{_STRING}|#[^\n\r]*+|\\."""
_PIECE = rf"(?:(?!GRAPH\s)(?:{_TOKEN})|[(\[](?:{_TOKEN}|[(\[](?:{_TOKEN})*+[)\]])*+[)\]])"
_DEEPEST = 4

_PROLOGUE = re.compile(rf"(?:{_SPACE}(?:PREFIX\s++[\w.-]*+:|BASE)\s*+{_IRI})*+{_SPACE}", re.IGNORECASE)
_OPENING = re.compile(rf"(INSERT|DELETE)\s++DATA{_SPACE}\{{", re.IGNORECASE)
# A match holds the interpreter's lock, so a long run of statements is matched a part at a time.
_STATEMENTS = re.compile(rf"{_PIECE}{{0,5000}}+", re.IGNORECASE)
_NAMED = re.compile(rf"GRAPH\s++({_IRI}|(?!_)[\w-]*+:[\w-]*+){_SPACE}\{{", re.IGNORECASE)
_NAMED_CLOSING = re.compile(rf"\}}{_SPACE}\.?")
_CLOSING = re.compile(rf"\}}{_SPACE}(?:;{_SPACE}|\Z)")


class _UnsureError(Exception):
    pass


def prologue_of(text: str) -> str | None:
    """The declarations, if an operation on data follows them."""
    prologue = _PROLOGUE.match(text)
    return prologue[0] if prologue and _OPENING.match(text, prologue.end()) else None


def data_operations(text: str, start: int, names: Namespaces, max_nesting: int) -> tuple[Modify, ...] | None:
    """The operations from `start` to the end."""
    if max_nesting < _DEEPEST:
        return None
    operations = []
    earlier_blanks: set[str] = set()
    try:
        for inserts, document in _documents(text, start):
            templates = tuple(_templates(document, names))
            blanks = {term for each in templates for term in (each.subject, each.object) if _is_blank(term)}
            if blanks and not (inserts and blanks.isdisjoint(earlier_blanks)):
                return None
            earlier_blanks.update(map(str, blanks))
            operations.append(Modify(insert=templates) if inserts else Modify(remove=templates))
    except (_UnsureError, SyntaxError, ValueError):
        return None
    return tuple(operations)


def _is_blank(term: object) -> bool:
    return isinstance(term, str) and is_blank(term)


def _documents(text: str, at: int) -> Iterator[tuple[bool, str]]:
    """Whether each operation inserts, and its data as TriG.

    Inside TriG's braces the last dot is optional, as in SPARQL, and there can be no directives.
    """

    def take(pattern: re.Pattern[str]) -> re.Match[str]:
        nonlocal at
        if (found := pattern.match(text, at)) is None:
            raise _UnsureError
        at = found.end()
        return found

    def block() -> str:
        start = at
        while take(_STATEMENTS)[0]:
            checkpoint()
        return f"{{{text[start:at]}\n}}"

    while at < len(text):
        inserts = take(_OPENING)[1].upper() == "INSERT"
        blocks = [block()]
        while not text.startswith("}", at):
            blocks += [take(_NAMED)[1], " ", block()]
            take(_NAMED_CLOSING)
            blocks.append(block())
        take(_CLOSING)
        yield inserts, "".join(blocks)


def _templates(document: str, names: Namespaces) -> Iterator[Template]:
    declarations = "".join(f"PREFIX {prefix}: <{address}>\n" for prefix, address in names.prefixes.items())
    for count, quad in enumerate(ox.parse(declarations + document, ox.RdfFormat.TRIG, base_iri=names.base)):
        if not count % 1_000:
            checkpoint(count * _BYTES_A_STATEMENT, "the statements of the update")
        object_, graph = str(quad.object), quad.graph_name
        name = str(graph) if isinstance(graph, ox.NamedNode) else None
        yield Template(str(quad.subject), str(quad.predicate), object_, name)
