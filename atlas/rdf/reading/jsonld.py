"""JSON-LD. The parser holds all of a text in memory, so a long array or `@graph` goes to it in runs."""

from __future__ import annotations

import json
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from atlas.errors import LimitExceeded
from atlas.limits import KB, format_size
from atlas.rdf.reading import checking
from atlas.rdf.reading.contexts import MEMORY_PER_BYTE
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.json_text import JsonFile, Span, check_nesting
from atlas.rdf.reading.jsonld_parser import JsonLdParser
from atlas.rdf.reading.unpacking import needing_room, peek

_KEY_OF_AN_ARRAY = re.compile(rb'\s*("(?:[^"\\]|\\.)*+")\s*:\s*(?=\[)')
_MARKER = f"marker://{secrets.token_hex(16)}/"  # an IRI that no document has, and no context alters


def read_json_ld(document: OpenDocument, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The statements of a JSON-LD document, as checked N-Quads."""
    options, parser = document.options, JsonLdParser(document, document.options.base)
    head, blocks = peek(blocks, checking.RUN_SIZE)
    if len(head) >= checking.RUN_SIZE:
        with needing_room(), tempfile.TemporaryFile(dir=options.spool) as spool:
            file = JsonFile(spool, blocks, options)
            yield from _LongDocument(document, file, parser).value(0, file.size, None)
    elif head.strip():
        check_nesting(head, options)
        yield from parser.read(head, lambda line: line)
    parser.finish()


@dataclass(frozen=True, slots=True)
class _Enclosure:
    """What surrounds the values of an array."""

    contexts: tuple[Any, ...] = ()
    graph: bytes | None = None  # in N-Quads


class _LongDocument:
    """Cuts a JSON-LD file into runs of values, and parses each with the contexts that surround it."""

    def __init__(self, document: OpenDocument, file: JsonFile, parser: JsonLdParser) -> None:
        self._document = document
        self._options = document.options
        self._file = file
        self._parser = parser

    def value(self, start: int, end: int, scope: _Enclosure | None) -> Iterator[bytes]:
        """The statements of a long value. It has no scope if it is the whole document."""
        start = self._file.after_space(start, end)
        opening = self._file.read(start, min(end, start + 1))
        if opening == b"[":
            yield from self._array(start, end, scope or _Enclosure())
        elif opening == b"{" and (graph := self._long_graph(start, end, scope or _Enclosure())):
            yield from self._graph_object(Span(start, end), *graph, scope)
        elif opening or scope:
            yield from self._parsed([Span(start, end)], scope)

    def _array(self, start: int, end: int, scope: _Enclosure) -> Iterator[bytes]:
        for run in self._file.runs(start, end, checking.RUN_SIZE):
            self._document.reached(run.start / self._file.size)
            if run.single and self._file.after_space(run.start, run.end) < run.end:
                yield from self.value(run.start, run.end, scope)
            else:
                yield from self._parsed([run], scope)

    def _long_graph(self, start: int, end: int, scope: _Enclosure) -> tuple[Span, tuple[Any, ...]] | None:
        """The long array that is an object's `@graph`, and the contexts that apply within it."""
        for member in list(self._file.runs(start, end, checking.RUN_SIZE)):
            key = member.single and _KEY_OF_AN_ARRAY.match(
                self._file.read(member.start, member.start + 4 * KB)
            )
            if not key:
                continue
            array, contexts = Span(member.start + key.end(), member.end), scope.contexts
            with suppress(ValueError, RecursionError):  # the parser will say what is wrong
                rest = json.loads(self._joined([Span(start, array.start), Span(array.end, end)], b"[]"))
                if "@context" in rest:
                    own = rest["@context"]
                    contexts = (*contexts, *(own if isinstance(own, list) else [own]))
                if json.loads(key[1]) not in self._parser.contexts.graph_keys(
                    [*contexts], self._options.base
                ):
                    continue
            return array, contexts
        return None

    def _graph_object(
        self, whole: Span, array: Span, contexts: tuple[Any, ...], scope: _Enclosure | None
    ) -> Iterator[bytes]:
        """Read an object with one marked statement in place of its graph, to learn the graph's name."""
        marked, inner = f"<{_MARKER}s> <{_MARKER}p> <{_MARKER}o>".encode(), None
        filler = json.dumps([{"@id": f"{_MARKER}s", f"{_MARKER}p": {"@id": f"{_MARKER}o"}}]).encode()
        for chunk in self._parsed(
            [Span(whole.start, array.start), Span(array.end, whole.end)], scope, filler
        ):
            before, found, rest = chunk.partition(marked)
            if found:
                graph, _, rest = rest.partition(b" .\n")
                inner = _Enclosure(contexts, graph.strip() or None)
            yield before + rest
        if inner:  # a lenient reading has skipped a graph whose name is faulty
            yield from self._array(array.start, array.end, inner)

    def _parsed(self, spans: list[Span], scope: _Enclosure | None, filler: bytes = b"") -> Iterator[bytes]:
        """One span, or two with a filler between them."""
        text, file = self._joined(spans, filler), self._file
        first_lines = text.count(b"\n", 0, spans[0].end - spans[0].start) + 1 if filler else 0

        def line_in_file(line: int) -> int:
            if line <= first_lines:
                return file.line_at(spans[0].start) + line - 1
            return file.line_at(spans[-1].start) + line - max(1, first_lines)

        if scope is not None:
            around: dict[str, Any] = {"@context": [*scope.contexts]} if scope.contexts else {}
            if scope.graph:
                around["@id"] = f"{_MARKER}g"
            text = json.dumps(around | {"@graph": []}).encode()[:-2] + text + b"]}"
        for chunk in self._parser.read(text, line_in_file, columns=False):
            yield chunk.replace(f"<{_MARKER}g>".encode(), scope.graph) if scope and scope.graph else chunk

    def _joined(self, spans: list[Span], filler: bytes) -> bytes:
        memory = self._options.limits.max_query_memory
        if sum(span.end - span.start for span in spans) > max(
            memory // MEMORY_PER_BYTE, 3 * checking.RUN_SIZE
        ):
            raise LimitExceeded(
                f"one JSON-LD object is read in memory, and over {format_size(memory // MEMORY_PER_BYTE)} "
                f"is past --max-query-memory, which is {format_size(memory)}; list its parts in a @graph",
                line=self._file.line_at(spans[0].start),
            )
        return filler.join([self._file.read(span.start, span.end) for span in spans])
