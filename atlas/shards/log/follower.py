"""Keeping this node's copy of the commit log up to date, and granting the leader its lease."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from atlas.errors import AtlasError
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.leader import DRIFT, LEASE_SECONDS, POLL_SECONDS
from atlas.shards.log.leadership import Leadership
from atlas.shards.log.messages import CopyLog, Follow, LogCopy, NotLeader
from atlas.shards.log.pages import merge_page, next_page
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import Holders
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, logger, pauses

_LOOK_UP_EVERY = 12


class Follower:
    """Polls the leader for new records, and acknowledges those that are on this node's disk."""

    def __init__(
        self,
        log: CommitLog,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        leadership: Leadership,
        runtime: Runtime,
    ) -> None:
        self.lost = False  # whether the last call to the leader failed
        self.confirmed: Holders | None = None  # the list under which a leader last answered
        self._contacts = 0
        self._log = log
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._leadership = leadership
        self._runtime = runtime
        # Leases are not stored, so a node assumes that it granted one just before it started.
        self._granted_until = runtime.now() + LEASE_SECONDS
        self._following: tuple[Holders | None, asyncio.Task[None]] | None = None
        members.serve(CopyLog, self._on_copy)

    def start(self) -> None:
        self._ledger.on_change.append(lambda _: self._review())
        self._review()

    def lease_left(self) -> float:
        """For how many seconds a leader may still rely on this node's lease."""
        return max(0.0, self._granted_until - self._runtime.now()) * DRIFT

    async def copy_from(self, source: NodeId) -> bool:
        """Adopt a node's copy of the log if it is the more recent, by Raft's rule. False if that failed."""
        log, epoch, target = self._log, self._ledger.epoch(self._ledger.log_shard), None
        while True:
            before = log.last
            copy = await self._members.ask(source, CopyLog(tuple(log.outline())))
            if self._ledger.epoch(self._ledger.log_shard) != epoch:
                return False
            target = target or copy.last
            if (log.last.epoch, log.last.version) >= min(target, copy.last) or self._leadership.leader:
                break
            if log.last == before:
                # A copy that lacks a committed record is not the most recent of all, whatever its epoch.
                if copy.page.agreed < log.committed:
                    break
                merge_page(log, copy.page)
        return await log.saved()

    def _review(self) -> None:
        holders = self._ledger.lists.get(self._ledger.log_shard)
        if self._following and self._following[0] is holders:
            return
        if self._following:
            self._following[1].cancel()
        self.lost = False
        self._following = holders, self._runtime.spawn(self._keep_following(holders))

    async def _keep_following(self, holders: Holders | None) -> None:
        """Follow this list's leader for as long as no newer list is known."""
        failures, waits = 0, pauses()
        while True:
            contacts = self._contacts
            try:
                if holders:
                    await self._follow(holders)
            except AtlasError as error:
                logger.debug("the commit log's leader cannot be followed: %s", error)
            self.lost = True
            self._log.changed.notify()
            if self._contacts != contacts:
                failures, waits = 0, pauses()
            failures += 1
            with suppress(AtlasError):
                await self._look_for_leader(holders, failures)
            await asyncio.sleep(next(waits))

    async def _follow(self, holders: Holders) -> None:
        """Poll the leader until it fails, and then raise."""
        log, members, shard = self._log, self._members, self._ledger.log_shard
        while holders.leader == members.me:
            if not self._leadership.leader:
                raise NotLeader("this node no longer leads the commit log")
            self._note_contact(holders)
            await log.changed.until(lambda: not self._leadership.leader, POLL_SECONDS)
        if holders.leader in members.silent:
            # Calling a frozen node would keep this one from looking for its successor.
            members.greet_soon(holders.leader)
            raise NotLeader("the commit log's leader does not answer")
        if holders.epoch < log.last.epoch:
            raise NotLeader("the commit log has newer holders")
        granted_at = None
        while True:
            if self._ledger.takes_writes(shard, holders.epoch):
                await log.saved(POLL_SECONDS)
            counts, before = self._ledger.takes_writes(shard, holders.epoch), log.last
            request = Follow(
                members.profile(),
                holders.epoch,
                tuple(log.outline()),
                log.committed,
                log.durable if counts else None,
                granted_at,
                log.full or members.disk_full(),
            )
            news = await members.ask(holders.leader, request, 2 * LEASE_SECONDS)
            granted_at = None
            if self._ledger.takes_writes(shard, holders.epoch):
                granted_at, self._granted_until = news.sent_at, self._runtime.now() + LEASE_SECONDS
            self._note_contact(holders)
            if log.last == before:
                agreed = merge_page(log, news.page)
                log.advance(min(agreed, news.committed))
                log.forget_through(news.base)

    def _note_contact(self, holders: Holders) -> None:
        self.confirmed = holders
        self._contacts += 1
        if self.lost:
            self.lost = False
            self._log.changed.notify()

    async def _look_for_leader(self, holders: Holders | None, failures: int) -> None:
        shard, members = self._ledger.log_shard, self._members
        others = [node for node in members.answering(holders.ids if holders else ()) if node != members.me]
        if others:
            # Not waited for, since one of them may be frozen too.
            self._runtime.spawn(self._exchange(others))
        if holders is None or failures % _LOOK_UP_EVERY == 0:
            await self._directory.look_up([shard])

    async def _exchange(self, nodes: list[NodeId]) -> None:
        await self._directory.exchange(dict.fromkeys(nodes, (self._ledger.log_shard,)))

    async def _on_copy(self, _: Contact, request: CopyLog) -> LogCopy:
        log = self._log
        await log.saved(POLL_SECONDS)
        if log.durable < log.base.version:
            raise NotLeader("this node's copy of the commit log is not saved yet")
        return LogCopy(log.outline(log.durable)[-1], next_page(log, request.outline, log.durable))
