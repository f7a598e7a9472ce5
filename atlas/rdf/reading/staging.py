"""A whole document, checked and waiting in batches."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Self

import numpy as np
import polars as pl

from atlas.rdf.columns import Quads, Terms
from atlas.rdf.reading.batches import Batches
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.reading.report import ReadReport
from atlas.rdf.reading.unpacking import needing_room


class StagedDocument:
    """The last batch stays in memory, so a document of one batch is never spooled."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        self.report = report
        self._options = options
        self._last: Quads | None = None
        self._spool: IO[bytes] | None = None
        self._spooled_batches = 0

    @property
    def statements(self) -> int:
        return self.report.statements

    def batches(self) -> Iterator[Quads]:
        if self._spool is not None:
            self._spool.seek(0)
            for _ in range(self._spooled_batches):
                yield _load(self._spool)
        if self._last is not None:
            yield self._last

    def close(self) -> None:
        self._last = None
        if self._spool is not None:
            self._spool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add(self, batch: Quads) -> None:
        if self._last is not None:
            with needing_room():
                self._spool = self._spool or tempfile.TemporaryFile(dir=self._options.spool)  # noqa: SIM115
                _save(self._last, self._spool)
            self._spooled_batches += 1
        self._last = batch


def stage(source: Path | bytes, options: ReadOptions) -> StagedDocument:
    """Read and check all of a file, or of a body in memory. This blocks."""
    with Batches(source, options) as batches:
        document = StagedDocument(options, batches.report)
        try:
            for batch in batches:
                document.add(batch)
        except BaseException:
            document.close()
            raise
    return document


def _save(quads: Quads, file: IO[bytes]) -> None:
    texts = io.BytesIO()
    quads.terms.texts.to_frame().write_ipc(texts, compat_level=pl.CompatLevel.oldest())
    for column in (quads.s, quads.p, quads.o, quads.g, quads.terms.ids, texts.getbuffer()):
        np.save(file, np.asarray(column))


def _load(file: IO[bytes]) -> Quads:
    s, p, o, g, ids, texts = (np.load(file) for _ in range(6))
    return Quads(s, p, o, g, Terms(ids, pl.read_ipc(texts.tobytes()).to_series()))
