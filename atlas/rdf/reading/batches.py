"""A file to batches of statements, each given as soon as it has been read."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Self

import numpy as np

from atlas.errors import BadDocument, BadInput
from atlas.rdf.columns import DEFAULT_GRAPH, Quads, Terms
from atlas.rdf.formats import HTML, JSON_LD, N_QUADS, N_TRIPLES, RDF_XML, TRIG, Format
from atlas.rdf.reading import checking, sniffing
from atlas.rdf.reading.archives import is_archive, members, naming
from atlas.rdf.reading.blanks import BlankNodes
from atlas.rdf.reading.decoding import as_utf8
from atlas.rdf.reading.document import OpenDocument
from atlas.rdf.reading.jsonld import read_json_ld
from atlas.rdf.reading.lines import LineReader, TurtleAhead
from atlas.rdf.reading.nesting import within_depth
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.other_data import HEAD_SIZE, other_file
from atlas.rdf.reading.pages import read_page
from atlas.rdf.reading.rdfxml import read_rdf_xml
from atlas.rdf.reading.recovery import RecoveringReader
from atlas.rdf.reading.report import ReadReport
from atlas.rdf.reading.tabulating import gathered, read_ahead, tabulate
from atlas.rdf.reading.turtle import read_turtle
from atlas.rdf.reading.unpacking import peek
from atlas.rdf.terms import iri, term_id


class Batches:
    """The statements of a file, or of a body in memory, in batches that are never empty.

    Each `next` blocks, and may come from any thread, one at a time. It raises at a fault, so a caller
    must be able to take back the batches that it has had. `report` is complete once they have run out.
    """

    def __init__(self, source: Path | bytes, options: ReadOptions) -> None:
        self.report = ReadReport()
        self._batches = _batched(_pieces(OpenDocument(source, options, self.report)), options, self.report)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Quads:
        return next(self._batches)

    def close(self) -> None:
        """Give up a reading before its end. It blocks briefly, and must not overlap a `next`."""
        self._batches.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _batched(pieces: Generator[Quads], options: ReadOptions, report: ReadReport) -> Generator[Quads]:
    waiting: list[Quads] = []
    statements = size = total_size = 0
    with closing(pieces):
        for piece in filter(len, pieces):
            piece_size = int(piece.terms.texts.str.len_bytes().sum())
            total_size += piece_size
            if total_size > options.limits.max_upload_size:  # prefixes and entities unpack too
                raise options.too_large()
            waiting.append(piece)
            report.statements += len(piece)
            statements, size = statements + len(piece), size + piece_size
            options.growing(statements, size)
            if statements >= options.batch_statements or size >= options.batch_bytes:
                options.progress(report.share_read)
                yield _batch(waiting, options.graph)
                statements = size = 0
    if waiting:
        yield _batch(waiting, options.graph)


def _batch(waiting: list[Quads], graph: str | None) -> Quads:
    """Join the waiting statements into one batch, and empty the list."""
    s, p, o, g = (np.concatenate([getattr(piece, name) for piece in waiting]) for name in "spog")
    terms = [piece.terms for piece in waiting]
    waiting.clear()
    if graph is not None and (default := g == DEFAULT_GRAPH).any():
        g[default] = term_id(iri(graph))
        terms.append(Terms.of([iri(graph)]))
    return Quads(s, p, o, g, Terms.merge(terms))


def _pieces(file: OpenDocument) -> Generator[Quads]:
    for name, address in (("base", file.options.base), ("graph", file.options.graph)):
        try:
            if address is not None:
                checking.check_iri(address)
        except checking.BadTerm as error:
            raise BadInput(f"the {name} {error}") from None
    head, blocks = peek(file.blocks(), HEAD_SIZE)
    if not is_archive(head):
        yield from _read(file, blocks)
        return
    with closing(members(file, head)) as documents:
        for document in documents:
            with naming(document.member):
                yield from _read(document, document.blocks())


def _read(document: OpenDocument, blocks: Iterator[bytes]) -> Iterator[Quads]:
    head, blocks = peek(blocks, HEAD_SIZE)
    _refuse_other_files(head)
    text_head, text = peek(as_utf8(blocks, document.options.encoding), HEAD_SIZE)
    if not text_head.startswith(head[:64]):
        _refuse_other_files(text_head)
    format, line = sniffing.choose_format(document, text_head), 1
    if format not in (JSON_LD, RDF_XML, HTML):
        text = within_depth(text)
    with closing(BlankNodes(document.options)) as blanks:
        try:
            if format in (N_TRIPLES, N_QUADS):
                try:
                    yield from LineReader(document, format, blanks.labelled).read(text)
                    return
                except TurtleAhead as rest:
                    if document.options.format:
                        document.warn("this is Turtle or TriG, whatever its name says, and was read as such")
                    format, line = TRIG, rest.line
                    text = rest.blocks if line == 1 else blanks.noting_labels(rest.blocks)
            with closing(read_ahead(gathered(_parsed(document, format, text, line)))) as chunks:
                for chunk in chunks:
                    yield tabulate(chunk, blanks.parsed)
        except BadDocument as error:
            if error.line and not document.options.guessed:
                error.detail += sniffing.advice(document.options.format, text_head, error)
            raise


def _refuse_other_files(head: bytes) -> None:
    if what := other_file(head):
        raise BadDocument(f"this is not a document that Atlas reads, but {what}")


def _parsed(document: OpenDocument, format: Format, text: Iterator[bytes], line: int) -> Iterator[bytes]:
    if format is JSON_LD:
        return read_json_ld(document, text)
    if format is RDF_XML:
        return read_rdf_xml(document, text)
    if format is HTML:
        return read_page(document, text)
    if document.options.lenient:
        return RecoveringReader(document, format, text, line).read()
    return read_turtle(document, format, text, line)
