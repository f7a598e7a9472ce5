"""The keys that a statement is stored under.

A key here is the leading 64 bits of a 160-bit Kademlia key, and a shard is its leading bits.
"""

from __future__ import annotations

import numpy as np
import polars as pl
from numpy.typing import NDArray

from atlas.rdf.arrays import mix
from atlas.rdf.columns import Ids, Terms, locate
from atlas.shards.locality import Locality
from atlas.shards.settings import NetworkSettings
from atlas.storage.entries import KEY, Batch, Claims, Entries, Index, O, P, S, shards_of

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
        if term[0] == '"' and term[-1] == ">":
            for index, _, keys in self.locality.place(pl.Series([term])):
                return index, int(keys[0])
        return Index.OBJECT, identifier

    def index(self, claims: Claims) -> Batch:
        """The claims under all their keys."""
        rows = claims.entries
        entries = {Index.SUBJECT: rows, Index.PREDICATE: _under(predicate_key(rows[P], rows[S]), rows)}
        indexes, keys = self.object_keys(rows[O], claims.terms)
        by_object = _under(keys, rows)
        for index in (Index.OBJECT, Index.NUMBER, Index.TIME):
            chosen = indexes == index
            if chosen.any():
                entries[index] = by_object if chosen.all() else by_object.compress(chosen, axis=1)
        if self.settings.keys == 7:
            for index, fields in COMBINED.items():
                entries[index] = _under(mix(*(rows[field] for field in fields)), rows)
        return Batch(entries, claims.terms)


def _under(keys: Ids, rows: Entries) -> Entries:
    entries = rows.copy()
    entries[KEY] = keys
    return entries
