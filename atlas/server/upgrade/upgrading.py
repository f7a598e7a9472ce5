"""A running node's part in an upgrade: it serves its old store, imports if it leads, and then deletes it.

A node with no old store takes part too, since it may come to lead the commit log.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from atlas.errors import AtlasError, CannotStart, Damaged, DiskFull, Unavailable
from atlas.overlay.peers import Contact, NodeId
from atlas.rdf.columns import Terms
from atlas.server.startup.folder import Folder
from atlas.server.upgrade.first_start import CLOSE, is_alone
from atlas.server.upgrade.merging import OldClaims
from atlas.server.upgrade.messages import OldLedger, OldPage, ReadOldEntries, ReadOldLedger, ReadOldTerms
from atlas.server.upgrade.old_store import OldStore
from atlas.server.upgrade.quorum import Attendance, take_attendance
from atlas.shards.log.records import RecordKind
from atlas.shards.replication import Replication

log = logging.getLogger(__name__)

T = TypeVar("T")

# How long a majority waits for the other holders, which may have writes that were never acknowledged.
PATIENCE_SECONDS = 10.0
_REVIEW_SECONDS = 0.25
_RETRY_SECONDS = 2.0
_QUIET_SECONDS = 5.0


class Upgrade:
    """Runs in the background of a node until the network's old stores have been imported."""

    def __init__(self, shards: Replication, folder: Folder, old: OldStore | None) -> None:
        self._shards = shards
        self._folder = folder
        self._old = old
        self._log, self._members, self._runtime = shards.log, shards.members, shards.runtime
        self._is_alone = old is not None and is_alone(old.ledger, shards.members.me)
        self._members.serve(ReadOldLedger, self._on_read_ledger)
        self._members.serve(ReadOldEntries, self._on_read_entries)
        self._members.serve(ReadOldTerms, self._on_read_terms)

    async def start(self) -> None:
        """Begin. A node that is alone waits for the end, and raises `CannotStart` if the upgrade fails."""
        if self._old and self._is_closed():
            log.info("the data folder has format 1, and requests are refused until it is upgraded")
        if not self._is_alone:
            self._runtime.spawn(self._run())
            return
        try:
            await self._await_opening()
        except AtlasError as error:
            raise CannotStart(
                f"the data folder {self._folder.path} cannot be upgraded: {error.detail}. "
                "Its old data is as it was; see Upgrade in docs/operations.md"
            ) from error
        await asyncio.wait([self._runtime.spawn(self._delete_old_store())], timeout=_QUIET_SECONDS)

    async def _run(self) -> None:
        await self._await_opening()
        await self._delete_old_store()

    def _is_closed(self) -> bool:
        return (closing := self._log.closing) is not None and closing.epoch == CLOSE.epoch

    def _has_opened(self) -> bool:
        return self._log.committed >= CLOSE.version and not self._is_closed()

    def _must_import(self) -> bool:
        leader = self._shards.leadership.leader
        return leader is not None and leader.is_ready and self._is_closed()

    async def _await_opening(self) -> None:
        while not self._has_opened():
            if self._must_import():
                await self._try_import()
            elif not await self._log.changed.until(
                lambda: self._has_opened() or self._must_import(), _QUIET_SECONDS
            ):
                self._note_lack_of_leader()
        self._log.closing_note = ""

    def _note_lack_of_leader(self) -> None:
        ledger, directory = self._shards.ledger, self._shards.directory
        if not self._is_closed() or self._shards.transactions.client.is_connected:
            self._log.closing_note = ""
        elif self._is_alone and ledger.doubt:
            raise Damaged("the commit log that an earlier attempt began is damaged")
        else:
            error = directory.unavailable([ledger.log_shard], "a majority of its holders must be started")
            self._tell(f"it waits for {error.detail}")

    async def _try_import(self) -> None:
        try:
            if nodes := await self._await_old_stores():
                await self._import(nodes)
        except AtlasError as error:
            if self._is_alone and isinstance(error, Damaged | DiskFull):
                raise
            if not self._has_opened():
                self._tell(f"it will start again, because {error.detail}")
                await self._log.changed.until(self._has_opened, _RETRY_SECONDS)

    async def _await_old_stores(self) -> list[NodeId]:
        """The nodes to read from, or none if another node has come to lead."""
        members, deadline = self._members, None
        while self._must_import():
            nodes = await self._shards.cluster.reports(thorough=True)
            replies = await members.ask_each(dict.fromkeys(nodes, ReadOldLedger()))
            ledgers = {node: ledger for node, ledger in replies.items() if ledger}
            attendance = take_attendance(ledgers, self._shards.scheme.shard_count)
            if attendance.short:
                deadline = None
            else:
                deadline = deadline or self._runtime.now() + PATIENCE_SECONDS
                if not attendance.absent or self._runtime.now() >= deadline:
                    return list(ledgers)
            members.hear_of(holder.contact for holder in attendance.absent)
            self._tell(self._describe(attendance))
            await asyncio.sleep(_REVIEW_SECONDS)
        return []

    def _describe(self, attendance: Attendance) -> str:
        addresses = sorted(self._members.contact(holder.id).address for holder in attendance.absent)
        whom = f"the old data of {', '.join(addresses)}" if addresses else "nodes that it cannot find"
        if attendance.short:
            return f"it waits for {whom}, since {len(attendance.short)} shards lack a majority"
        return f"it waits {PATIENCE_SECONDS:g} seconds for {whom}"

    async def _import(self, nodes: list[NodeId]) -> None:
        shards = self._shards
        self._tell(f"it is reading the old data of {len(nodes)} node{'s' * (len(nodes) > 1)}")
        with shards.transactions.begin() as transaction:
            # The log refuses a transaction that began before an OPEN, so only one import can commit.
            transaction.version = CLOSE.version
            async for claims in OldClaims(nodes, self._members, self._runtime).pages():
                if shards.ledger.lists[shards.ledger.log_shard].leader != self._members.me:
                    raise Unavailable("another node leads the commit log")
                await transaction.write(claims)
            committed = await transaction.commit(kind=RecordKind.OPEN)
        log.info("the upgrade has ended, with %d claims", transaction.size)
        await shards.transactions.client.reach(committed.version)

    def _tell(self, note: str) -> None:
        """Say how the upgrade stands, in the log and in the refusals of requests."""
        if note != self._log.closing_note:
            log.info("upgrading: %s", note)
        self._log.closing_note = note

    async def _delete_old_store(self) -> None:
        applier, version = self._shards.applier, self._log.committed
        while self._old:
            await applier.changed.until(lambda: applier.kept <= applier.progress.at_least(version))
            try:
                await applier.sync()
            except DiskFull:
                await asyncio.sleep(_RETRY_SECONDS)
            if applier.kept <= applier.durable.at_least(version):
                old, self._old = self._old, None
                await self._runtime.on_disk("upgrade", old.close)
                await self._runtime.on_disk("upgrade", self._folder.delete_old_store)
                log.info("this node is upgraded, and its old store is deleted")

    async def _on_read_ledger(self, _: Contact, __: ReadOldLedger) -> OldLedger | None:
        return self._old.ledger if self._old else None

    async def _on_read_entries(self, _: Contact, request: ReadOldEntries) -> OldPage:
        return await self._read(lambda old: old.page(request.tombstones, request.after, request.at_least))

    async def _on_read_terms(self, _: Contact, request: ReadOldTerms) -> Terms | None:
        return await self._read(lambda old: old.terms(request.ids, request.max_bytes))

    async def _read(self, read: Callable[[OldStore], T]) -> T:
        if self._old is None:
            raise Unavailable("the upgrade has ended")
        try:
            return await self._runtime.on_disk("upgrade", partial(read, self._old))
        except Damaged as error:
            raise Damaged(f"at {self._shards.peers.me.address}, {error.detail}") from error
