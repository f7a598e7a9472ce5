"""Copying shards from another node: the one mechanism behind hand-over, catching up and repair.

A node asks only for the changes after the version that it has reached. If the other has forgotten removals
that it lacks, or its own copy is damaged, it drops that copy and takes the whole shard.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection
from typing import Any

from atlas.errors import AtlasError, Damaged, Unreachable
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.committer import Committer
from atlas.shards.data.applying import Applier
from atlas.shards.data.messages import CopiedPiece, CopyCommitted, CopyStaged, DescribeShards, Holdings
from atlas.shards.data.staging import Staging, stored_count
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.membership.holders import by_node
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, logger
from atlas.storage.changes import Add, StoreChange
from atlas.storage.entries import Batch
from atlas.storage.snapshot import Snapshot

# A piece of any size reads most blocks of texts, because ids are hashes. So pieces are large.
PIECE_ENTRIES = 1_000_000
_REVIEW_SECONDS = 1.0
# A part that is still on its way here, or on its way into another holder's store, needs no more.
_SETTLE_SECONDS = 0.05
_RETRY_SECONDS = 3.0


class Copier:
    """Fetches the changes that this node's shards lack, and serves those that other nodes ask for."""

    def __init__(
        self,
        committer: Committer,
        ledger: Ledger,
        members: Members,
        log: CommitLog,
        staging: Staging,
        applier: Applier,
        runtime: Runtime,
    ) -> None:
        self.entries_copied = 0
        self.versions_in_use: list[
            int
        ] = []  # the sources must keep these for as long as they are being copied
        self._committer = committer
        self._store = committer.store
        self._ledger = ledger
        self._members = members
        self._log = log
        self._staging = staging
        self._applier = applier
        self._runtime = runtime
        members.serve(DescribeShards, self._on_describe)
        members.serve(CopyCommitted, self._on_copy_committed)
        members.serve(CopyStaged, self._on_copy_staged)

    def start(self) -> None:
        self._runtime.repeat(self.catch_up, _REVIEW_SECONDS, self._applier.on_stuck)

    async def take_over(self, source: NodeId, shards: list[int]) -> list[int]:
        """Copy all that a node has of the shards. Returns those for which that succeeded."""
        # What is on its way to the disk must be counted, even if the node that asked stops waiting.
        return await self._runtime.finish(self._take_over(source, shards))

    async def _take_over(self, source: NodeId, shards: list[int]) -> list[int]:
        async with self._applier.pausing(shards):
            # Staged parts go first: one that the source applies meanwhile is then among its commits.
            holdings = await self._members.ask(source, DescribeShards(shards))
            failed: set[int] = set()
            for transaction, sender, counts in holdings.staged:
                if not await self._copy_staged(source, transaction, sender, counts):
                    failed.update(await self._still_staged(source, transaction, shards))
            copied = await self._copy_committed(source, shards)
        # A shard that needed no copying may have come so far only in memory, and the log may forget the rest.
        await self._applier.sync()
        return [shard for shard in copied if shard not in failed]

    async def catch_up(self) -> None:
        """Copy from their other holders the shards that lack a commit or are damaged."""
        if not self._wanting() or self._log.closing:
            return
        await asyncio.sleep(_SETTLE_SECONDS)
        members, lists = self._members, self._ledger.lists
        for node, shared in by_node({s: members.answering(lists[s].ids) for s in self._wanting()}).items():
            shards = sorted(self._wanting().intersection(shared))
            if node == members.me or not shards or self._log.closing:
                continue
            try:
                async with self._applier.pausing(shards):
                    await self._copy_committed(node, shards)
            except Unreachable:
                continue
            except AtlasError as error:
                logger.warning("%d shards cannot be brought up to date: %s", len(shards), error)
                await asyncio.sleep(_RETRY_SECONDS)

    def _wanting(self) -> frozenset[int]:
        """The shards that need copying.

        That of an abandoned move counts too, or it would hold the history back.
        """
        applier = self._applier
        return (applier.stuck | self._store.damaged) & (
            applier.kept - (applier.paused & self._ledger.incoming)
        )

    async def _still_staged(self, source: NodeId, transaction: bytes, shards: list[int]) -> Collection[int]:
        holdings = await self._members.ask(source, DescribeShards(shards))
        return next((counts for name, _, counts in holdings.staged if name == transaction), ())

    async def _copy_staged(
        self, source: NodeId, transaction: bytes, sender: Contact, theirs: dict[int, int]
    ) -> bool:
        async with self._staging.changing(transaction, sender) as staged:
            counts = {shard: n for shard, n in theirs.items() if n > staged.part_counts.get(shard, 0)}
            resume = None
            while counts:
                piece = await self._members.ask(source, CopyStaged(transaction, counts, resume))
                if piece is None:
                    return False
                resume = piece.resume
                await self._staging.store(transaction, piece.batch, counts if resume is None else {})
                self.entries_copied += len(piece.batch)
                if resume is None:
                    break
        return True

    async def _copy_committed(self, source: NodeId, shards: list[int]) -> list[int]:
        """Copy paused shards. Returns those that are now whole, and as far on as the source's."""
        holdings = await self._members.ask(source, DescribeShards(shards))
        progress, damaged = self._applier.progress, self._store.damaged
        done: list[int] = []
        wanted: dict[tuple[int, int], list[int]] = {}
        for shard, until in holdings.through.items():
            since = progress.of(shard)
            if shard in damaged:
                if until >= since:
                    wanted.setdefault((0, until), []).append(shard)
            elif until > since:
                wanted.setdefault((since if since >= holdings.oldest else 0, until), []).append(shard)
            else:
                done.append(shard)
        for (since, until), group in wanted.items():
            self.versions_in_use.append(since or until)
            try:
                if await self._copy_changes(source, group, since, until):
                    done += group
            finally:
                self.versions_in_use.remove(since or until)
        return done

    async def _copy_changes(self, source: NodeId, shards: list[int], since: int, until: int) -> bool:
        resume, oldest, first = None, 0, True
        while first or resume is not None:
            piece = await self._members.ask(source, CopyCommitted(shards, since, until, resume))
            if piece is None:
                return False
            if first and not since:
                await self._applier.drop(shards)
            if len(piece.batch):
                await self.add(piece.batch)
            resume, oldest, first = piece.resume, piece.oldest, False
        await self._applier.reach(shards, until, 0 if since else oldest)
        return True

    async def add(self, batch: Batch) -> None:
        """Store entries that were committed elsewhere."""
        prepared = await self._runtime.compute(lambda: self._store.prepare(batch), len(batch))
        await self._committer.commit(StoreChange([Add(prepared)]))
        self.entries_copied += len(batch)

    async def _on_describe(self, _: Contact, request: DescribeShards) -> Holdings:
        unsound = self._store.damaged | self._applier.replacing
        shards = set(request.shards) - unsound
        staged = []
        for name, transaction in self._staging.transactions.items():
            if counts := {shard: n for shard, n in transaction.part_counts.items() if shard in shards}:
                staged.append((name, transaction.sender, counts))
        progress = self._applier.progress
        return Holdings({shard: progress.of(shard) for shard in sorted(shards)}, self._applier.oldest, staged)

    async def _on_copy_committed(self, _: Contact, request: CopyCommitted) -> CopiedPiece | None:
        snapshot, oldest = self._store.snapshot(), self._applier.oldest
        reached = self._applier.progress.at_least(request.until)
        if not reached.issuperset(request.shards) or oldest > (request.since or request.until):
            return None
        return await self._piece(
            snapshot,
            lambda: snapshot.changes(
                request.shards, request.since, request.until, request.resume, PIECE_ENTRIES
            ),
            oldest,
        )

    async def _on_copy_staged(self, _: Contact, request: CopyStaged) -> CopiedPiece | None:
        snapshot, name, shards = self._store.snapshot(), request.transaction, sorted(request.part_counts)
        if any(stored_count(snapshot, name, shard) < count for shard, count in request.part_counts.items()):
            return None
        return await self._piece(
            snapshot, lambda: snapshot.changes(shards, 0, 0, request.resume, PIECE_ENTRIES, name), 0
        )

    async def _piece(
        self, snapshot: Snapshot, read: Callable[[], tuple[Batch, Any]], oldest: int
    ) -> CopiedPiece | None:
        try:
            with snapshot:
                batch, resume = await self._runtime.compute(read, PIECE_ENTRIES)
        except Damaged:
            return None
        return CopiedPiece(batch, resume, oldest)
