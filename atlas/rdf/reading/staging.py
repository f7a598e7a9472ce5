"""A whole document, checked and waiting in batches."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import IO, Self

import numpy as np
import polars as pl

from atlas.errors import BadDocument, BadInput, DiskFull
from atlas.rdf.columns import DEFAULT_GRAPH, Quads, Terms
from atlas.rdf.formats import JSON_LD, N_QUADS, N_TRIPLES, TRIG, Format
from atlas.rdf.reading.blanks import BlankNodes
from atlas.rdf.reading.builder import BadTerm, check_iri
from atlas.rdf.reading.decoding import as_utf8
from atlas.rdf.reading.jsonld import read_json_ld
from atlas.rdf.reading.lines import LineReader
from atlas.rdf.reading.options import Faults, ReadOptions, Skipped
from atlas.rdf.reading.parsing import read_parsed
from atlas.rdf.reading.sniffing import HEAD_SIZE, candidates
from atlas.rdf.reading.unpacking import peek, unpacked
from atlas.rdf.terms import iri, term_id


class StagedDocument:
    """The last batch stays in memory, so a document of one batch is never spooled."""

    def __init__(self, options: ReadOptions, faults: Faults) -> None:
        self.statements = 0
        self._options = options
        self._faults = faults
        self._pieces: list[Quads] = []
        self._waiting_statements = self._waiting_bytes = self._text_bytes = 0
        self._spool: IO[bytes] | None = None
        self._spooled_batches = 0

    @property
    def skipped(self) -> list[Skipped]:
        """The first faults that a lenient reading passed over."""
        return self._faults.skipped

    @property
    def skipped_count(self) -> int:
        return self._faults.count

    def batches(self) -> Iterator[Quads]:
        if self._spool is not None:
            self._spool.seek(0)
            for _ in range(self._spooled_batches):
                yield _load(self._spool)
        if self._pieces:
            yield self._batch()

    def close(self) -> None:
        self._pieces = []
        if self._spool is not None:
            self._spool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add(self, piece: Quads) -> None:
        if not len(piece):
            return
        options, size = self._options, int(piece.terms.texts.str.len_bytes().sum())
        self._text_bytes += size
        if self._text_bytes > options.limits.max_upload_size:  # prefixes and entities unpack too
            raise options.too_large()
        if self._pieces and (
            self._waiting_statements + len(piece) > options.batch_statements
            or self._waiting_bytes + size > options.batch_bytes
        ):
            self._spool_batch()
        self._pieces.append(piece if options.graph is None else _into_graph(piece, options.graph))
        self._waiting_statements += len(piece)
        self._waiting_bytes += size
        self.statements += len(piece)

    def _batch(self) -> Quads:
        pieces = self._pieces
        if len(pieces) > 1:
            s, p, o, g = (np.concatenate([getattr(piece, name) for piece in pieces]) for name in "spog")
            self._pieces = [Quads(s, p, o, g, Terms.merge([piece.terms for piece in pieces]))]
        return self._pieces[0]

    def _spool_batch(self) -> None:
        try:
            self._spool = self._spool or tempfile.TemporaryFile(dir=self._options.spool)  # noqa: SIM115
            _save(self._batch(), self._spool)
        except OSError as error:
            raise DiskFull(f"the node has no room to hold the document while checking it: {error}") from None
        self._spooled_batches += 1
        self._pieces = []
        self._waiting_statements = self._waiting_bytes = 0


def stage(source: Path | bytes, options: ReadOptions) -> StagedDocument:
    """Read and check all of a file, or of a body in memory. This blocks."""
    for name, address in (("base", options.base), ("graph", options.graph)):
        try:
            if address is not None:
                check_iri(address)
        except BadTerm as error:
            raise BadInput(f"the {name} {error}") from None
    if options.format:
        return _stage_as(options.format, source, options)
    head, _ = peek(_text(source, options), HEAD_SIZE)
    errors = []
    for format in candidates(head):
        try:
            return _stage_as(format, source, options)
        except BadDocument as error:
            errors.append(error)
    # The format that got furthest is the likeliest.
    likeliest = max(errors, key=lambda error: (error.line or 0, error.column is None))
    if format is TRIG and (likeliest.line, likeliest.column) == (1, 1):
        likeliest.detail += "; the text does not begin like any RDF format"
    raise likeliest


def _text(source: Path | bytes, options: ReadOptions) -> Iterator[bytes]:
    return as_utf8(unpacked(source, options), options.encoding)


def _stage_as(format: Format, source: Path | bytes, options: ReadOptions) -> StagedDocument:
    faults, blocks = Faults(options.lenient), _text(source, options)
    document = StagedDocument(options, faults)
    with closing(BlankNodes(options)) as blanks:
        if format in (N_TRIPLES, N_QUADS):
            pieces = LineReader(format, options, blanks, faults).read(blocks)
        elif format is JSON_LD:
            pieces = read_json_ld(blocks, options, blanks, faults)
        else:
            pieces = read_parsed(blocks, format, options, blanks, faults)
        try:
            for piece in pieces:
                document.add(piece)
        except BaseException:
            document.close()
            raise
    return document


def _into_graph(quads: Quads, graph: str) -> Quads:
    default = quads.g == DEFAULT_GRAPH
    if not default.any():
        return quads
    graphs = np.where(default, np.uint64(term_id(iri(graph))), quads.g)
    return replace(quads, g=graphs, terms=Terms.merge([quads.terms, Terms.of([iri(graph)])]))


def _save(quads: Quads, file: IO[bytes]) -> None:
    texts = io.BytesIO()
    quads.terms.texts.to_frame().write_ipc(texts, compat_level=pl.CompatLevel.oldest())
    for column in (quads.s, quads.p, quads.o, quads.g, quads.terms.ids, texts.getbuffer()):
        np.save(file, np.asarray(column))


def _load(file: IO[bytes]) -> Quads:
    s, p, o, g, ids, texts = (np.load(file) for _ in range(6))
    return Quads(s, p, o, g, Terms(ids, pl.read_ipc(texts.tobytes()).to_series()))
