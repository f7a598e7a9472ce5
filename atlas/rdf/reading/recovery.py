"""Lenient Turtle, TriG and N3: every statement is stored as it was meant, or skipped and reported.

The parser's own recovery hands out the first half of a faulty statement, and may begin again in the
middle of one. So the text is cut into runs of whole statements, and each run gets a new parser, with the
prefixes, base and graph that hold there. Runs double in length while they are good. After a fault they
begin again at one statement, which finds the faulty one.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass

import pyoxigraph as ox

from atlas.errors import BadDocument
from atlas.rdf.formats import N3, TRIG, Format
from atlas.rdf.reading import checking
from atlas.rdf.reading.checking import BadTerm, TermTooLong, beyond_parser, checked_line, reason
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.report import fault
from atlas.rdf.reading.statements import (
    SPACE,
    StatementText,
    is_well_delimited,
    line_breaks,
    space_before,
)
from atlas.rdf.reading.turtle import NOT_RDF, SYNTAXES, LineFeed

_GRAPH_OPENING = re.compile(
    rb"%b(?:(?i:graph)(?![\w:.-])%b)?(<[^<>]*+>|[^\s<{#:]*+:(?:[^\s{#\\]|\\.)*+|\[\s*+\]|)%b\{"
    % ((SPACE,) * 3)
)
# A directive, or the wreck of one: it gives the prefix that is declared, or says that the base is.
_DIRECTIVE = re.compile(
    rb"(?:^|\.\s)[ \t]*+(?:(?:@(?!base\b)\w*|prefix)\s++([^\s:<]*+)(?=:|(?<=\w)\s*<)|(@base\b|base\s*<))",
    re.I | re.M,
)
_WITHIN_A_STATEMENT = re.compile(rb"[^\s<\[{#]|[ \t]*+[;,.]")


@dataclass(frozen=True, slots=True)
class _Run:
    text: bytes  # a document of its own, with one line put before it
    length: int  # in the source
    graph: bytes | None  # the label of the graph that is open after it; empty for the default graph


class RecoveringReader:
    """Reads one document a run of statements at a time, and goes on after each faulty one."""

    def __init__(self, document: OpenDocument, format: Format, blocks: Iterator[bytes], line: int) -> None:
        self._document = document
        self._options = document.options
        self._format = format
        self._source = StatementText(blocks, line)
        self._base: str | None = document.options.base
        self._prefixes: dict[str, str] = {}
        self._graph: bytes | None = None
        self._has_graphs = format is TRIG and document.options.format is TRIG
        self._may_be_in_graph = False  # a `}` that closes nothing could mean that a `{` was lost

    def read(self) -> Iterator[bytes]:
        """The sound statements, as checked N-Quads."""
        statements = 1
        while (run := self._run(statements)).length:
            self._options.check()
            if (chunk := self._converted(run.text)) is not None:
                yield chunk
                self._pass(run)
                statements = min(2 * statements, checking.RUN_SIZE)
            elif statements > 1:
                statements = 1
            elif (error := self._syntax_error(run)) is not None:
                self._skip_statement(error, run.length)
            else:
                yield from self._without_bad_terms(run.text)
                self._pass(run)
        if self._graph is not None:
            raise self._unbalanced("a graph is never closed with }", 0)

    def _pass(self, run: _Run) -> None:
        self._source.take(run.length)
        self._graph = run.graph

    def _run(self, statements: int) -> _Run:
        source, graph = self._source, self._graph
        parts, copied, end, whole = [self._preamble()], 0, 0, True
        for _ in range(statements):
            start, (end, mark) = end, source.stretch(end)
            if mark == b"{":
                opening = _GRAPH_OPENING.fullmatch(source[start:end]) if self._opens_graph(end) else None
                graph, whole = opening[1] if opening else b"", opening is not None
                self._may_be_in_graph |= whole
                if opening and graph.startswith(b"["):  # its later runs must name the same graph
                    graph = b"_:a" + secrets.token_hex(15).encode()
                    parts += source[copied : start + opening.start(1)], graph
                    copied = start + opening.end(1)
            elif mark == b"}":
                graph = None
            elif not mark and graph is not None:
                whole = space_before(source[start:end]) == end - start
            if end == start or end >= checking.RUN_SIZE or not whole:
                break
        parts += source[copied:end], b"\n}" if graph is not None and whole else b""
        return _Run(b"".join(parts), end, graph)

    def _opens_graph(self, offset: int) -> bool:
        """Whether a `{` opens a graph.

        In what may be plain Turtle, a first one that nothing closes is a typing error.
        """
        if self._format is TRIG and not self._has_graphs:
            brace = self._source.next_brace(offset)
            self._has_graphs = brace is None or brace.mark != b""
        return self._has_graphs

    def _preamble(self) -> bytes:
        prefixes = "".join([f"@prefix {name}: <{address}> . " for name, address in self._prefixes.items()])
        return prefixes.encode() + (b"\n" if self._graph is None else self._graph + b" {\n")

    def _converted(self, text: bytes) -> bytes | None:
        """The statements of a faultless text, whose directives then take effect."""
        parser = ox.parse(text, SYNTAXES[self._format], base_iri=self._base)
        chunk = checking.convert(parser, self._options, graphs=self._format is TRIG)
        if chunk is not None:
            self._prefixes, self._base = parser.prefixes, parser.base_iri
        return chunk

    def _syntax_error(self, run: _Run) -> BadDocument | None:
        """The fault of one statement, unless its only faults are bad terms."""
        written = self._source[: run.length]
        error = self._first_error(run.text, checking_terms=True)
        if (
            error is None
            or not is_well_delimited(written)
            or _DIRECTIVE.match(written[space_before(written) :])
        ):
            return error
        return self._first_error(run.text, checking_terms=False)

    def _first_error(self, text: bytes, *, checking_terms: bool) -> BadDocument | None:
        before = self._source.line - 2
        feed = LineFeed(iter([text]), before + 1)
        try:
            for _ in feed.quads(self._format, self._base, lenient=not checking_terms):
                pass
        except SyntaxError as error:
            return fault(reason(error), before + error.lineno if error.lineno else feed.line, error.offset)
        except MemoryError:
            raise beyond_parser(self._options, feed.line) from None
        return None

    def _without_bad_terms(self, text: bytes) -> Iterator[bytes]:
        feed = LineFeed(iter([text]), self._source.line - 1)
        for quad in feed.quads(self._format, self._base, lenient=True):
            try:
                yield checked_line(quad, self._options)
            except BadTerm as error:
                self._document.skip(fault(str(error), feed.line))
            except TermTooLong:
                raise self._options.term_too_long(feed.line) from None

    def _skip_statement(self, error: BadDocument, length: int) -> None:
        source = self._source
        if end := self._missing_full_stop(error, length):
            error = fault("the statement does not end with a full stop", None)
        else:
            end = self._end_of_faulty_statement()
            self._forget_directives(source[:end])
        text = source[:end]
        first = source.line + line_breaks(text[: space_before(text)])
        last = max(first, source.line + line_breaks(text.rstrip()))
        lines = f"; lines {first} to {last} are skipped" if last > first else ""
        line = min(max(error.line or last, first), last)
        self._document.skip(BadDocument(error.detail + lines, line=line))
        self._may_be_in_graph |= self._format is TRIG
        source.take(end)

    def _missing_full_stop(self, error: BadDocument, length: int) -> int | None:
        """Where the statement ends, if it is whole and the parser stumbled on the start of the next line."""
        lines = self._source[:length].splitlines(keepends=True)
        place = (error.line or 0) - self._source.line
        if not 0 < place < len(lines) or error.column != len(lines[place]) - len(lines[place].lstrip()) + 1:
            return None
        head = b"".join(lines[:place])
        closing = b" ." if self._graph is None else b" . }"
        return len(head) if self._converted(self._preamble() + head + closing) is not None else None

    def _end_of_faulty_statement(self) -> int:
        source, end = self._source, 0
        while True:
            self._options.check()
            end, mark = source.stretch(end, faulty=True)
            if mark in (b"{", b"}"):
                if self._format is N3:
                    raise BadDocument(NOT_RDF, line=source.line + line_breaks(source[:end]))
                end, finished = self._past_opening(end) if mark == b"{" else (end, self._closes(end))
                if finished:
                    return end
            elif not mark:
                if source.stretch(end).end == end:
                    self._graph = None  # the file was cut short here
                return end
            elif re.search(b"[\"']", source[:end]) and (quotes := source.stray_long_quotes(end)):
                end = quotes  # a long string has lost its opening, and what it holds is no statement
            else:
                return end

    def _past_opening(self, offset: int) -> tuple[int, bool]:
        """After a faulty `{`: where to go on, and whether the faulty text ends there."""
        source = self._source
        if self._graph is not None and _GRAPH_OPENING.fullmatch(source[:offset]):
            raise self._unbalanced("a graph begins before the last one is closed with }", offset)
        inside = source.next_brace(offset)
        self._may_be_in_graph |= inside is None
        if not inside or inside.mark != b"}":
            return offset, False
        if self._graph is not None and line_breaks(source[offset : inside.end]):
            return offset, False
        # Nothing tells the name of this graph, so all of it is skipped.
        return inside.end, self._graph is None and not source.follows(_WITHIN_A_STATEMENT, inside.end)

    def _closes(self, offset: int) -> bool:
        """Whether the `}` before `offset` ends the faulty text."""
        blank = space_before(self._source[:offset]) == offset - 1
        if not blank and self._source.follows(_WITHIN_A_STATEMENT, offset):
            return False
        if self._graph is None and self._may_be_in_graph:
            raise self._unbalanced("this } closes no graph", offset)
        finished, self._graph = blank or self._graph is not None, None
        return finished

    def _unbalanced(self, what: str, offset: int) -> BadDocument:
        line = self._source.line + line_breaks(self._source[:offset])
        return fault(f"{what}, so there is no telling which graph the statements before it are in", line)

    def _forget_directives(self, text: bytes) -> None:
        """Drop the prefix or base that a faulty directive was to replace, or later IRIs would be wrong."""
        for prefix, base in _DIRECTIVE.findall(text):
            if base:
                self._base = None
            else:
                self._prefixes.pop(prefix.decode(), None)
