"""Background work on the store: syncing, compacting and scrubbing; and the same when the operator asks."""

from __future__ import annotations

from functools import partial

from atlas.errors import DiskFull
from atlas.overlay.peers import Contact
from atlas.shards.data.applying import Applier
from atlas.shards.data.copying import Copier
from atlas.shards.data.messages import Compacted, CompactStore, Verified, VerifyStore
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, logger
from atlas.storage.store import LocalStore

_SYNC_SECONDS = 1.0
_MAINTAIN_SECONDS = 0.5
_IDLE_SECONDS = 2.0
_SCRUB_SECONDS = 2.0
_SCRUB_LOG_SECONDS = 600.0
# Purging copies the whole history of the commit log, so a busy node does it seldom.
_PURGE_SECONDS = 60.0
# How long `atlas compact` waits for versions that running requests, or other nodes, still need.
_FORGET_SECONDS = 10.0


class StoreUpkeep:
    """Runs the store's background work on a thread, and answers `atlas compact` and `atlas verify`."""

    def __init__(
        self,
        store: LocalStore,
        members: Members,
        log: CommitLog,
        applier: Applier,
        copier: Copier,
        runtime: Runtime,
    ) -> None:
        self._store = store
        self._log = log
        self._applier = applier
        self._copier = copier
        self._runtime = runtime
        self._last_write = (-1, -1), runtime.now()
        self._purged = -1, runtime.now()  # the log's base, and when
        self._log_scrubbed = runtime.now()
        self._warned = False
        members.serve(CompactStore, self._on_compact)
        members.serve(VerifyStore, self._on_verify)

    def start(self) -> None:
        self._runtime.repeat(self._applier.sync, _SYNC_SECONDS)
        self._runtime.repeat(self._maintain, _MAINTAIN_SECONDS)
        self._runtime.repeat(self._scrub, _SCRUB_SECONDS)

    def _allow_forgetting(self) -> None:
        """Move the horizon on, but only once nothing older can still arrive, as it can during a recovery."""
        horizon = min([self._log.base.version, *self._applier.progress.groups])
        self._store.allow_forgetting(0 if self._log.closing else horizon)

    def _is_idle(self) -> bool:
        marks = self._log.committed, self._copier.entries_copied
        if marks != self._last_write[0] or self._applier.is_staging:
            self._last_write = marks, self._runtime.now()
        return self._runtime.now() - self._last_write[1] >= _IDLE_SECONDS

    async def _maintain(self) -> None:
        try:
            while True:
                self._allow_forgetting()
                if not await self._runtime.on_disk("upkeep", partial(self._store.maintain, self._is_idle())):
                    break
            while self._is_idle() and await self._runtime.on_disk("upkeep", self._store.prefetch):
                pass
            base, when = self._purged
            emptied = self._log.base.version == self._log.end
            if base != self._log.base.version and (emptied or self._runtime.now() - when > _PURGE_SECONDS):
                self._purged = self._log.base.version, self._runtime.now()
                await self._log.purge()
            self._warned = False
        except DiskFull as error:
            if not self._warned:
                logger.warning("the store cannot be compacted: %s", error)
            self._warned = True

    async def _scrub(self) -> None:
        await self._runtime.on_disk("upkeep", self._store.scrub)
        if self._runtime.now() - self._log_scrubbed > _SCRUB_LOG_SECONDS:
            self._log_scrubbed = self._runtime.now()
            await self._log.verify()

    async def _on_compact(self, _: Contact, request: CompactStore) -> Compacted:
        log, before = self._log, self._store.bytes_on_disk()
        await log.changed.until(lambda: log.base.version >= request.version, _FORGET_SECONDS)
        self._allow_forgetting()
        await self._runtime.on_disk("upkeep", self._store.compact)
        await log.purge()
        return Compacted(before, self._store.bytes_on_disk(), log.base.version)

    async def _on_verify(self, _: Contact, __: VerifyStore) -> Verified:
        repairs = self._store.log_repairs
        checked = await self._runtime.on_disk("upkeep", self._store.verify)
        damaged = len(self._store.damaged) + (self._store.log_repairs > repairs)
        damaged += not await self._log.verify()
        if self._store.damaged:
            await self._copier.catch_up()
        return Verified(checked, damaged, sorted(self._store.damaged))
