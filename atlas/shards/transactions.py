"""One request's writes, from staging to commit, and running a request again when it meets a conflict.

Transactions are optimistic: one reads at a version, notes what it read, and commits only if none of that
has been written since. Its changes wait here while they are few, and are otherwise staged at their holders.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from atlas.errors import (
    AtlasError,
    Conflict,
    LimitExceeded,
    TransactionLost,
    Unavailable,
    VersionGone,
    WriteInDoubt,
)
from atlas.limits import KB, MB
from atlas.overlay.peers import Contact, NodeId
from atlas.rdf.columns import Ids, Terms, locate
from atlas.shards.data.messages import AreOpen
from atlas.shards.data.staging import TRANSACTION_BYTES
from atlas.shards.keys import KeyScheme
from atlas.shards.log.client import LogClient
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.footprints import EVERYTHING, NOTHING, Footprint
from atlas.shards.log.messages import Commit, EndTurn, FindRequest, Ruling, TakeTurn, Verdict
from atlas.shards.log.records import Record, RecordKind, pack_claims, pack_part_counts, pack_shards
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime
from atlas.shards.staging_client import StagingClient
from atlas.shards.view import View
from atlas.storage.entries import REMOVED, STAMP, VERSION_SHIFT, Claims, G, S, mentioned_ids

# So many claims, with so much text, may wait unstaged, and may travel in the commit record itself.
SMALL_CLAIMS, _SMALL_TEXT_BYTES = 200, 64 * KB
PART_CLAIMS, _PART_TEXT_BYTES = 600_000, 96 * MB
_LISTED_CLAIMS = 100_000
_MAX_WRITES = 1 << (VERSION_SHIFT - 1)
# After so many conflicts a request's turn holds back every other commit.
_CONFLICTS_BEFORE_ALL = 4
_MAX_RESTARTS = 4


@dataclass(frozen=True, slots=True)
class Committed:
    """The result of a commit.

    `outcome` is what the request gave to `commit`, on this attempt or an earlier one.
    """

    version: int
    outcome: bytes


class Transactions:
    """The transactions that this node runs."""

    def __init__(
        self,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        log: CommitLog,
        client: LogClient,
        staging: StagingClient,
        runtime: Runtime,
    ) -> None:
        self.scheme = scheme
        self.log = log
        self.client = client
        self.staging = staging
        self.runtime = runtime
        self.open: dict[bytes, Transaction] = {}
        self._ledger = ledger
        self._log_holds_all = (-1, False)
        members.serve(AreOpen, self._on_are_open)

    def begin(self, request: bytes = b"") -> Transaction:
        """Begin a transaction, for `with`.

        Of those for one `request`, at most one commits within the history.
        """
        transaction = Transaction(self, request)
        self.open[transaction.id] = transaction
        return transaction

    async def run(self, work: Callable[[Transaction], Awaitable[bytes]], request: bytes = b"") -> Committed:
        """Commit what `work` writes, and the outcome that it returns. It is run again after a conflict."""
        reads, writes, conflicts, restarts = NOTHING, NOTHING, 0, count(1)
        while True:
            with self.begin(request) as transaction:
                try:
                    if conflicts >= _CONFLICTS_BEFORE_ALL:
                        await transaction.take_turn(EVERYTHING, EVERYTHING)
                    elif conflicts:
                        await transaction.take_turn(reads, writes)
                    return await transaction.commit(await work(transaction))
                except Conflict:
                    reads, writes, conflicts = (
                        reads | transaction.reads,
                        writes | transaction.writes,
                        conflicts + 1,
                    )
                except (TransactionLost, VersionGone) as error:
                    if next(restarts) > _MAX_RESTARTS:
                        raise Unavailable(
                            f"the write was interrupted again and again: {error.detail}"
                        ) from error
                    await self.client.latest()
                except AtlasError as error:
                    # A repeated request can fail on what its first run did.
                    if error.status < 500 and (earlier := await self.earlier(request)):
                        return earlier
                    raise

    async def earlier(self, request: bytes) -> Committed | None:
        verdict = await self.client.ask(FindRequest(request)) if request else None
        return Committed(verdict.version, verdict.outcome) if verdict else None

    def log_holds_all(self) -> bool:
        """Whether the log's holders are those of every shard, so that a record on their disks is enough."""
        ledger = self._ledger
        if self._log_holds_all[0] != ledger.revision:
            sets = {frozenset(holders.ids) for holders in ledger.held.values()}
            self._log_holds_all = ledger.revision, len(ledger.held) > ledger.log_shard and len(sets) == 1
        return self._log_holds_all[1]

    async def _on_are_open(self, _: Contact, request: AreOpen) -> list[bool]:
        return [name in self.open for name in request.transactions]


class Transaction:
    """One attempt at a transaction: the version that it reads, what it has read, and its changes so far."""

    def __init__(self, manager: Transactions, request: bytes) -> None:
        self.id = manager.runtime.random.randbytes(TRANSACTION_BYTES)
        self.version: int | None = None  # the one that it reads; a transaction that only inserts needs none
        self.reads = self.writes = NOTHING
        self.size = 0  # in claims written
        self.max_size: int | None = None
        self.has_turn = False
        self._manager = manager
        self._request = request
        self._waiting: list[Claims] = []
        self._waiting_writes = NOTHING
        self._write_count = 0
        self._changed: list[Ids] = []
        self._part_counts: dict[int, int] = {}
        self._subjects: set[int] = set()
        self._reached: set[NodeId] = set()
        self._lock = asyncio.Lock()
        self._broken = False  # a part was cut off, so holders may have changes that are not counted
        self._may_commit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def subject_shards(self) -> set[int]:
        """The shards of the subjects that it has written."""
        return self._subjects

    @property
    def is_broken(self) -> bool:
        """Whether the staging of some changes has begun and not ended. Reads would miss those changes."""
        return self._broken

    @property
    def mark(self) -> int:
        """A number that caches can use in place of a version.

        It is no real one, and changes with each write.
        """
        return 1 << 63 | (int.from_bytes(self.id[:7]) + self._write_count)

    def close(self) -> None:
        """End the transaction. Unless it has committed, or may have, nothing of it remains."""
        manager = self._manager
        if manager.open.pop(self.id, None) is None:
            return
        if self.has_turn:
            manager.runtime.spawn(self._end_turn())
        if self._reached and not self._may_commit:
            manager.runtime.spawn(manager.staging.discard(self.id, self._reached))

    async def take_turn(self, reads: Footprint, writes: Footprint) -> None:
        self.has_turn, client = True, self._manager.client
        self.version = await client.reach(await client.ask(TakeTurn(self.id, reads.pack(), writes.pack())))

    async def view(self, reads: Footprint = NOTHING) -> View:
        """Note what is about to be read, and return the view in which that has this transaction's changes."""
        self.reads |= reads
        async with self._lock:
            if self._waiting_writes.overlaps(reads):
                await self._stage_waiting()
            version = await self._begun()
        return View(version, self.id, dict(self._part_counts)) if self._part_counts else View(version)

    async def note_read(self, reads: Footprint) -> int:
        """Note what a cache has answered in place of the store, and return the version that is read."""
        self.reads |= reads
        return await self._begun()

    def changes(self) -> Ids | None:
        """The subjects, predicates, objects and graphs that it has written, or None for very many."""
        return np.concatenate(self._changed, axis=1) if self._changed else None

    async def write(self, claims: Claims) -> None:
        """Add insertions and removals, which the claims' stamps tell apart.

        Within one call a removal wins.
        """
        if not len(claims):
            return
        if self.max_size is not None and self.size + len(claims) > self.max_size:
            raise LimitExceeded(
                f"the transaction changes too many statements: --max-transaction-size is {self.max_size:,}. "
                "A single request may change any number"
            )
        self._write_count += 1
        if self._write_count >= _MAX_WRITES:
            raise LimitExceeded(f"a transaction can have {_MAX_WRITES:,} writes at most")
        entries, scheme = claims.entries, self._manager.scheme

        def summary() -> tuple[Footprint, list[int]]:
            entries[STAMP] &= np.uint64(REMOVED)
            entries[STAMP] |= np.uint64(self._write_count << 1)
            return Footprint.of(list(entries[S : G + 1])), np.bincount(scheme.shards(entries[S])).nonzero()[
                0
            ].tolist()

        async with self._lock:
            footprint, subjects = await self._manager.runtime.compute(summary, len(claims))
            self.writes |= footprint
            self.size += len(claims)
            self._subjects.update(subjects)
            self._changed.append(entries[S : G + 1])
            if self.size > _LISTED_CLAIMS:
                self._changed.clear()
            self._waiting.append(claims)
            self._waiting_writes |= footprint
            if (
                sum(map(len, self._waiting)) > SMALL_CLAIMS
                or sum(map(_text_bytes, self._waiting)) > _SMALL_TEXT_BYTES
            ):
                await self._stage_waiting()

    async def commit(self, outcome: bytes = b"", kind: RecordKind = RecordKind.COMMIT) -> Committed:
        """Commit the changes.

        Raises `Conflict` or `TransactionLost` if running the transaction again could succeed.
        """
        manager = self._manager
        async with self._lock:
            if not self.size and not self._request and kind == RecordKind.COMMIT:
                return Committed(await self._begun(), outcome)
            if self._broken or self._part_counts or not manager.log_holds_all():
                await self._stage_waiting()
            claims = pack_claims(Claims.merge(self._waiting)) if self._waiting else b""
        parts, subjects = pack_part_counts(self._part_counts), pack_shards(self._subjects)
        record = Record(kind, self.id, parts, claims, self.writes.pack(), subjects, self._request, outcome)
        began = manager.log.committed if self.version is None else self.version
        verdict = await self._submit(Commit(record.pack(), began, self.reads.pack() if self.size else b""))
        self._may_commit = verdict.ruling == Ruling.COMMITTED
        if verdict.ruling == Ruling.CONFLICT:
            raise Conflict("another commit has changed what this transaction read, so nothing was changed")
        if verdict.ruling in (Ruling.ABORTED, Ruling.TOO_OLD):
            raise TransactionLost(
                "the transaction was cut off from the network for too long, and changed nothing"
            )
        return Committed(verdict.version, verdict.outcome)

    async def _submit(self, commit: Commit) -> Verdict:
        doubts: list[bool] = []
        self._may_commit = True
        try:
            verdict = await self._manager.client.ask(commit, lambda: doubts.append(True))
        except AtlasError as error:
            if doubts:
                raise _in_doubt(error.detail) from error
            self._may_commit = False
            raise
        self.has_turn = False
        if doubts and verdict.ruling == Ruling.TOO_OLD:
            raise _in_doubt("its confirmation was lost")
        return verdict

    async def _end_turn(self) -> None:
        with suppress(AtlasError):
            await self._manager.client.ask(EndTurn(self.id))

    async def _begun(self) -> int:
        if self.version is None:
            self.version = await self._manager.client.latest()
        return self.version

    async def _stage_waiting(self) -> None:
        manager = self._manager
        if self._broken:
            raise TransactionLost("an earlier change in this transaction was cut off, so nothing was changed")
        if not self._waiting:
            return
        # The log forgets an abort only with the history, and refuses a transaction that began before that.
        await self._begun()
        waiting, self._waiting, self._waiting_writes, self._broken = self._waiting, [], NOTHING, True
        size = sum(map(len, waiting))
        parts = _parts(await manager.runtime.compute(lambda: Claims.merge(waiting), size))
        while batch := await manager.runtime.compute(
            lambda: next(map(manager.scheme.index, parts), None), size
        ):
            for shard in await manager.staging.stage(self.id, batch, self._part_counts, self._reached):
                self._part_counts[shard] = self._part_counts.get(shard, 0) + 1
        self._broken = False


def _in_doubt(why: str) -> WriteInDoubt:
    return WriteInDoubt(
        f"the write may or may not have been made, as a whole; repeat it with the same Idempotency-Key. {why}"
    )


def _text_bytes(claims: Claims) -> int:
    return claims.terms.size


def _parts(claims: Claims) -> Iterator[Claims]:
    """The claims in pieces that are each a reasonable message."""
    if len(claims) < 2 or (len(claims) <= PART_CLAIMS and _text_bytes(claims) <= _PART_TEXT_BYTES):
        yield claims
        return
    for half in np.array_split(claims.entries, 2, axis=1):
        terms: Terms = claims.terms.filter(locate(claims.terms.ids, mentioned_ids([half]))[1])
        yield from _parts(Claims(np.ascontiguousarray(half), terms))
