"""N-Triples and N-Quads, by column.

Lines are cut at their first two spaces or tabs, and each distinct part is matched once against
patterns that admit only valid terms in canonical spelling. Any other line goes to the real parser,
which alone decides what is an error.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl
import pyoxigraph as ox

from atlas.limits import KB, MB
from atlas.rdf.columns import Mask, Quads
from atlas.rdf.formats import N_QUADS, Format
from atlas.rdf.reading import tabulating
from atlas.rdf.reading.checking import BadTerm, TermTooLong, beyond_parser, checked_line, convert, reason
from atlas.rdf.reading.decoding import count
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.report import fault
from atlas.rdf.terms import RDF

CHUNK_SIZE = 16 * MB
CHUNK_LINES = 250_000
THREADS = 2  # hashing holds the GIL for a third of the time, so more would gain little
_FEW_LINES = 16
_ESCAPE_GROWTH = 10  # \U00000041 spells one byte
# What follows a line break after the subject of a quad looks like a triple. It loses its full stop.
_LONE_SUBJECT = re.compile(r"\s*[<_]\S*\s*")
_BROKEN_QUAD = re.compile(
    rb"^([ \t]*[<_]\S*[ \t]*\n)((?:[ \t]*<[^\s<>]*>){2}[ \t]*(?:<[^\s<>]*>|_:\S+))[ \t]*\.[ \t]*$",
    re.MULTILINE,
)
_DIRECTIVE = re.compile(rb"\s*(?:@prefix|@base|prefix\s|base\s)", re.IGNORECASE)

_CHARACTER = r"(?:[A-Za-z0-9._~!$&'()*+,;=:@\u00A0-\uD7FF-]|%[0-9A-Fa-f]{2})"
_REST = rf"(?:{_CHARACTER}|[/?])*"
_IRI = (
    rf"<[A-Za-z][A-Za-z0-9+.-]*:(?://[A-Za-z0-9._-]*(?::[0-9]+)?(?:[/?]{_REST})?|{_CHARACTER}{_REST})"
    rf"(?:#{_REST})?>"
)
_NODE = rf"(?:{_IRI}|_:[A-Za-z0-9_][A-Za-z0-9_-]*)"
_STRING = r'"(?:[^"\\\x00-\x1F\x7F\uFFFE\uFFFF]|\\[btnfr"\\])*"'
_OBJECT = rf"(?:{_NODE}|{_STRING}(?:@[A-Za-z]{{2,3}}(?:-[A-Za-z]{{2}})?|\^\^{_IRI})?)"
# These are never written after a literal in canonical text.
_IMPLICIT_TYPES = [f"^^<{datatype}>" for datatype in (RDF + "langString", RDF + "dirLangString")]


class TurtleAhead(Exception):
    """The document is Turtle or TriG. `blocks` is all that was not read yet, and begins at `line`."""

    def __init__(self, blocks: Iterator[bytes], line: int) -> None:
        self.blocks = blocks
        self.line = line


class _Sorted(NamedTuple):
    """A chunk's lines: the statements on the plain ones, and the others with their places."""

    pieces: list[Quads]
    odd: Sequence[str]
    places: Sequence[int]
    length: int


class LineReader:
    """Reads one document of N-Triples or N-Quads, in chunks of whole lines."""

    def __init__(self, document: OpenDocument, format: Format, rename: tabulating.Rename) -> None:
        self._syntax = ox.RdfFormat.N_QUADS if format is N_QUADS else ox.RdfFormat.N_TRIPLES
        self._ending = rf"{_OBJECT}(?:[ \t]+{_NODE})?" if format is N_QUADS else _OBJECT
        self._document = document
        self._options = document.options
        self._rename = rename
        self._line = 1

    def read(self, blocks: Iterator[bytes]) -> Iterator[Quads]:
        """The statements of each chunk.

        Other threads cut up the next ones, and faults are met here, in their order.
        """
        chunks = self._chunks(blocks)
        ahead: deque[tuple[bytes, Callable[[], _Sorted]]] = deque()
        with ThreadPoolExecutor(THREADS, "atlas-lines") as threads:
            while True:
                for chunk in islice(chunks, THREADS + 1 - len(ahead)):
                    work = partial(self._sorted, chunk)
                    ahead.append((chunk, threads.submit(work).result if len(chunk) > MB else work))
                if not ahead:
                    return
                chunk, result = ahead.popleft()
                pieces = self._pieces(chunk, result())
                if pieces is None:
                    raise TurtleAhead(chain([chunk], [each for each, _ in ahead], chunks), self._line)
                yield from pieces

    def _sorted(self, chunk: bytes) -> _Sorted:
        if len(chunk) < tabulating.MIN_COLUMNAR_SIZE:
            odd = chunk.decode().removesuffix("\n").split("\n")
            return _Sorted([], odd, range(len(odd)), len(odd))
        lines = pl.read_lines(chunk).to_series()
        quads, plain = self._split(lines)
        others = np.flatnonzero(~plain & (lines != "").to_numpy())
        return _Sorted([quads], lines.gather(others).to_list(), others.tolist(), len(lines))

    def _pieces(self, chunk: bytes, lines: _Sorted) -> list[Quads] | None:
        """A chunk's statements, or None if it turns out to be Turtle."""
        pieces, odd, places, length = lines
        checked = self._converted(odd)
        if checked is None:
            if self._is_turtle(chunk, odd, places):
                return None
            if self._syntax == ox.RdfFormat.N_QUADS and any(map(_LONE_SUBJECT.fullmatch, odd)):
                spoiled, broken = _BROKEN_QUAD.subn(rb"\1\2", chunk)
                if broken:
                    return self._pieces(spoiled, self._sorted(spoiled))
            checked = self._parsed(odd, places)
        self._line += length
        return [*pieces, tabulating.tabulate(checked, self._rename)] if checked else pieces

    def _chunks(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Whole lines, each ended by a line feed alone."""
        longest = max(CHUNK_SIZE, _ESCAPE_GROWTH * self._options.limits.max_term_size)
        waiting: list[bytes] = []
        size = breaks = unended = earlier_breaks = 0
        for block in blocks:
            size += len(block)
            breaks += count(block, b"\n") or count(block, b"\r")
            # A carriage return at the very end may be half of a line break.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            unended = len(block) - end if end else unended + len(block)
            if unended > longest:
                raise self._options.term_too_long(1 + earlier_breaks + breaks)
            if end and (size >= CHUNK_SIZE or breaks >= CHUNK_LINES):
                yield _joined([*waiting, block[:end]])
                earlier_breaks += breaks
                waiting, size, breaks = [block[end:]], unended, 0
            else:
                waiting.append(block)
        yield _joined(waiting)

    def _split(self, lines: pl.Series) -> tuple[Quads, Mask]:
        """The statements on plain lines, and which lines those are."""
        tabs = lines.gather_every(1 + len(lines) // 50).str.contains(r"^[^ ]*\t").to_numpy().mean() > 0.5
        parts = tabulating.cut(lines, "\t" if tabs else " ")
        plain = np.ones(len(lines), np.bool_)
        patterns = _NODE, _IRI, rf"{self._ending}[ \t]*\.[ \t]*"
        for (texts, codes), pattern in zip(parts, patterns, strict=True):
            plain &= self._matches(texts, pattern)[codes]
        subjects, predicates, endings = ((texts, codes[plain]) for texts, codes in parts)
        return tabulating.from_parts(subjects, predicates, endings, self._rename), plain

    def _matches(self, parts: pl.Series, pattern: str) -> Mask:
        short = parts.str.len_bytes() <= self._options.limits.max_term_size
        plain = parts.str.contains(f"^{pattern}$") & short & ~parts.str.contains_any(_IMPLICIT_TYPES)
        return plain.fill_null(False).to_numpy()

    def _converted(self, lines: Sequence[str]) -> bytes | None:
        # Files that were joined end to end keep their byte order marks.
        text = "\n".join([line.removeprefix("\ufeff") for line in lines])
        return convert(ox.parse(text, self._syntax), self._options)

    def _parsed(self, lines: Sequence[str], places: Sequence[int]) -> bytes:
        """Parse lines among which is a fault.

        They are narrowed down, so that it takes no neighbour with it.
        """
        if len(lines) <= _FEW_LINES:
            return b"".join(map(self._parsed_line, lines, places))
        step, checked = -(-len(lines) // _FEW_LINES), []
        for some in (slice(start, start + step) for start in range(0, len(lines), step)):
            converted = self._converted(lines[some])
            checked.append(self._parsed(lines[some], places[some]) if converted is None else converted)
        return b"".join(checked)

    def _parsed_line(self, line: str, place: int) -> bytes:
        number = self._line + place
        try:
            quads = list(ox.parse(line.removeprefix("\ufeff"), self._syntax))
            return b"".join([checked_line(quad, self._options) for quad in quads])
        except SyntaxError as error:
            self._document.skip(fault(reason(error), number, error.offset))
        except BadTerm as error:
            self._document.skip(fault(str(error), number))
        except TermTooLong:
            raise self._options.term_too_long(number) from None
        except MemoryError:
            raise beyond_parser(self._options, number) from None
        return b""

    def _is_turtle(self, chunk: bytes, odd: Sequence[str], places: Sequence[int]) -> bool:
        """Whether the first faulty line is the beginning of Turtle, in a document that may be Turtle."""
        options = self._options
        if options.format and not options.guessed:
            return False
        first = next(
            (place for line, place in zip(odd, places, strict=True) if self._converted([line]) is None), None
        )
        if first is None:
            return False
        rest = chunk.split(b"\n", first)[-1][: 256 * KB]
        if _DIRECTIVE.match(rest):
            return True
        # A relative IRI may as well be a damaged one, so it counts only where nothing points to N-Triples.
        base = None if options.format or options.lenient else options.base
        try:
            for _ in ox.parse(rest, ox.RdfFormat.TRIG, base_iri=base):
                pass
        except SyntaxError as error:
            if (error.lineno or 1) <= 2:
                return False
        try:
            list(ox.parse(rest.partition(b"\n")[0], self._syntax))
        except SyntaxError:
            return True
        return False  # the line is good N-Triples, with a term that Atlas cannot store


def _joined(parts: list[bytes]) -> bytes:
    chunk = b"".join(parts)
    return chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
