"""N-Triples and N-Quads, by column.

Lines are cut at their first two spaces, and each distinct part is matched once against patterns
that admit only valid terms in canonical spelling. Any other line goes to the real parser, which
alone decides what is an error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
import pyoxigraph as ox

from atlas.limits import KB, MB
from atlas.rdf.columns import DEFAULT_GRAPH, Ids, Mask, Quads, Terms, term_ids
from atlas.rdf.formats import N_QUADS, Format
from atlas.rdf.reading.blanks import BlankNodes
from atlas.rdf.reading.builder import BadTerm, Builder, TermTooLong
from atlas.rdf.reading.decoding import count
from atlas.rdf.reading.options import Faults, ReadOptions, fault
from atlas.rdf.reading.parsing import beyond_parser, reason
from atlas.rdf.terms import RDF, XSD_STRING

CHUNK_SIZE = 16 * MB
CHUNK_LINES = 250_000
MIN_COLUMNAR_SIZE = 64 * KB  # below this, the fixed cost of Polars calls outweighs their speed
_ESCAPE_GROWTH = 10  # \U00000041 spells one byte

_CHARACTER = r"(?:[A-Za-z0-9._~!$&'()*+,;=:@\u00A0-\uD7FF-]|%[0-9A-Fa-f]{2})"
_REST = rf"(?:{_CHARACTER}|[/?])*"
_IRI = (
    rf"<[A-Za-z][A-Za-z0-9+.-]*:(?://[A-Za-z0-9._-]*(?::[0-9]+)?(?:[/?]{_REST})?|{_CHARACTER}{_REST})"
    rf"(?:#{_REST})?>"
)
_NODE = rf"(?:{_IRI}|_:[A-Za-z0-9_][A-Za-z0-9_-]*)"
_STRING = r'"(?:[^"\\\x00-\x1F\x7F\uFFFE\uFFFF]|\\[btnfr"\\])*"'
_OBJECT = rf"(?:{_NODE}|{_STRING}(?:@[a-z]{{2,3}}(?:-[A-Za-z]{{2}})?|\^\^{_IRI})?)"
# These are never written after a literal in canonical text.
_IMPLICIT_TYPES = [f"^^<{datatype}>" for datatype in (RDF + "langString", RDF + "dirLangString")]


class LineReader:
    def __init__(self, format: Format, options: ReadOptions, blanks: BlankNodes, faults: Faults) -> None:
        self._quads = format is N_QUADS
        self._syntax = ox.RdfFormat.N_QUADS if self._quads else ox.RdfFormat.N_TRIPLES
        self._options = options
        self._blanks = blanks
        self._faults = faults

    def read(self, blocks: Iterator[bytes]) -> Iterator[Quads]:
        self._line = 1
        for chunk in self._chunks(blocks):
            if len(chunk) < MIN_COLUMNAR_SIZE:
                lines = chunk.decode().removesuffix("\n").split("\n")
                yield self._parse(enumerate(lines, self._line))
                self._line += len(lines)
                continue
            column = pl.read_lines(chunk).to_series()
            quads, plain = self._split(column)
            yield quads
            if not plain.all():
                odd = np.flatnonzero(~plain & (column != "").to_numpy())
                yield self._parse(zip((odd + self._line).tolist(), column.gather(odd).to_list(), strict=True))
            self._line += len(column)

    def _chunks(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Whole lines, each ended by a line feed alone."""
        longest = max(CHUNK_SIZE, _ESCAPE_GROWTH * self._options.limits.max_term_size)
        waiting: list[bytes] = []
        size = breaks = unended = 0
        for block in blocks:
            size += len(block)
            breaks += count(block, b"\n") or count(block, b"\r")
            # A carriage return at the very end may be half of a line break.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            unended = len(block) - end if end else unended + len(block)
            if unended > longest:
                raise self._options.term_too_long(self._line + breaks)
            if end and (size >= CHUNK_SIZE or breaks >= CHUNK_LINES):
                yield _joined([*waiting, block[:end]])
                waiting, size, breaks = [block[end:]], unended, 0
            else:
                waiting.append(block)
        yield _joined(waiting)

    def _split(self, lines: pl.Series) -> tuple[Quads, Mask]:
        """The statements on plain lines, and which lines those are."""
        parts = lines.str.splitn(" ", 3).struct.unnest()
        coded = parts.select(
            pl.col(name).fill_null("").cast(pl.Categorical(pl.Categories.random())) for name in parts.columns
        )
        (subjects, s), (predicates, p), (endings, ending) = map(_dictionary, coded)
        plain = (
            self._matches(subjects, _NODE)[s]
            & self._matches(predicates, _IRI)[p]
            & self._matches(endings, rf"{_OBJECT}(?: {_NODE})? \." if self._quads else rf"{_OBJECT} \.")[
                ending
            ]
        )
        s, p, ending = s[plain], p[plain], ending[plain]
        objects, graphs = self._objects_and_graphs(endings)
        found = [self._ids(*each) for each in ((subjects, s), (predicates, p), (objects, ending))]
        found.append(self._ids(graphs, ending))
        (s, p, o, g), terms = zip(*found, strict=True)
        return Quads(s, p, o, g, Terms.merge(terms)), plain

    def _matches(self, parts: pl.Series, pattern: str) -> Mask:
        short = parts.str.len_bytes() <= self._options.limits.max_term_size
        plain = parts.str.contains(f"^{pattern}$") & short & ~parts.str.contains_any(_IMPLICIT_TYPES)
        return plain.fill_null(False).to_numpy()

    def _objects_and_graphs(self, endings: pl.Series) -> tuple[pl.Series, pl.Series]:
        objects = endings.str.strip_suffix(" .")
        if self._quads:
            graphs = objects.str.extract(r' ([<_][^ "]*)$')
            objects = objects.str.strip_suffix(graphs.fill_null("")).str.strip_suffix(" ")
        else:
            graphs = objects.clear(len(objects))
        objects = objects.str.strip_suffix(f"^^<{XSD_STRING}>")
        capitals = objects.str.contains(r'"@[a-z]+-[A-Za-z]{2}$')
        if capitals.any():
            lowered = objects.str.head(-2) + objects.str.tail(2).str.to_lowercase()
            objects = lowered.zip_with(capitals, objects)
        return objects, graphs

    def _ids(self, texts: pl.Series, codes: np.ndarray) -> tuple[Ids, Terms]:
        """The id of `texts[code]` for each code, and the terms used. Null is the default graph."""
        used = np.zeros(len(texts), np.bool_)
        used[codes] = True
        used &= texts.is_not_null().to_numpy()
        texts = texts.filter(used)
        blank = texts.str.starts_with("_").arg_true()
        if len(blank):
            texts = texts.scatter(blank, list(map(self._blanks.labelled, texts.gather(blank).to_list())))
        ids = np.full(len(used), DEFAULT_GRAPH, np.uint64)
        ids[used] = term_ids(texts)
        return ids[codes], Terms.sorted(ids[used], texts)

    def _parse(self, lines: Iterable[tuple[int, str]]) -> Quads:
        """One line at a time, so that a fault never takes its neighbour with it."""
        builder = Builder(self._options, self._blanks.labelled)
        for number, line in lines:
            try:
                # Files that were joined end to end keep their byte order marks.
                for quad in list(ox.parse(line.removeprefix("\ufeff"), self._syntax)):
                    builder.add(quad)
            except SyntaxError as error:
                self._faults.add(fault(reason(error), number, error.offset))
            except BadTerm as error:
                self._faults.add(fault(str(error), number))
            except TermTooLong:
                raise self._options.term_too_long(number) from None
            except MemoryError:
                raise beyond_parser(self._options, number) from None
        return builder.take()


def _dictionary(column: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """The distinct texts of a categorical column, and each row's place among them."""
    codes = column.to_physical().to_numpy()
    examples = np.zeros(codes.max() + 1, np.uint32)
    examples[codes] = np.arange(len(codes))
    return column.gather(examples).cast(pl.String), codes


def _joined(parts: list[bytes]) -> bytes:
    chunk = b"".join(parts)
    return chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
