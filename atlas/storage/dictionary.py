"""Term texts by id. Each segment and memory table has the texts that its own entries mention."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import polars as pl

from atlas.errors import Damaged
from atlas.rdf.columns import FEW_TERMS, LAST_RESERVED, NO_IDS, NO_TERMS, Ids, Terms, as_ids, distinct, locate
from atlas.rdf.terms import Term
from atlas.storage.memtable import Memtable
from atlas.storage.segment import Segment
from atlas.storage.state import Part

# Sorted ids, and their texts.
_Found: TypeAlias = tuple[Ids, list[Term]]

_FEW_IDS = 48
_MAX_STEP_IDS, _STEP_BYTES = 65_536, 2 << 20


class Dictionary:
    """Looks texts up in every part of a store.

    A damaged text counts as missing, and its segment notes the damage.
    """

    __slots__ = ("_in_memory", "_segments")

    def __init__(self, segments: Sequence[Segment], in_memory: Sequence[Part]) -> None:
        self._segments = segments
        self._in_memory = in_memory

    def texts(self, ids: Iterable[int]) -> dict[int, Term]:
        """The texts that are here, in the order of the `ids`."""
        wanted = list(ids)
        if len(wanted) < _FEW_IDS:
            return {identifier: text for identifier in wanted if (text := self._text(identifier)) is not None}
        found: dict[int, Term] = {}
        for some, texts in self._find(distinct(as_ids(wanted))):
            found.update(zip(some.tolist(), texts, strict=True))
        return {identifier: found[identifier] for identifier in wanted if identifier in found}

    def get(self, ids: Ids) -> Terms:
        """The texts that are here among the sorted, distinct `ids`."""
        return _as_terms([_as_found(self.texts(ids.tolist()))] if len(ids) < _FEW_IDS else self._find(ids))

    def limited(self, ids: Ids, max_bytes: int | None) -> Terms | None:
        """As `get`, but None if the texts are longer than `max_bytes`. It raises Damaged for a lost text.

        It is for reading whole shards or graphs, and so does not push other blocks out of the cache.
        """
        found: list[_Found] = []
        errors: list[Damaged] = []
        size, start, step = 0, 0, _FEW_IDS
        # The steps grow only while the texts are short, so that little is read beyond the limit.
        while start < len(ids):
            new = self._find(ids[start : start + step], errors, cached=False)
            added = sum([len("".join(texts).encode()) for _, texts in new])
            found, size, start = found + new, size + added, start + step
            if max_bytes is not None and size > max_bytes:
                return None
            step = min(4 * step, _MAX_STEP_IDS) if added < _STEP_BYTES else step
        terms = _as_terms(found)
        if errors and len(terms) < np.count_nonzero(ids > LAST_RESERVED):
            raise errors[0]
        return terms

    def _text(self, identifier: int) -> Term | None:
        for part in self._in_memory:
            assert isinstance(part.container, Memtable)
            if (found := part.container.texts.get(identifier)) and found[0] < part.count:
                return found[1]
        for segment in self._segments:
            try:
                if (text := segment.text(identifier)) is not None:
                    return text
            except Damaged:
                continue
        return None

    def _find(self, ids: Ids, errors: list[Damaged] | None = None, *, cached: bool = True) -> list[_Found]:
        """The ids that are here, each once, with their texts. `errors` gathers the damage that is met."""
        found: list[_Found] = []
        for segment in self._segments:
            if not len(ids):
                return found
            try:
                which, positions = segment.find(ids)
                found.append((ids.take(which), segment.texts_at(positions, cached=cached)))
            except Damaged:
                if errors is not None:
                    errors.append(segment.error())
                found.append(_as_found(_salvaged(segment, ids)))
                which = ids.searchsorted(found[-1][0])
            ids = np.delete(ids, which) if len(which) < len(ids) else NO_IDS
        texts: dict[int, Term] = {}
        for part in self._in_memory:
            assert isinstance(part.container, Memtable)
            known, likely = part.container.texts, ids
            if len(ids) > 2 * len(known):
                likely = as_ids(list(known))
                likely = likely[locate(likely, ids)[1]]
            for identifier in likely.tolist():
                if (there := known.get(identifier)) and there[0] < part.count:
                    texts[identifier] = there[1]
        return [*found, _as_found(texts)] if texts else found


def _salvaged(segment: Segment, ids: Ids) -> dict[int, Term]:
    texts = {}
    for identifier in ids.tolist() if segment.readable else ():
        with suppress(Damaged):
            if (text := segment.text(identifier)) is not None:
                texts[identifier] = text
    return texts


def _as_found(texts: dict[int, Term]) -> _Found:
    ids = sorted(texts)
    return as_ids(ids), [texts[identifier] for identifier in ids]


def _as_terms(found: list[_Found]) -> Terms:
    found = [each for each in found if each[1]]
    if not found:
        return NO_TERMS
    ids, texts = found[0]
    if len(found) > 1:
        ids, texts = np.concatenate([ids for ids, _ in found]), [text for _, some in found for text in some]
        order = ids.argsort(kind="stable")
        ids, texts = ids.take(order), list(map(texts.__getitem__, order.tolist()))
    return Terms(ids, texts if len(texts) <= FEW_TERMS else pl.Series(texts, dtype=pl.String))
