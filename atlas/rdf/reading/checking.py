"""A parser's statements to checked N-Quads: one statement a line, single spaces, and only storable terms.

`convert` does it in bulk, and can say only that something is wrong. `checked_line` takes one statement,
and says what is wrong with it.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from hashlib import blake2b

import polars as pl
import pyoxigraph as ox

from atlas.errors import LimitExceeded
from atlas.limits import MB, format_size
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.terms import RDF_DIR_LANG_STRING, RDF_LANG_STRING, Term, triple

CHUNK_SIZE = 16 * MB
RUN_SIZE = 4 * MB  # of source text that is converted at once
PARSER_BUFFER = 16 * MB

# A parser that does not check takes `htt,p://a` for a relative IRI, and makes a valid one of it.
FALSE_SCHEME = re.compile(r"(?![A-Za-z][A-Za-z0-9+.-]*:)[^/?#:<>]*:")

_NEEDING_A_TAG = (RDF_LANG_STRING, RDF_DIR_LANG_STRING)
# Some parsers accept a literal that lacks its language tag.
_UNSTORABLE_SIGN = "angString> "
_PLACE = re.compile(r"^Parser error (?:at|between) line [^:]*: ")
_NOT_IN_LABELS = re.compile(r'[\x00-\x20"<>]')


class BadTerm(Exception):
    def __init__(self, reason: str, value: str) -> None:
        super().__init__(reason)
        self.value = value


class TermTooLong(Exception):
    pass


def next_chunk(parser: Iterator[ox.Quad], size: int, *, graphs: bool = True) -> bytes:
    """The parser's next statements, up to a little over `size` bytes."""
    output = io.BytesIO()

    def until_full() -> Iterator[ox.Quad]:
        written = output.tell
        for quad in parser:
            yield quad
            if written() >= size:
                return

    ox.serialize(until_full(), output, ox.RdfFormat.N_QUADS if graphs else ox.RdfFormat.N_TRIPLES)
    return output.getvalue()


def convert(parser: Iterator[ox.Quad], options: ReadOptions, *, graphs: bool = True) -> bytes | None:
    """All the statements of a parser that checks its terms. None if one is faulty, or they are too many."""
    most = 4 * CHUNK_SIZE
    try:
        chunk = next_chunk(parser, most, graphs=graphs)
    except (SyntaxError, MemoryError, ValueError, OSError):  # the last two: a graph where there may be none
        return None
    return chunk if len(chunk) < most and is_storable(chunk, options) else None


def is_storable(chunk: bytes, options: ReadOptions) -> bool:
    """Whether Atlas can store all of these valid N-Quads."""
    longest = options.limits.max_term_size
    if not _has_unstorable_sign(chunk) and not _has_line_over(chunk, longest):
        return True
    try:
        for line in chunk.split(b"\n"):
            if len(line) > longest or _has_unstorable_sign(line):
                checked_line(next(ox.parse(line, ox.RdfFormat.N_QUADS, lenient=True)), options)
    except (BadTerm, TermTooLong, SyntaxError, MemoryError):
        return False
    return True


def _has_unstorable_sign(text: bytes) -> bool:
    return _UNSTORABLE_SIGN.encode() in text if len(text) < MB else contains(text, _UNSTORABLE_SIGN)


def contains(text: bytes, pattern: str) -> bool:
    """Whether the text has the pattern.

    Polars searches several times as fast as Python, and lets other threads run.
    """
    return bool(pl.Series([text]).cast(pl.String).str.contains(pattern).item())


def _has_line_over(chunk: bytes, length: int) -> bool:
    start = 0
    while len(chunk) - start > length:
        if not (start := chunk.rfind(b"\n", start, start + length + 1) + 1):
            return True
    return False


def checked_line(quad: ox.Quad, options: ReadOptions) -> bytes:
    terms: list[object] = [quad.subject, quad.predicate, quad.object]
    if not isinstance(graph := quad.graph_name, ox.DefaultGraph):
        terms.append(graph)
    return f"{' '.join([_checked(term, options.limits.max_term_size) for term in terms])} .\n".encode()


def term_text(term: object) -> Term:
    """The canonical text of one of pyoxigraph's terms."""
    if isinstance(term, ox.Triple):
        return triple(*map(term_text, term))
    return str(term)


def _checked(term: object, longest: int) -> Term:
    text = str(term)
    if isinstance(term, ox.BlankNode):
        # JSON-LD allows any text as a label.
        return f"_:x{blake2b(text.encode()).hexdigest()}" if _NOT_IN_LABELS.search(text) else text
    if 4 * len(text) > longest and len(text.encode()) > longest:
        raise TermTooLong
    if isinstance(term, ox.NamedNode):
        check_iri(term.value)
    elif isinstance(term, ox.Triple):
        return triple(*[_checked(part, longest) for part in term])
    elif not isinstance(term, ox.Literal):
        raise BadTerm(f"{text[:200]} is not an RDF term", text)
    elif term.language is not None:
        return _tagged(term, term.language)
    elif text[-1] == ">":
        check_iri(datatype := term.datatype.value)
        if datatype in _NEEDING_A_TAG:
            raise BadTerm(f"a literal of the type <{datatype}> must have a language tag", term.value)
    return text


def check_iri(address: str) -> None:
    try:
        ox.NamedNode(address)
    except ValueError as error:
        raise BadTerm(f"<{address}> is not a valid IRI: {error}", address) from None


def _tagged(term: ox.Literal, language: str) -> Term:
    try:
        return str(ox.Literal(term.value, language=language, direction=term.direction))
    except ValueError as error:
        raise BadTerm(f"{language!r} is not a valid language tag: {error}", language) from None


def reason(error: SyntaxError) -> str:
    return _PLACE.sub("", error.msg)


def beyond_parser(options: ReadOptions, line: int | None) -> LimitExceeded:
    """The error to raise in place of the parser's MemoryError."""
    if options.limits.max_term_size <= PARSER_BUFFER:
        return options.term_too_long(line)
    return LimitExceeded(
        f"a term is longer than the {format_size(PARSER_BUFFER)} that the parser holds", line=line
    )


def resolved(reference: str, base: str) -> str:
    """An IRI reference against a base of any scheme, which `urljoin` does not manage."""
    escaped = "".join(f"\\U{ord(each):08X}" if each in "<>\\" else each for each in reference)
    parser = ox.parse(f"<a:s> <a:p> <{escaped}> .".encode(), ox.RdfFormat.TURTLE, base_iri=base, lenient=True)
    return str(next(parser).object)[1:-1]
