"""Terms and statements in bulk: columns of ids, with each distinct term's text held once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha1
from itertools import compress
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.errors import TermCollision
from atlas.rdf.terms import Term, term_id

Ids: TypeAlias = NDArray[np.uint64]
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.intp]

# Ids up to LAST_RESERVED belong to no term.
UNBOUND = 0
DEFAULT_GRAPH = 0
SYSTEM_GRAPH = 1  # the network's own records; no query that a user writes can name or see it
ANY_GRAPH = 2  # in a removal: every graph that holds the statement
LAST_RESERVED = 15

# Each Polars call on text costs as much as Python does on this many terms.
FEW_TERMS = 100

# Up to so many statements are turned into ids sooner in Python than in Polars.
_FEW_STATEMENTS = 5_000
# From this many ids on, a table indexed by their leading bits beats sorting and searching.
_TABLE_FROM_IDS = 1_000
_MAX_TABLE_BITS = 22

NO_IDS: Ids = np.empty(0, np.uint64)


def as_ids(values: Iterable[int]) -> Ids:
    return np.fromiter(values, np.uint64)


def term_ids(texts: pl.Series) -> Ids:
    """`term_id` of every text. It hashes each row, so give it distinct texts."""
    digests = b"".join([sha1(text).digest() for text in texts.cast(pl.Binary).to_list()])
    return np.ndarray(len(texts), ">u8", digests, strides=20).astype(np.uint64) if digests else NO_IDS


def distinct(ids: Ids) -> Ids:
    """The ids sorted, each once. It is several times as fast as `np.unique`."""
    if len(ids) < 50:
        return np.array(sorted(set(ids.tolist())), ids.dtype)
    if not is_sorted(ids):
        ids = np.sort(ids) if len(ids) < _TABLE_FROM_IDS else _sorted_by_table(ids)
    return ids.compress(run_starts(ids))


def _sorted_by_table(ids: Ids) -> Ids:
    """Sorted, with fewer repeats. Ids are hashes, so most have their leading bits to themselves."""
    bits = min(len(ids).bit_length() + 1, _MAX_TABLE_BITS)
    slots = (ids >> np.uint64(64 - bits)).view(np.int64)
    table = np.zeros(1 << bits, np.uint64)
    table[slots] = ids
    displaced = np.sort(ids.compress(table.take(slots) != ids))
    # The least id may be 0, which looks like an empty slot. A stable sort only merges sorted runs.
    runs = [ids.min(keepdims=True), table.compress(table != 0), displaced]
    return np.sort(np.concatenate(runs), kind="stable")


def factorized(ids: Ids) -> tuple[Ids, Positions]:
    """The distinct ids, sorted, and each one's place among them."""
    each = distinct(ids)
    return each, locate(ids, each)[0]


def id_order(ids: Ids) -> Positions:
    """`argsort`, by way of each id's rank: NumPy has a fast radix sort for 16 bits at a time."""
    if len(ids) < _TABLE_FROM_IDS:
        return ids.argsort()
    each, ranks = factorized(ids)
    if len(each) == len(ids):
        order = np.empty(len(ids), np.intp)
        order[ranks] = np.arange(len(ids))
        return order
    order = ranks.astype(np.uint16).argsort(kind="stable")
    for shift in range(16, len(each).bit_length(), 16):
        order = order.take((ranks.take(order) >> shift).astype(np.uint16).argsort(kind="stable"))
    return order


def is_sorted(ids: Ids) -> bool:
    head = ids[:64]
    return not (head[1:] < head[:-1]).any() and not (ids[1:] < ids[:-1]).any()


def run_starts(*columns: Ids) -> Mask:
    """Which rows differ from the row before."""
    starts = np.ones(len(columns[0]), np.bool_)
    starts[1:] = columns[0][1:] != columns[0][:-1]
    for column in columns[1:]:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def locate(ids: Ids, among: Ids) -> tuple[Positions, Mask]:
    """Whether each id is in the sorted, distinct `among`, and if so where."""
    if not len(among):
        return np.zeros(len(ids), np.intp), np.zeros(len(ids), np.bool_)
    if len(ids) < max(_TABLE_FROM_IDS, len(among) // 12):
        places = np.minimum(among.searchsorted(ids), len(among) - 1)
        return places, among.take(places) == ids
    # Ids are hashes, so their leading bits index a table directly. A slot keeps its largest id, and
    # only the few ids that fall below that are searched for.
    bits = len(among).bit_length() + (1 if len(among) > len(ids) else 3)
    bits = max(bits, len(ids).bit_length() - 2)
    shift = np.uint64(64 - bits)
    table = np.zeros(1 << bits, np.int32)
    table[(among >> shift).view(np.int64)] = np.arange(len(among), dtype=np.int32)
    places = table.take((ids >> shift).view(np.int64)).astype(np.intp)
    there = among.take(places)
    below = ((there > ids) & (places > 0)).nonzero()[0]
    places[below] = among.searchsorted(ids[below])
    there[below] = among.take(places[below])
    return places, there == ids


def take_texts(texts: pl.Series, places: Positions) -> pl.Series:
    """The texts at some places. It avoids the 100 µs that `gather` costs even for a few."""
    if len(texts) + len(places) > 600 or texts.estimated_size() > 20_000:
        return texts.gather(places)
    listed = texts.to_list()
    return pl.Series([listed[place] for place in places.tolist()], dtype=pl.String)


@dataclass(slots=True, weakref_slot=True, eq=False)
class Terms:
    """Texts by id. The ids are sorted and distinct. Nothing in it may be changed.

    A few texts stay a list until their column is asked for, since making one costs more than using them.
    """

    ids: Ids
    _texts: pl.Series | list[Term]

    @property
    def texts(self) -> pl.Series:
        if isinstance(texts := self._texts, list):
            texts = self._texts = pl.Series(texts, dtype=pl.String)
        return texts

    @property
    def size(self) -> int:
        """About how many bytes the texts take."""
        texts = self._texts
        return sum(map(len, texts)) if isinstance(texts, list) else int(texts.estimated_size())

    def as_list(self) -> list[Term]:
        texts = self._texts
        return texts if isinstance(texts, list) else texts.to_list()

    def pairs(self) -> Iterator[tuple[int, Term]]:
        return zip(self.ids.tolist(), self.as_list(), strict=True)

    @classmethod
    def of(cls, texts: pl.Series | Iterable[Term]) -> Terms:
        series = texts if isinstance(texts, pl.Series) else pl.Series(list(texts), dtype=pl.String)
        series = series.drop_nulls().unique()
        return cls.sorted(term_ids(series), series)

    @classmethod
    def sorted(cls, ids: Ids, texts: pl.Series) -> Terms:
        """Make the terms from ids and texts in any order, which may repeat."""
        if len(ids) <= FEW_TERMS:
            return cls.of_pairs(zip(ids.tolist(), texts.to_list(), strict=True))
        order = id_order(ids)
        ids, texts = ids[order], take_texts(texts, order)
        first = run_starts(ids)
        if first.all():
            return cls(ids, texts)
        repeats = np.flatnonzero(~first)
        for place in repeats[(texts.gather(repeats) != texts.gather(repeats - 1)).to_numpy()][:1].tolist():
            raise collision(texts[place - 1], texts[place])
        return cls(ids[first], texts.filter(first))

    @classmethod
    def of_pairs(cls, pairs: Iterable[tuple[int, Term]]) -> Terms:
        """Like `sorted`, but from Python pairs, which is faster for a few."""
        texts: dict[int, Term] = {}
        for identifier, text in pairs:
            if texts.setdefault(identifier, text) != text:
                raise collision(texts[identifier], text)
        ids = sorted(texts)
        return cls(as_ids(ids), [texts[identifier] for identifier in ids])

    @classmethod
    def concat(cls, parts: Sequence[Terms]) -> Terms:
        """Join parts whose ids ascend from each to the next."""
        if len(parts) < 2:
            return parts[0] if parts else NO_TERMS
        return cls(np.concatenate([part.ids for part in parts]), pl.concat([part.texts for part in parts]))

    @classmethod
    def merge(cls, parts: Sequence[Terms]) -> Terms:
        parts = [part for part in parts if len(part)]
        if len(parts) > 1 and sum(map(len, parts)) <= FEW_TERMS:
            return cls.of_pairs(pair for part in parts for pair in part.pairs())
        whole = cls.concat(parts)
        return whole if len(parts) < 2 else cls.sorted(whole.ids, whole.texts)

    def __len__(self) -> int:
        return len(self.ids)

    def filter(self, keep: Mask) -> Terms:
        if keep.all():
            return self
        if isinstance(texts := self._texts, list):
            return Terms(self.ids[keep], list(compress(texts, keep.tolist())))
        return Terms(self.ids[keep], take_texts(texts, keep.nonzero()[0]))

    def starting(self, mark: str) -> Mask:
        """Which texts start with `mark`."""
        if len(self) <= FEW_TERMS:
            return np.array([text.startswith(mark) for text in self.as_list()], np.bool_)
        return self.texts.str.starts_with(mark).to_numpy()

    def longest(self) -> int:
        """The length of the longest text, in bytes."""
        if len(self) <= FEW_TERMS:
            return max([len(text.encode()) for text in self.as_list()], default=0)
        return int(self.texts.str.len_bytes().to_numpy().max())

    def listed(self, ids: Ids) -> list[Term | None]:
        """The text of each id as a list, with None where it is not here."""
        if len(self) > FEW_TERMS + 2 * len(ids):
            return self.lookup(ids).to_list()
        return list(map(dict(self.pairs()).get, ids.tolist()))

    def lookup(self, ids: Ids) -> pl.Series:
        """The text of each id; null where it is not here."""
        if not len(self):
            return pl.repeat(None, len(ids), dtype=pl.String, eager=True)
        if len(ids) == len(self.ids) and (ids == self.ids).all():
            return self.texts
        places, found = locate(ids, self.ids)
        texts = take_texts(self.texts, places)
        return texts if found.all() else texts.scatter(np.flatnonzero(~found), None)


NO_TERMS = Terms(NO_IDS, pl.Series(dtype=pl.String))


def collision(stored: Term, refused: Term) -> TermCollision:
    return TermCollision(f"{refused[:200]} cannot be stored: it has the same 64-bit id as {stored[:200]}")


@dataclass(frozen=True, slots=True)
class Quads:
    """Statements with their graphs. `terms` has the text of every id that is not reserved."""

    s: Ids
    p: Ids
    o: Ids
    g: Ids
    terms: Terms

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, graph: int = DEFAULT_GRAPH) -> Quads:
        """Make quads from text columns s, p, o and perhaps g.

        A missing or null g stands for the reserved id `graph`.
        """
        named = "g" in frame.columns and frame["g"].null_count() < frame.height
        columns = [frame[name] for name in ("spog" if named else "spo")]
        terms = Terms.of(pl.concat([column.unique() for column in columns]))
        known = pl.Series(terms.ids)
        ids = [
            column.replace_strict(terms.texts, known, default=graph, return_dtype=pl.UInt64).to_numpy()
            for column in columns
        ]
        return cls(
            ids[0], ids[1], ids[2], ids[3] if named else np.full(frame.height, graph, np.uint64), terms
        )

    @classmethod
    def of(cls, statements: Iterable[Sequence[Term | None]], graph: int = DEFAULT_GRAPH) -> Quads:
        """Make quads from (s, p, o) or (s, p, o, g) tuples."""
        rows = [(*statement, None)[:4] for statement in statements]
        if len(rows) <= _FEW_STATEMENTS:
            ids = {term: term_id(term) for term in {term for row in rows for term in row} if term is not None}
            flat = [graph if term is None else ids[term] for row in rows for term in row]
            s, p, o, g = np.array(flat, np.uint64).reshape(-1, 4).T.copy()
            return cls(s, p, o, g, Terms.of_pairs((identifier, term) for term, identifier in ids.items()))
        return cls.from_frame(pl.DataFrame(rows, dict.fromkeys("spog", pl.String), orient="row"), graph)

    def __len__(self) -> int:
        return len(self.s)
