"""Finding the few entries in which two copies of a shard differ, without sending either copy.

A sketch hashes every entry, tombstone and term of a shard into buckets, and keeps each bucket's sum. The
other side sends all that it has in the buckets whose sums are not its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from atlas.rdf.arrays import mix
from atlas.rdf.columns import Ids, Positions, distinct
from atlas.storage.entries import Batch, Entries, Index, S, mentioned_ids
from atlas.storage.snapshot import Snapshot

BUCKET_ENTRIES = 32
_MOST_BUCKETS = 1 << 17


def sketch(snapshot: Snapshot, shard: int, size: int) -> Ids:
    """Of a shard that has about `size` entries here."""
    return _sums(snapshot, shard, snapshot.term_ids(shard), min(size // BUCKET_ENTRIES + 1, _MOST_BUCKETS))


def lacking(snapshot: Snapshot, shard: int, theirs: Ids, at_most: int) -> Batch | None:
    """All that the copy with this sketch could lack, or None if that is more than `at_most` entries."""
    own_terms = snapshot.term_ids(shard)
    differs = _sums(snapshot, shard, own_terms, len(theirs)) != theirs
    own_terms = own_terms[differs[_buckets(mix(own_terms), len(theirs))]]
    parts, size = [], len(own_terms)
    for index, rows, hashes in _hashed(snapshot, shard):
        parts.append(Batch({index: rows.compress(differs[_buckets(hashes, len(theirs))], axis=1)}))
        size += len(parts[-1])
        if size > at_most:
            break
    if size > at_most:
        return None
    entries = Batch.merge([part for part in parts if len(part)]).entries
    ids = distinct(np.concatenate([own_terms, mentioned_ids(list(entries.values()))]))
    return Batch(entries, snapshot.terms(ids))


def _sums(snapshot: Snapshot, shard: int, own_terms: Ids, buckets: int) -> Ids:
    sums = np.zeros(buckets, np.uint64)
    for hashes in chain([mix(own_terms)], (hashes for _, _, hashes in _hashed(snapshot, shard))):
        np.add.at(sums, _buckets(hashes, buckets), hashes)
    return sums


def _hashed(snapshot: Snapshot, shard: int) -> Iterator[tuple[Index, Entries, Ids]]:
    for index in Index:
        for tombstones in (False, True):
            for found in snapshot.table(index, tombstones=tombstones).scan([snapshot.key_range(shard)]):
                rows = found.entries()
                yield index, rows, mix(rows[S] + np.uint64(index), *rows[S + 1 :])


def _buckets(hashes: Ids, buckets: int) -> Positions:
    return (hashes % np.uint64(buckets)).astype(np.intp)
