"""The keys that a statement is stored under.

A key here is the leading 64 bits of a 160-bit Kademlia key, and a shard is its leading bits.
"""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.rdf.arrays import mix, sorting_order
from atlas.rdf.columns import Ids, Terms, locate
from atlas.rdf.terms import is_typed
from atlas.shards.locality import Locality
from atlas.shards.settings import NetworkSettings
from atlas.storage.blocks import reordered
from atlas.storage.entries import KEY, Batch, Claims, Entries, Index, O, P, S, shards_of
from atlas.storage.schema import LAYOUTS

# A few predicates carry most statements, so each predicate's key is split four ways by the
# subject's leading bits. Unsplit, the busiest of 16 nodes holds 1.9 times the mean of LUBM(1).
_SPLIT_BITS = 0b11 << 62

# The paper hashes the concatenated texts. Mixing their SHA-1 ids spreads as well, and lets a node
# route a whole column without knowing any text.
COMBINED = {
    Index.SUBJECT_PREDICATE: (S, P),
    Index.SUBJECT_OBJECT: (S, O),
    Index.PREDICATE_OBJECT: (P, O),
    Index.STATEMENT: (S, P, O),
}


def predicate_keys(predicate: int) -> list[int]:
    """The keys of a predicate's four parts, in the order of their subjects."""
    return [predicate ^ (part << 62) for part in range(4)]


def predicate_key(predicates: Ids, subjects: Ids) -> Ids:
    return predicates ^ (subjects & np.uint64(_SPLIT_BITS))


class KeyScheme:
    def __init__(self, settings: NetworkSettings) -> None:
        self.settings = settings
        self.shard_bits = settings.shard_bits
        self.shard_count = settings.shard_count
        self.locality = Locality(settings.numeric_domain)

    def shard(self, key: int) -> int:
        return key >> (64 - self.shard_bits)

    def shards(self, keys: Ids) -> NDArray[np.intp]:
        return shards_of(keys, self.shard_bits)

    def network_key(self, shard: int) -> bytes:
        """The Kademlia key whose nearest nodes should hold the shard."""
        return (shard << (160 - self.shard_bits)).to_bytes(20)

    def object_keys(self, objects: Ids, terms: Terms) -> tuple[NDArray[np.uint8], Ids]:
        """The index and key of each object. One that is not in `terms` is taken to have no order."""
        indexes, keys = np.full(len(objects), Index.OBJECT, np.uint8), objects.copy()
        for index, places, hashed in self.locality.place(terms.texts):
            which, found = locate(objects, terms.ids[places])
            indexes[found], keys[found] = index, hashed[which[found]]
        return indexes, keys

    def object_key(self, identifier: int, term: str) -> tuple[Index, int]:
        if is_typed(term):
            for index, _, keys in self.locality.place(pl.Series([term])):
                return index, int(keys[0])
        return Index.OBJECT, identifier

    def index(self, claims: Claims) -> Batch:
        """The claims under all their keys, in new arrays. They are sorted once here, for every holder."""
        rows = LAYOUTS[Index.SUBJECT].sort(claims.entries)
        if np.may_share_memory(rows, claims.entries):
            rows = rows.copy()
        entries = {Index.SUBJECT: rows}
        entries[Index.PREDICATE] = _under(Index.PREDICATE, predicate_key(rows[P], rows[S]), rows)
        indexes, keys = self.object_keys(rows[O], claims.terms)
        for index in (Index.OBJECT, Index.NUMBER, Index.TIME):
            chosen = indexes == index
            if chosen.all():
                entries[index] = _under(index, keys, rows)
            elif chosen.any():
                entries[index] = _under(index, keys[chosen], rows.compress(chosen, axis=1))
        if self.settings.keys == 7:
            for index, fields in COMBINED.items():
                entries[index] = _under(index, mix(*(rows[field] for field in fields)), rows)
        return Batch(entries, claims.terms)


def _under(index: Index, keys: Ids, rows: Entries) -> Entries:
    """Rows that are in the order of their subjects, under `keys` and in the order of `index`."""
    place = LAYOUTS[index].place
    # The sort is stable, so the fields from the subject on need none.
    order = sorting_order([keys, *(rows[field] for field in place[1 : place.index(S)])])
    entries = reordered(rows, order)
    keys.take(order, out=entries[KEY], mode="clip")
    return entries
