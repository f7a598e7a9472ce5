"""Blank node labels that belong to one document, and come out the same each time it is read."""

from __future__ import annotations

import re
import sqlite3
from hashlib import blake2b

from atlas.rdf.reading.options import ReadOptions
from atlas.rdf.terms import Term

# The parsers give `[]` and its like a random 128-bit label.
_GENERATED = re.compile(r"_:[0-9a-f]{20,32}")
NUMBERS_IN_MEMORY = 500_000


class BlankNodes:
    def __init__(self, options: ReadOptions) -> None:
        self._keep = options.keep_labels
        self._key = blake2b(options.scope.encode(errors="replace"), digest_size=32).digest()
        self._numbers: dict[Term, int] = {}
        self._overflow: sqlite3.Connection | None = None

    def labelled(self, term: Term) -> Term:
        """The stored name of a node whose label is written in the document."""
        if self._keep:
            return term
        return "_:b" + blake2b(term.encode(), key=self._key, digest_size=12).hexdigest()

    def parsed(self, term: Term) -> Term:
        """The same for a label that may be random. Those go by their order of first appearance."""
        if self._keep or not _GENERATED.fullmatch(term):
            return self.labelled(term)
        return self.labelled(str(self._number(term)))

    def _number(self, term: Term) -> int:
        if term in self._numbers or len(self._numbers) < NUMBERS_IN_MEMORY:
            return self._numbers.setdefault(term, len(self._numbers))
        if self._overflow is None:
            self._overflow = sqlite3.connect("")  # a temporary file
            self._overflow.execute("CREATE TABLE nodes (label TEXT UNIQUE)")
        self._overflow.execute("INSERT OR IGNORE INTO nodes VALUES (?)", (term,))
        (row,) = self._overflow.execute("SELECT rowid FROM nodes WHERE label = ?", (term,)).fetchone()
        return NUMBERS_IN_MEMORY + int(row)

    def close(self) -> None:
        if self._overflow is not None:
            self._overflow.close()
