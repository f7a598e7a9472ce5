"""Parsed statements to columns of ids. Each distinct term is checked and hashed once."""

from __future__ import annotations

from array import array
from collections.abc import Callable

import numpy as np
import polars as pl
import pyoxigraph as ox

from atlas.limits import MB
from atlas.rdf.columns import DEFAULT_GRAPH, Quads, Terms
from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.terms import Term, term_id

PIECE_STATEMENTS = 100_000
PIECE_BYTES = 16 * MB


class BadTerm(Exception):
    def __init__(self, reason: str, value: str) -> None:
        super().__init__(reason)
        self.value = value


class TermTooLong(Exception):
    pass


class Builder:
    def __init__(self, options: ReadOptions, rename: Callable[[Term], Term]) -> None:
        self._max_term_size = options.limits.max_term_size
        self._rename = rename
        self._reset()

    def _reset(self) -> None:
        self._rows = array("Q")
        self._known: dict[object, int] = {ox.DefaultGraph(): DEFAULT_GRAPH}
        self._ids = array("Q")
        self._texts: list[Term] = []
        self._size = 0

    @property
    def full(self) -> bool:
        return len(self._rows) >= 4 * PIECE_STATEMENTS or self._size >= PIECE_BYTES

    def add(self, quad: ox.Quad) -> None:
        known = self._known
        terms = quad.subject, quad.predicate, quad.object, quad.graph_name
        ids = list(map(known.get, terms))
        if None in ids:
            # All are checked before any is kept, so that a skipped statement leaves no term behind.
            new = [(term, self._text(term)) for term, id in zip(terms, ids, strict=True) if id is None]
            for term, text in new:
                known[term] = id = term_id(text)
                self._ids.append(id)
                self._texts.append(text)
                self._size += len(text)
            ids = list(map(known.get, terms))
        self._rows.extend(ids)  # type: ignore[arg-type]

    def take(self) -> Quads:
        """The statements added since the last call."""
        s, p, o, g = np.array(self._rows, np.uint64).reshape(-1, 4).T
        terms = Terms.sorted(np.array(self._ids, np.uint64), pl.Series(self._texts, dtype=pl.String))
        self._reset()
        return Quads(s, p, o, g, terms)

    def _text(self, term: object) -> Term:
        if isinstance(term, ox.BlankNode):
            return self._rename(str(term))
        text = str(term)
        if 4 * len(text) > self._max_term_size and len(text.encode()) > self._max_term_size:
            raise TermTooLong
        if isinstance(term, ox.NamedNode):
            check_iri(term.value)
        elif not isinstance(term, ox.Literal):
            raise BadTerm("triple terms belong to RDF 1.2, and Atlas stores RDF 1.1", text)
        elif term.language is not None:
            return _tagged(term, term.language)
        elif text[-1] == ">":
            check_iri(term.datatype.value)
        return text


def check_iri(address: str) -> None:
    try:
        ox.NamedNode(address)
    except ValueError as error:
        raise BadTerm(f"<{address}> is not a valid IRI: {error}", address) from None


def _tagged(term: ox.Literal, language: str) -> Term:
    if term.direction is not None:
        raise BadTerm("base directions belong to RDF 1.2, and Atlas stores RDF 1.1", term.value)
    try:
        return str(ox.Literal(term.value, language=language))
    except ValueError as error:
        raise BadTerm(f"{language!r} is not a valid language tag: {error}", language) from None
