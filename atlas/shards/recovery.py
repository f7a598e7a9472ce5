"""Going on when a majority of some holders is gone for good. Only the operator can know that it is.

The database is closed by a log record that no shard can apply by itself. Every copy that is left then
stores its entries again under all their keys, with their stamps, so a statement is lost only if no copy is
left under any of its keys. The survivors are declared to hold the shards, and the database is opened. Until
that last step the recovery can be run again, from any node.
"""

from __future__ import annotations

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from atlas.errors import AtlasError, BadInput, Damaged, Unavailable
from atlas.overlay.messages import Request
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.cluster_status import ClusterStatus, NodeReport
from atlas.shards.data.applying import Applier
from atlas.shards.data.copying import PIECE_ENTRIES, Copier
from atlas.shards.data.messages import DescribeShards
from atlas.shards.data.staging import TRANSACTION_BYTES
from atlas.shards.log.follower import Follower
from atlas.shards.log.footprints import EVERYTHING
from atlas.shards.log.leader import DRIFT, LEASE_SECONDS
from atlas.shards.log.messages import Commit, Ruling
from atlas.shards.log.records import Record, RecordKind, pack_part_counts, pack_shards
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import Holder, Holders, by_node, nearest
from atlas.shards.membership.ledger import Doubt, Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.reconfiguration import Proposer, successor
from atlas.shards.runtime import logger, outcomes
from atlas.shards.transactions import Transactions
from atlas.storage.entries import KEY, NO_ENTRIES, Batch, Claims, Index, S
from atlas.storage.store import LocalStore

T = TypeVar("T")

# Epochs and versions that the lost nodes reached unseen must never pass those that replace them.
_LEAP = 1 << 24
_STUCK_SECONDS = 3.0
_CLOSED = b"a recovery is under way; if it was cut short, run `atlas recover` again"


@dataclass(frozen=True, slots=True)
class Salvage(Request[None]):
    """Once the closing `version` is known, drop the outdated shards and apply all that can be applied."""

    version: int
    outdated: list[int]


@dataclass(frozen=True, slots=True)
class Rebuild(Request[None]):
    """Send the entries of some shards to the `heirs` of all their keys.

    From the `whole` shards, which lack no commit, only those are sent that no whole shard has as subjects.
    """

    partial: list[int]
    whole: list[int]
    all_whole: list[int]
    heirs: list[tuple[Contact, list[int]]]


@dataclass(frozen=True, slots=True)
class StoreRebuilt(Request[None]):
    batch: Batch


@dataclass(frozen=True, slots=True)
class Reopen(Request[None]):
    """The shards have all that is left of them, which is now to count as this version."""

    version: int
    shards: list[int]


class Recovery:
    """Leads a recovery on the node that was asked for it, and does each other node's part in one."""

    def __init__(
        self,
        store: LocalStore,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        proposer: Proposer,
        follower: Follower,
        applier: Applier,
        copier: Copier,
        transactions: Transactions,
        status: ClusterStatus,
    ) -> None:
        self._store = store
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._proposer = proposer
        self._follower = follower
        self._applier = applier
        self._copier = copier
        self._status = status
        self._scheme, self._log, self._client = transactions.scheme, transactions.log, transactions.client
        self._runtime = transactions.runtime
        self._every = range(self._scheme.shard_count)
        self._running = asyncio.Lock()
        members.serve(Salvage, self._on_salvage)
        members.serve(Rebuild, self._on_rebuild)
        members.serve(StoreRebuilt, self._on_store)
        members.serve(Reopen, self._on_reopen)

    async def recover(self) -> dict[str, Any]:
        async with self._running:
            return await self._recover()

    async def _recover(self) -> dict[str, Any]:
        log_shard, reports = self._ledger.log_shard, await self._status.reports(thorough=True)
        # The first exchange collects the newest lists, and the second hands them to everyone.
        for _ in range(2):
            await self._directory.exchange(dict.fromkeys(reports, range(log_shard + 1)))
        lists = {shard: self._ledger.lists.get(shard, Holders(1, ())) for shard in range(log_shard + 1)}
        living = {(node, report.profile.incarnation) for node, report in reports.items()}
        survivors = {
            shard: [member.id for member in holders.members if (member.id, member.incarnation) in living]
            for shard, holders in lists.items()
        }
        lost = {shard: lists[shard] for shard in self._every if len(survivors[shard]) < lists[shard].majority}
        log_lost = sum(not reports[node].doubt for node in survivors[log_shard]) < lists[log_shard].majority
        if not log_lost:
            await self._client.reach((await self._ask_leader_for_version()) or 0)
        self._refuse_during_upgrade()
        if lost or log_lost or self._log.closing or await self._some_shard_is_stuck(reports):
            if any(report.damaged for report in reports.values()):
                raise Damaged("a node's store is damaged too: run `atlas verify` first, or restore a dump")
            logger.warning("recovering: %d shards have lost a majority of their holders", len(lost))
            close = await (self._replace_log(lists[log_shard], reports) if log_lost else self._close())
            await self._rebuild(close, lost, survivors, reports)
            await self._commit(RecordKind.OPEN, close.version)
        return {
            "recovered": len(lost),
            "without_survivor": sum(not survivors[shard] for shard in lost),
            "log_recovered": log_lost,
        }

    def _refuse_during_upgrade(self) -> None:
        """Refuse while an upgrade has no OPEN record.

        With the log lost, one that is not known to be committed counts.
        """
        closing = self._log.closing
        if closing and closing.outcome != _CLOSED and closing.version == self._log.oldest:
            raise BadInput(f"nothing can be recovered now: {closing.outcome.decode()}")

    async def _ask_leader_for_version(self) -> int | None:
        try:
            return await self._client.latest()
        except Unavailable:
            if self._log.closing:
                return None
            raise

    async def _some_shard_is_stuck(self, reports: Mapping[NodeId, NodeReport]) -> bool:
        """Whether a commit has been lost by all the holders of a shard, as old copies of folders can do."""

        def stuck(reports: Mapping[NodeId, NodeReport]) -> set[int]:
            return set(self._every).difference(*(each.held.keys() - each.behind for each in reports.values()))

        if not (shards := stuck(reports)):
            return False
        await asyncio.sleep(_STUCK_SECONDS)
        return bool(shards & stuck(await self._status.reports()))

    def _barrier(self, kind: RecordKind) -> Record:
        name = self._runtime.random.randbytes(TRANSACTION_BYTES)
        if kind == RecordKind.CLOSE:
            # Nobody has these parts, so a node that takes no part in the recovery must replace its shards.
            return Record(kind, name, pack_part_counts(dict.fromkeys(self._every, 1)), outcome=_CLOSED)
        return Record(kind, name, writes=EVERYTHING.pack(), subjects=pack_shards(self._every))

    async def _commit(self, kind: RecordKind, began: int) -> int:
        verdict = await self._client.ask(Commit(self._barrier(kind).pack(), began))
        if verdict.ruling != Ruling.COMMITTED:
            raise _cut_short("another recovery has begun")
        return await self._client.reach(verdict.version)

    async def _close(self) -> Record:
        version = await self._commit(RecordKind.CLOSE, 0)
        return self._log.between(version - 1, version)[0]

    async def _replace_log(self, old: Holders, reports: Mapping[NodeId, NodeReport]) -> Record:
        """Make this node the only holder of the most recent copy that is left, and close that."""
        ledger, log, shard = self._ledger, self._log, self._ledger.log_shard
        await self._proposer.seal({shard: old})
        await asyncio.sleep(LEASE_SECONDS * DRIFT)
        for node in reports:
            if node != self._members.me and not await self._follower.copy_from(node):
                raise _cut_short("the commit log cannot be copied to this node")
        self._refuse_during_upgrade()
        holdings = await self._ask_all({node: DescribeShards(list(self._every)) for node in reports})
        reached = max(max(each.through.values(), default=0) for each in holdings.values())
        epoch = max(old.epoch, log.last.epoch) + max(_LEAP, self._runtime.wall_microseconds())
        close = self._barrier(RecordKind.CLOSE)._replace(
            version=max(log.end, reached) + _LEAP,
            epoch=epoch,
            microseconds=max(log.last.microseconds, self._runtime.wall_microseconds()),
        )
        log.append([close])
        if not await log.saved():
            raise _cut_short("this node's disk is full")
        me = self._members.profile()
        ledger.learn({shard: Holders(epoch, (Holder(me.contact, me.incarnation),), me.run)})
        await ledger.save_self(ledger.starts, Doubt.NONE)
        await self._directory.exchange(dict.fromkeys(reports, (shard,)))
        return close

    async def _rebuild(
        self,
        close: Record,
        lost: Mapping[int, Holders],
        survivors: Mapping[int, list[NodeId]],
        reports: Mapping[NodeId, NodeReport],
    ) -> None:
        await self._ask_all({node: Salvage(close.version, []) for node in reports})
        # Moves that were under way have ended by now, and no others begin while the database is closed.
        await self._directory.exchange(dict.fromkeys(reports, self._every))
        heirs = {
            shard: survivors[shard] or nearest(self._scheme.network_key(shard), reports, 1)
            if shard in lost
            else [node for node in self._ledger.lists[shard].ids if node in reports]
            for shard in self._every
        }
        filled = await self._proposer.fill(lost, {s: heirs[s] for s in lost}, {s: [] for s in lost})
        if any(len(filled[shard]) < len(heirs[shard]) for shard in lost):
            raise _cut_short("a node cannot take shards")
        await self._spread_entries(close, heirs, reports)
        await self._ask_all({node: Reopen(close.version, shards) for node, shards in by_node(heirs).items()})
        leap = max(_LEAP, self._runtime.wall_microseconds())
        new = {
            shard: successor(old, old.epoch + leap, heirs[shard], filled[shard])
            for shard, old in lost.items()
        }
        await self._proposer.announce(lost, new)
        await self._directory.exchange(dict.fromkeys(reports, tuple(new)))

    async def _spread_entries(
        self, close: Record, heirs: Mapping[int, list[NodeId]], reports: Mapping[NodeId, NodeReport]
    ) -> None:
        log = self._log
        last = max([log.base.version, *(record.version for record in log.between(0, close.version - 1)[-1:])])
        holdings = await self._ask_all({node: DescribeShards(list(self._every)) for node in reports})
        whole = {
            s: node
            for node, each in holdings.items()
            for s, version in each.through.items()
            if version == last
        }
        # A copy from before the history could bring removed statements back, so it is a last resort.
        outdated = {
            node: [s for s, version in each.through.items() if version < log.base.version and s in whole]
            for node, each in holdings.items()
        }
        await self._ask_all({node: Salvage(close.version, shards) for node, shards in outdated.items()})
        targets = [(self._members.contact(node), shards) for node, shards in by_node(heirs).items()]
        for node, each in holdings.items():
            partial_shards = [s for s, version in each.through.items() if version > last or s not in whole]
            own = [shard for shard, source in whole.items() if source == node]
            await self._ask_all({node: Rebuild(partial_shards, own, list(whole), targets)})

    async def _ask_all(self, requests: Mapping[NodeId, Request[T]]) -> dict[NodeId, T]:
        replies = await outcomes(
            {node: self._members.ask(node, each, None) for node, each in requests.items()}
        )
        for reply in replies.values():
            if isinstance(reply, AtlasError):
                raise _cut_short(reply.detail)
        return {node: reply for node, reply in replies.items() if not isinstance(reply, AtlasError)}

    async def _on_salvage(self, _: Contact, request: Salvage) -> None:
        await self._client.reach(request.version)
        self._store.allow_forgetting(0)
        applier = self._applier
        await applier.changed.until(
            lambda: applier.kept <= applier.stuck | applier.progress.at_least(request.version)
        )
        async with applier.pausing(self._every):
            await applier.drop(applier.kept.intersection(request.outdated))
            await applier.salvage(applier.kept.difference(request.outdated))

    async def _on_rebuild(self, _: Contact, request: Rebuild) -> None:
        is_whole = np.zeros(self._scheme.shard_count, np.bool_)
        is_whole[request.all_whole] = True
        with self._store.snapshot() as snapshot:
            for shards, skipped in ((request.partial, np.zeros_like(is_whole)), (request.whole, is_whole)):
                resume, more = None, bool(shards)
                while more:
                    read = partial(
                        snapshot.changes, sorted(shards), 0, self._log.committed, resume, PIECE_ENTRIES
                    )
                    found, resume = await self._runtime.compute(read, PIECE_ENTRIES)
                    batch = await self._runtime.compute(
                        partial(self._under_all_keys, found, skipped), len(found)
                    )
                    await self._deliver(batch, request.heirs)
                    more = resume is not None

    def _under_all_keys(self, found: Batch, skipped: np.ndarray[Any, np.dtype[np.bool_]]) -> Batch:
        parts = [NO_ENTRIES]
        for index, rows in found.entries.items():
            if index is Index.SUBJECT:
                parts.append(rows)
            elif index is not Index.NAME:
                parts.append(rows.compress(~skipped[self._scheme.shards(rows[S])], axis=1))
        entries = np.concatenate(parts, axis=1)
        entries[KEY] = entries[S]
        return self._scheme.index(Claims(entries, found.terms))

    async def _deliver(self, batch: Batch, heirs: list[tuple[Contact, list[int]]]) -> None:
        self._members.hear_of(heir for heir, _ in heirs)
        for heir, shards in heirs:
            share = await self._runtime.compute(
                partial(batch.select, shards, self._scheme.shard_bits), len(batch)
            )
            if len(share):
                await self._ask_all({heir.id: StoreRebuilt(share)})

    async def _on_store(self, _: Contact, request: StoreRebuilt) -> None:
        await self._copier.add(request.batch)

    async def _on_reopen(self, _: Contact, request: Reopen) -> None:
        async with self._applier.pausing(request.shards):
            await self._applier.reach(request.shards, request.version, request.version)


def _cut_short(why: str) -> Unavailable:
    return Unavailable(f"the recovery was cut short, so run it again: {why}")
