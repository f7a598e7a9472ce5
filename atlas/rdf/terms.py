"""Terms as canonical text, and their ids.

A term is a plain `str`: its N-Triples form, with the language tag in lower case and `xsd:string`
left off. Lexical forms are kept, so `"007"^^xsd:integer` and `"7"^^xsd:integer` are two terms.
A base direction follows the language tag, as in `"a"@ar--rtl`, and a triple term is `<<( s p o )>>`.
Stored data depends on this spelling, escapes included, because ids are hashes of it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from hashlib import sha1
from typing import NamedTuple, TypeAlias

Term: TypeAlias = str
Statement: TypeAlias = tuple[Term, Term, Term]

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
RDFS = "http://www.w3.org/2000/01/rdf-schema#"
XSD = "http://www.w3.org/2001/XMLSchema#"
ITS = "http://www.w3.org/2005/11/its"  # in XML, the namespace of base directions
XSD_STRING = XSD + "string"
RDF_LANG_STRING = RDF + "langString"
RDF_DIR_LANG_STRING = RDF + "dirLangString"
RDF_TYPE: Term = f"<{RDF}type>"

DEFAULT_BASE = "atlas://local/"
TRIPLE_OPENING = "<<( "
DIRECTIONS = ("--ltr", "--rtl")
# Whatever reads a triple term recurses into it, and the parsers do so on the machine's own stack.
MAX_TRIPLE_DEPTH = 64

_SHORT_ESCAPES = {"b": "\b", "t": "\t", "n": "\n", "f": "\f", "r": "\r", '"': '"', "\\": "\\"}
_ESCAPES = {code: f"\\u{code:04X}" for code in (*range(0x20), 0x7F, 0xFFFE, 0xFFFF)} | {
    ord(character): "\\" + letter for letter, character in _SHORT_ESCAPES.items()
}
_NEEDS_ESCAPE = re.compile(f"[{re.escape(''.join(map(chr, _ESCAPES)))}]").search
_ESCAPE = re.compile(r"\\(?:u([0-9A-F]{4})|(.))")


class Literal(NamedTuple):
    lexical: str
    datatype: str
    language: str | None  # with its base direction, if it has one


def iri(address: str) -> Term:
    return f"<{address}>"


def blank(label: str) -> Term:
    return f"_:{label}"


def literal(lexical: str, datatype: str | None = None, language: str | None = None) -> Term:
    quoted = f'"{lexical.translate(_ESCAPES) if _NEEDS_ESCAPE(lexical) else lexical}"'
    if language:
        return f"{quoted}@{language.lower()}"
    if datatype is None or datatype == XSD_STRING:
        return quoted
    return f"{quoted}^^<{datatype}>"


def triple(subject: Term, predicate: Term, object_: Term) -> Term:
    return f"<<( {subject} {predicate} {object_} )>>"


def as_lines(statements: Iterable[Sequence[object]]) -> str:
    """The statements in N-Triples."""
    return "".join([f"{s} {p} {o} .\n" for s, p, o in statements])


def is_iri(term: Term) -> bool:
    return term[0] == "<" and term[1] != "<"


def is_triple(term: Term) -> bool:
    return term.startswith(TRIPLE_OPENING)


def is_resource(term: Term) -> bool:
    """Whether it can be the subject of a statement."""
    return term[0] == "_" or is_iri(term)


def is_too_deep(term: Term) -> bool:
    return term.endswith(" )>>" * (MAX_TRIPLE_DEPTH + 1))


def is_blank(term: Term) -> bool:
    return term[0] == "_"


def is_literal(term: Term) -> bool:
    return term[0] == '"'


def unescape(text: str) -> str:
    """Undo the escapes of canonical text."""
    if "\\" not in text:
        return text
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)) if found[1] else _SHORT_ESCAPES[found[2]], text)


def is_typed(term: Term) -> bool:
    """Whether it is a literal that names its datatype."""
    return term[0] == '"' and term[-1] == ">"


def split_literal(term: Term) -> Literal:
    end = term.rindex('"')
    lexical, suffix = unescape(term[1:end]), term[end + 1 :]
    if not suffix:
        return Literal(lexical, XSD_STRING, None)
    if suffix[0] == "@":
        return Literal(lexical, tagged_datatype(suffix), suffix[1:])
    return Literal(lexical, suffix[3:-1], None)


def tagged_datatype(language: str) -> str:
    return RDF_DIR_LANG_STRING if language.endswith(DIRECTIONS) else RDF_LANG_STRING


def split_language(language: str) -> tuple[str, str]:
    """A language tag, and the base direction that follows it or ""."""
    tag, _, direction = language.partition("--")
    return tag, direction


def split_triple(term: Term) -> tuple[Term, Term, Term]:
    subject, predicate, object_ = term[4:-4].split(" ", 2)
    return subject, predicate, object_


def map_blanks(term: Term, change: Callable[[Term], Term]) -> Term:
    """The term with `change` applied to it if it is a blank node, or to those inside a triple term."""
    if is_triple(term) and "_:" in term:
        return triple(*[map_blanks(part, change) for part in split_triple(term)])
    return change(term) if term[0] == "_" else term


def term_id(term: Term) -> int:
    """The first 64 bits of the term's SHA-1 key."""
    return int.from_bytes(sha1(term.encode(), usedforsecurity=False).digest()[:8])
