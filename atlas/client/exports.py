"""Saving graphs as RDF, in the format and the compression that a file's name asks for."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO

from atlas.client import calls
from atlas.client.failover import Broken
from atlas.client.files import replacing
from atlas.client.request import HttpRequest, read_json
from atlas.client.results import Result
from atlas.errors import BadInput
from atlas.rdf import formats

DEFAULT_GRAPH = "default"
MERGED = "the format has no named graphs, so all were saved as one: .trig, .nq and .jsonld keep them apart"

# The module that writes each compression.
_COMPRESSORS = {"gz": "gzip", "bz2": "bz2", "xz": "lzma", "zst": "zstandard", "zstd": "zstandard"}


class Export:
    """One export's requests and its file. `graph` is an IRI, or "default", or None for all graphs."""

    def __init__(
        self, file: str | os.PathLike[str], graph: str | None, at: calls.At, format: str | None
    ) -> None:
        self._file = file
        suffixes = Path(file).name.lower().split(".")[1:]
        self._compressor = _COMPRESSORS.get(suffixes[-1]) if suffixes else None
        extension = "".join((suffixes[:-1] if self._compressor else suffixes)[-1:])
        named = next((each for each in formats.GRAPH_FORMATS if extension in each.extensions), None)
        if not (chosen := formats.by_name(format, formats.GRAPH_FORMATS) if format else named):
            known = ", ".join(f".{each.extensions[0]}" for each in formats.GRAPH_FORMATS)
            raise BadInput(
                f"{Path(file).name!r} does not say which format to write: end it with one of {known}"
            )
        self._holds_anything = chosen not in (formats.JSON_LD, formats.N3, formats.RDF_XML)
        # The question whether named graphs will be merged. It goes first, so that it cannot fail a saved
        # file.
        self.merging: HttpRequest[Result] | None = None
        if graph is None and chosen not in formats.DATASET_FORMATS:
            self.merging = calls.query("ASK { GRAPH ?g { ?s ?p ?o } }", at=at)
        which = {"default": True} if graph == DEFAULT_GRAPH else {"graph": graph}
        self.request = HttpRequest(
            "GET", "/store", read_json, {**which, "at": at}, {"Accept": chosen.media_type}
        )

    @contextmanager
    def saving(self) -> Iterator[IO[bytes]]:
        """The file to write the RDF to. It takes its name only when the block ends without an error."""
        with replacing(self._file, private=False) as saved, self._explaining():
            if self._compressor is None:
                yield saved
            else:
                keep_open = {"closefd": False} if self._compressor == "zstandard" else {}
                with import_module(self._compressor).open(saved, "wb", **keep_open) as packed:
                    yield packed

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Once a node has begun to answer, it can refuse a statement only by breaking off."""
        try:
            yield
        except Broken as error:
            if not self._holds_anything:
                error.detail += ". The format may be unable to hold one of the statements; N-Quads holds all"
            raise


def warn_of_merging() -> None:
    warnings.warn(MERGED, stacklevel=3)
