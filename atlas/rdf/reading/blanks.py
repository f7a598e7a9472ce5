"""Blank node labels that belong to one document, and come out the same each time it is read."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterator
from hashlib import blake2b

import pyoxigraph as ox

from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.terms import Term

# The parsers give `[]` and its like a random 128-bit label.
_GENERATED = re.compile(r"_:[0-9a-f]{20,32}")
NUMBERS_IN_MEMORY = 500_000


class BlankNodes:
    """Gives each blank node of one document the label under which it is stored."""

    def __init__(self, options: ReadOptions) -> None:
        self._keep = options.keep_labels
        self._key = blake2b(options.scope.encode(errors="replace"), digest_size=32).digest()
        self._numbers: dict[Term, int] = {}
        self._written: set[Term] = set()
        self._overflow: sqlite3.Connection | None = None

    def labelled(self, term: Term) -> Term:
        """The stored name of a node whose label is written in the document."""
        if self._keep:
            return term if _is_portable(term) else "_:b" + blake2b(term.encode(), digest_size=12).hexdigest()
        return "_:b" + blake2b(term.encode(), key=self._key, digest_size=12).hexdigest()

    def parsed(self, term: Term) -> Term:
        """The stored name of a node whose label the parser may have made up.

        Those go by their order of appearance.
        """
        if self._keep or not _GENERATED.fullmatch(term) or term in self._written:
            return self.labelled(term)
        return self.labelled(str(self._number(term)))

    def noting_labels(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Passes text on, and makes `parsed` agree with `labelled` on every label that is written in it."""
        tail = b""
        for block in blocks:
            tail = tail[-40:] + block
            self._written.update(_GENERATED.findall(tail.decode(errors="ignore")))
            yield block

    def _number(self, term: Term) -> int:
        if term in self._numbers or len(self._numbers) < NUMBERS_IN_MEMORY:
            return self._numbers.setdefault(term, len(self._numbers))
        if self._overflow is None:
            self._overflow = sqlite3.connect("", check_same_thread=False)  # a temporary file
            self._overflow.execute("CREATE TABLE nodes (label TEXT UNIQUE)")
        self._overflow.execute("INSERT OR IGNORE INTO nodes VALUES (?)", (term,))
        (row,) = self._overflow.execute("SELECT rowid FROM nodes WHERE label = ?", (term,)).fetchone()
        return NUMBERS_IN_MEMORY + int(row)

    def close(self) -> None:
        if self._overflow is not None:
            self._overflow.close()


def _is_portable(term: Term) -> bool:
    """Whether N-Triples can spell the label. JSON-LD and RDF/XML allow others."""
    try:
        ox.BlankNode(term[2:])
    except ValueError:
        return False
    return ":" not in term[2:]
