"""The keys that a statement is stored under.

A key here is the leading 64 bits of a 160-bit Kademlia key, and a shard is its leading bits.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from atlas.rdf.arrays import mix, spans
from atlas.rdf.columns import LAST_RESERVED, Ids, Terms, as_ids, locate
from atlas.rdf.terms import TRIPLE_OPENING, Term, is_triple, split_triple, term_id
from atlas.shards.locality import Locality
from atlas.shards.settings import NetworkSettings
from atlas.storage.entries import KEY, REMOVED, STAMP, Batch, Claims, Entries, G, Index, O, P, S, shards_of

# A few predicates carry most statements, so each predicate's key is split four ways by the
# subject's leading bits. Unsplit, the busiest of 16 nodes holds 1.9 times the mean of LUBM(1).
_SPLIT_BITS = 0b11 << 62
_FEW_ROWS = 200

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
    """Computes keys and shards under one network's settings."""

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
        """The Kademlia key whose nearest nodes should hold the shard. The commit log's is zero."""
        return (shard % self.shard_count << (160 - self.shard_bits)).to_bytes(20)

    def replicas(self, shard: int) -> int:
        """Every request needs the commit log, so it bears the loss of a node whatever the data does."""
        wanted = self.settings.replicas
        return max(wanted, 3) if shard == self.shard_count else wanted

    def object_keys(self, objects: Ids, terms: Terms) -> tuple[NDArray[np.uint8], Ids]:
        """The index and key of each object. One that is not in `terms` is taken to have no order."""
        indexes, keys = np.full(len(objects), Index.OBJECT, np.uint8), objects.copy()
        for index, places, hashed in self.locality.place(terms):
            which, found = locate(objects, terms.ids[places])
            indexes[found], keys[found] = index, hashed[which[found]]
        return indexes, keys

    def index(self, claims: Claims) -> Batch:
        """The claims under all their keys. Their `terms` must have each number, time and triple term."""
        rows = claims.entries
        entries = {
            Index.SUBJECT: rows,
            Index.PREDICATE: _under(predicate_key(rows[P], rows[S]), rows),
            Index.OBJECT: _under(rows[O], rows),
        }
        for index, places, hashed in self.locality.place(claims.terms):
            which, found = locate(rows[O], claims.terms.ids[places])
            if found.any():
                entries[index] = _under(hashed[which[found]], rows.compress(found, axis=1))
        if self.settings.keys == 7:
            for index, fields in COMBINED.items():
                entries[index] = _under(mix(*(rows[field] for field in fields)), rows)
        if len(triples := claims.terms.filter(claims.terms.starting(TRIPLE_OPENING))):
            entries |= _inner(rows, triples)
        if (names := _names(rows)).size:
            entries[Index.NAME] = names
        return Batch(entries, claims.terms)


def _under(keys: Ids, rows: Entries) -> Entries:
    entries = rows.copy()
    entries[KEY] = keys
    return entries


def _inner(rows: Entries, triples: Terms) -> dict[Index, Entries]:
    """The entries by which a statement is found from any term inside its object."""
    which, found = locate(rows[O], triples.ids)
    if not found.any():
        return {}
    keys = [_inner_keys(text) for text in triples.as_list()]
    counts, which = np.array(list(map(len, keys))), which[found]
    places = spans((counts.cumsum() - counts).take(which), counts.take(which))
    repeated = rows.compress(found, axis=1).repeat(counts.take(which), axis=1)
    return {Index.INNER: _under(as_ids(key for own in keys for key in own).take(places), repeated)}


def _inner_keys(term: Term) -> set[int]:
    keys = set()
    while is_triple(term):
        subject, predicate, term = split_triple(term)
        keys |= {(first := term_id(subject)), term_id(predicate) ^ (first & _SPLIT_BITS), term_id(term)}
    return keys


def _names(rows: Entries) -> Entries:
    """An entry for each predicate and graph name that is inserted, with the earliest stamp that it has.

    Any node can ask the holders of an id's shard for its text. Subjects and objects are there anyway.
    """
    stamps: dict[int, int] = {}
    if rows.shape[1] > _FEW_ROWS:
        rows = rows.take(np.unique(mix(rows[P], rows[G], rows[STAMP]), return_index=True)[1], axis=1)
    for predicate, graph, stamp in zip(rows[P].tolist(), rows[G].tolist(), rows[STAMP].tolist(), strict=True):
        for name in () if stamp & REMOVED else (predicate, graph):
            if name > LAST_RESERVED:
                stamps[name] = min(stamp, stamps.get(name, stamp))
    ids = list(stamps)
    return np.array([ids, ids, ids, ids, [0] * len(ids), [0] * len(ids), list(stamps.values())], np.uint64)
