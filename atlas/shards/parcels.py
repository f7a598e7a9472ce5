"""Cutting a write into what each holder needs, in messages of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from atlas.limits import MB
from atlas.rdf.columns import Terms, locate
from atlas.storage.entries import Batch, mentioned_ids, shards_of

PARCEL_ENTRIES = 200_000
PARCEL_TEXT_BYTES = 16 * MB


def text_bytes(terms: Terms) -> int:
    return int(terms.texts.estimated_size())


def touched(batch: Batch, shard_bits: int) -> list[int]:
    """The shards of the entries or, in a batch that has only terms, of those."""
    return (Batch(batch.entries) if batch.entries else batch).shards(shard_bits)


def parcels(batch: Batch, shards: Sequence[int], spared: Sequence[int], shard_bits: int) -> list[Batch]:
    """The part of the batch in these shards, for a holder that has the terms of the `spared` ones.

    Each entry is in one parcel with the text of its other terms.
    """
    if spared:
        needed = np.ones(1 << shard_bits, np.bool_)
        needed[list(spared)] = False
        batch = Batch(batch.entries, batch.terms.filter(needed[shards_of(batch.terms.ids, shard_bits)]))
    if not batch.entries:
        return list(_cut_terms(batch.select(shards, shard_bits).terms))
    part = Batch(batch.entries).select(shards, shard_bits)
    if len(part) == len(batch) <= PARCEL_ENTRIES and text_bytes(batch.terms) <= PARCEL_TEXT_BYTES:
        return [batch]
    return list(_cut_entries(part, batch.terms))


def _cut_terms(terms: Terms) -> Iterator[Batch]:
    if len(terms) < 2 or (len(terms) <= PARCEL_ENTRIES and text_bytes(terms) <= PARCEL_TEXT_BYTES):
        yield Batch({}, terms)
        return
    half = len(terms) // 2
    yield from _cut_terms(Terms(terms.ids[:half], terms.texts[:half]))
    yield from _cut_terms(Terms(terms.ids[half:], terms.texts[half:]))


def _cut_entries(part: Batch, terms: Terms) -> Iterator[Batch]:
    if len(part) <= PARCEL_ENTRIES:
        if len(terms):
            terms = terms.filter(locate(terms.ids, mentioned_ids(list(part.entries.values())))[1])
        if len(part) < 2 or text_bytes(terms) <= PARCEL_TEXT_BYTES:
            yield Batch({index: np.ascontiguousarray(rows) for index, rows in part.entries.items()}, terms)
            return
    if len(part.entries) > 1:
        smaller = [{index: rows} for index, rows in part.entries.items()]
    else:
        ((index, rows),) = part.entries.items()
        pieces = max(2, -(-len(part) // PARCEL_ENTRIES))
        smaller = [{index: piece} for piece in np.array_split(rows, pieces, axis=1)]
    for entries in smaller:
        yield from _cut_entries(Batch(entries), terms)
