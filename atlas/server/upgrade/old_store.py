"""Reading a store of format 1: its holder lists, its subject entries and its terms.

Entries and terms are in blocks of 64-bit words, each under the LMDB key of its last item. A block of entries
has their number, a bit for each field that is the same in all of them, and then each field as one word or as
a column. The copies of a statement never straddle two blocks. A block of terms has their number, their sorted
ids, the offset of each text and of the end, and then the texts.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lmdb
import msgpack
import numpy as np
import polars as pl

from atlas.errors import Damaged
from atlas.overlay.peers import Contact
from atlas.rdf.columns import Ids, Terms, as_ids
from atlas.server.upgrade.messages import OldLedger, OldPage
from atlas.shards.membership.holders import Holder, Holders, Vote
from atlas.storage.entries import FIELDS, KEY, NO_ENTRIES, STAMP, Entries, S

_LIVE, _TOMBSTONES, _TERMS, _RECORDS = _DATABASES = b"live-0", b"tombstones-0", b"terms", b"records"
_INCARNATION, _LIST = b"shards/life", b"shards/list/"


class OldStore:
    """A read-only store of format 1, for one thread at a time. Opening and reading raise `Damaged`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with self._noticing_damage():
            # The data folder's own lock keeps writers away.
            self._environment = lmdb.open(str(folder), readonly=True, lock=False, max_dbs=len(_DATABASES))
            try:
                self.ledger = self._read_ledger()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._environment.close()

    def page(self, tombstones: bool, after: bytes, at_least: int) -> OldPage:
        """Whole blocks of subject entries, from the first whose key is past `after`."""
        parts, count = [NO_ENTRIES], 0
        with self._cursor(_TOMBSTONES if tombstones else _LIVE) as cursor:
            more = cursor.set_range(after + b"\0")
            while more and count < at_least:
                parts.append(_entries(cursor.value()))
                count += parts[-1].shape[1]
                after, more = bytes(cursor.key()), cursor.next()
        return OldPage(np.concatenate(parts, axis=1), after if more else None)

    def terms(self, ids: Ids, max_bytes: int | None) -> Terms | None:
        """The texts that are here among the sorted, distinct `ids`. None if they are too long together."""
        found, size, last = {}, 0, -1
        with self._cursor(_TERMS) as cursor:
            for identifier in ids.tolist():
                if identifier > last:
                    if not cursor.set_range(identifier.to_bytes(8)):
                        break
                    block = memoryview(cursor.value())
                    count = block[:8].cast("Q")[0]
                    words = block[8 : 16 * count + 16].cast("Q")
                    last = words[count - 1]
                if words[at := bisect_left(words, identifier, 0, count)] == identifier:
                    start, stop = words[count + at], words[count + at + 1]
                    size += stop - start
                    if max_bytes is not None and size > max_bytes:
                        return None
                    found[identifier] = str(block[start:stop], "utf-8")
        return Terms(as_ids(found), pl.Series(list(found.values()), dtype=pl.String))

    def _read_ledger(self) -> OldLedger:
        lists, votes, incoming = {}, {}, []
        with self._cursor(_RECORDS) as cursor:
            incarnation = int.from_bytes(cursor.get(_INCARNATION, b""))
            for key, value in cursor if cursor.set_range(_LIST) else ():
                if not bytes(key).startswith(_LIST):
                    break
                shard = int.from_bytes(key[len(_LIST) :])
                holders, vote, is_incoming = msgpack.unpackb(value)
                lists[shard] = _holders(*holders)
                if vote:
                    votes[shard] = _vote(*vote)
                if is_incoming:
                    incoming.append(shard)
        if not lists and self.page(False, b"", 1).entries.size:
            raise ValueError("it has entries but no holder lists")
        return OldLedger(incarnation, lists, votes, incoming)

    @contextmanager
    def _cursor(self, name: bytes) -> Iterator[Any]:
        with self._noticing_damage():
            database = self._environment.open_db(name, create=False)
            with self._environment.begin(buffers=True) as transaction:
                yield transaction.cursor(database)

    @contextmanager
    def _noticing_damage(self) -> Iterator[None]:
        try:
            yield
        except (lmdb.Error, ValueError, TypeError, IndexError) as error:
            raise Damaged(f"the old store in {self._folder} cannot be read ({error})") from error


def _entries(block: memoryview) -> Entries:
    words = np.frombuffer(block, np.uint64)
    count, constants, at = int(words[0]), int(words[1]), 2
    widths = [1 if constants >> slot & 1 else count for slot in range(STAMP - S + 1)]
    if at + sum(widths) != len(words):
        raise ValueError("a block has the wrong length")
    entries = np.empty((FIELDS, count), np.uint64)
    for field, width in enumerate(widths, S):
        entries[field] = words[at : at + width]
        at += width
    entries[KEY] = entries[S]
    return entries


def _holders(epoch: int, members: list[Any], _behind: object) -> Holders:
    return Holders(epoch, tuple(Holder(Contact(*contact), incarnation) for *contact, incarnation in members))


def _vote(promised: list[Any], choice: list[Any] | None) -> Vote:
    return Vote(tuple(promised), tuple(choice[0]), _holders(*choice[1])) if choice else Vote(tuple(promised))
