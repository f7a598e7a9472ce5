"""The records of the commit log. Their fields and packing are part of the stored format."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from itertools import starmap
from typing import NamedTuple

import msgpack
import numpy as np

from atlas.rdf.columns import Terms
from atlas.rdf.terms import Term
from atlas.shards.log.footprints import Footprint
from atlas.storage.entries import FIELDS, STAMP, VERSION_SHIFT, Claims

_PART_COUNT = struct.Struct("<HI")


class RecordKind(IntEnum):
    COMMIT = 0
    ABORT = 1  # the transaction will never commit
    EPOCH = 2  # a new leader's first record; committing it commits all before it
    CLOSE = 3  # requests are refused from here on, for a recovery or an upgrade
    OPEN = 4  # the commit that ends that


class Record(NamedTuple):
    """One version of the database. Most of its fields are packed, because a long history stays in memory.

    A commit's changes are either staged at their holders, and counted in `parts`, or are in `claims`.
    """

    kind: int
    transaction: bytes = b""
    parts: bytes = b""  # for each shard, how many staged parts the transaction has there
    claims: bytes = b""
    writes: bytes = b""  # a footprint
    subjects: bytes = b""  # the shards of the subjects that it wrote
    request: bytes = b""  # stands for the client's idempotency key
    outcome: bytes = b""  # what the client is told, should it repeat the request; for CLOSE, the reason
    # The leader fills these in.
    version: int = 0
    epoch: int = 0
    microseconds: int = 0  # the time of day, which never goes back from one record to the next

    def pack(self) -> bytes:
        packed: bytes = msgpack.packb(self)
        return packed

    @classmethod
    def unpack(cls, packed: bytes) -> Record:
        return cls(*msgpack.unpackb(packed))

    def part_counts(self) -> dict[int, int]:
        return dict(_PART_COUNT.iter_unpack(self.parts))

    def footprint(self) -> Footprint:
        return Footprint.unpack(self.writes)

    def subject_shards(self) -> Sequence[int]:
        return struct.unpack(f"<{len(self.subjects) // 2}H", self.subjects)

    def texts(self) -> list[tuple[int, Term]]:
        """The terms of `claims`, with their ids."""
        _, ids, texts = msgpack.unpackb(self.claims)
        return list(zip(ids, texts, strict=True))


class Checkpoint(NamedTuple):
    """What is kept of the records that have left the log. `version` is that of the last."""

    version: int = 0
    epoch: int = 0
    microseconds: int = 0
    last_changes: Sequence[int] = ()  # see `ChangeIndex`

    def pack(self) -> bytes:
        packed: bytes = msgpack.packb(self)
        return packed

    @classmethod
    def unpack(cls, packed: bytes) -> Checkpoint:
        return cls(*msgpack.unpackb(packed))


def pack_part_counts(counts: Mapping[int, int]) -> bytes:
    return b"".join(starmap(_PART_COUNT.pack, counts.items()))


def pack_shards(shards: Iterable[int]) -> bytes:
    listed = sorted(shards)
    return struct.pack(f"<{len(listed)}H", *listed)


def pack_claims(claims: Claims) -> bytes:
    entries = claims.entries.astype("<u8", copy=False).tobytes()
    packed: bytes = msgpack.packb([entries, claims.terms.ids.tolist(), claims.terms.as_list()])
    return packed


def committed_claims(records: Iterable[Record]) -> Claims:
    """The claims that the records carry, with their versions in their stamps."""
    parts, texts = [], dict[int, Term]()
    for record in records:
        entries, ids, terms = msgpack.unpackb(record.claims)
        parts.append(np.frombuffer(entries, "<u8").reshape(FIELDS, -1).astype(np.uint64))
        parts[-1][STAMP] |= np.uint64(record.version << VERSION_SHIFT)
        texts.update(zip(ids, terms, strict=True))
    return Claims(np.concatenate(parts, axis=1), Terms.of_pairs(texts.items()))
