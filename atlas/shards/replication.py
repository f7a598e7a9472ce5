"""One node's part in replication: the mechanisms of this package, assembled."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from math import inf
from typing import Any, TypeVar

from atlas.errors import AtlasError, BadInput, CannotStart, DiskFull, Unavailable
from atlas.overlay.messages import Request
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.access import ShardAccess
from atlas.shards.cluster_status import ClusterStatus
from atlas.shards.committer import Committer
from atlas.shards.data.abandoned import AbandonedStaging
from atlas.shards.data.applying import Applier
from atlas.shards.data.collisions import CollisionGuard
from atlas.shards.data.copying import Copier
from atlas.shards.data.heartbeats import Heartbeats
from atlas.shards.data.messages import CompactStore, VerifyStore
from atlas.shards.data.staging import Staging
from atlas.shards.data.upkeep import StoreUpkeep
from atlas.shards.departures import Departures
from atlas.shards.keys import KeyScheme
from atlas.shards.log.client import LogClient
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.election import Election
from atlas.shards.log.follower import Follower
from atlas.shards.log.leadership import Leadership
from atlas.shards.log.messages import ReportNeeds
from atlas.shards.log.retention import REPORT_SECONDS
from atlas.shards.membership.copies import CopyGuard
from atlas.shards.membership.directory import RETRY_SECONDS, Directory
from atlas.shards.membership.holders import nearest
from atlas.shards.membership.ledger import Doubt, Ledger
from atlas.shards.membership.list_upkeep import ListUpkeep
from atlas.shards.membership.members import Members
from atlas.shards.membership.placement import Placement
from atlas.shards.membership.reconfiguration import Acceptor, Proposer
from atlas.shards.recovery import Recovery
from atlas.shards.runtime import Runtime, logger, outcomes
from atlas.shards.settings import DEFAULT_HISTORY_SECONDS, NetworkSettings
from atlas.shards.staging_client import StagingClient
from atlas.shards.transactions import Transactions
from atlas.storage.journal import Journal
from atlas.storage.store import LocalStore

T = TypeVar("T")


async def _nobody_answers(_: Contact) -> bool:
    return False


class Replication:
    """Builds and starts the parts of replication, and offers the operator's commands.

    The caller owns `peers`, `store` and `journal`, and closes them after `stop`. `twin_answers` says whether
    a node with this one's id is running at another address.
    """

    def __init__(
        self,
        peers: Peers,
        store: LocalStore,
        journal: Journal,
        settings: NetworkSettings,
        runtime: Runtime | None = None,
        *,
        history_seconds: float = DEFAULT_HISTORY_SECONDS,
        twin_answers: Callable[[Contact], Awaitable[bool]] = _nobody_answers,
    ) -> None:
        self.peers = peers
        self.scheme = scheme = KeyScheme(settings)
        self._store, self._journal, self._history_seconds = store, journal, history_seconds
        self.runtime = runtime = runtime or Runtime()

        committer = Committer(store, runtime)
        self.ledger = ledger = Ledger(peers.me.id, committer, runtime)
        self.members = members = Members(peers, ledger, committer, runtime)
        self.directory = directory = Directory(peers, scheme, ledger, members, self._served, runtime)
        proposer = Proposer(ledger, members, directory)

        self.log = log = CommitLog(journal, scheme.shard_count, runtime)
        self.copy_guard = CopyGuard(ledger, members, directory, lambda: log.end, twin_answers, runtime)
        guard = CollisionGuard(store, runtime)
        self.leadership = leadership = Leadership(log, ledger, members, guard.admit_record, runtime)
        self._follower = follower = Follower(log, ledger, members, directory, leadership, runtime)
        self._election = Election(log, ledger, members, leadership, follower, proposer, runtime)
        self._client = client = LogClient(log, ledger, members, directory, leadership, follower, runtime)

        self.staging = staging = Staging(committer, ledger, members, guard, runtime)
        self.applier = applier = Applier(scheme, committer, ledger, log, staging, runtime)
        self._copier = copier = Copier(committer, ledger, members, log, staging, applier, runtime)
        self._heartbeats = heartbeats = Heartbeats(ledger, members, directory, applier, runtime)
        janitor = AbandonedStaging(staging, applier, members, log, client, runtime)
        Acceptor(ledger, members, self._take_over, follower.lease_left)

        stager = StagingClient(ledger, members, directory, scheme.shard_bits, runtime)
        self.transactions = transactions = Transactions(scheme, ledger, members, log, client, stager, runtime)
        self.access = ShardAccess(
            peers, store, directory, client, staging, applier, transactions, history_seconds
        )

        self.cluster = ClusterStatus(
            scheme, store, ledger, members, log, client, copier, janitor, self._served
        )
        self._departures = Departures(ledger, members, directory, proposer, self.cluster, runtime)
        self._recovery = Recovery(
            store, ledger, members, directory, proposer, follower, applier, copier, transactions, self.cluster
        )
        self._duties = (
            log,
            applier,
            leadership,
            follower,
            self._election,
            heartbeats,
            copier,
            janitor,
            StoreUpkeep(store, members, log, applier, copier, runtime),
            Placement(scheme, ledger, members, proposer, self._sizes, lambda: bool(log.closing), runtime),
            ListUpkeep(scheme, ledger, members, directory, heartbeats.partners, runtime),
        )
        self._last_able = -inf

    async def start(self, founding: bool, *, copied: bool = False) -> None:
        """A founder takes every shard, unless its store is already part of a network.

        `copied` says that the data folder is not the one that the node last ran in. Raises `CannotStart`.
        """
        ledger, members = self.ledger, self.members
        if founding:
            ledger.found(self.peers.me)
        await self._note_start(copied)
        # The holders of the shards that this node should have are among its neighbours.
        await self.copy_guard.start(
            nearest(members.me, members.known(), 3 * self.scheme.replicas(ledger.log_shard))
        )
        for duty in self._duties:
            duty.start()
        self.runtime.repeat(self._report_needs, REPORT_SECONDS)

    async def stop(self) -> None:
        if not self.runtime.stopped:
            await self._election.hand_over()
            with suppress(AtlasError):
                await self.applier.sync()
        self._store.interrupt()
        await self.runtime.stop()

    @property
    def ready(self) -> bool:
        """Whether it has found every shard and the log, and has caught up. A brief pause does not count."""
        now, ledger = self.runtime.now(), self.ledger
        found = len(ledger.lists) > ledger.log_shard and self._client.is_connected and not self.log.closing
        if found and self.applier.stuck.isdisjoint(ledger.held) and not ledger.doubt:
            self._last_able = now
        return now - self._last_able < RETRY_SECONDS and not self.members.leaving

    async def status(self) -> dict[str, Any]:
        """The whole network as this node finds it now, at the cost of a message to each node."""
        return await self.cluster.status()

    async def leave(self) -> None:
        """Hand over every shard. Once this returns, the node can stop for good."""
        await self._departures.leave()

    async def evict(self, node: NodeId | str) -> None:
        """Replace a dead node now. Its id is bytes, or hexadecimal as in the status."""
        try:
            identifier = bytes.fromhex(node) if isinstance(node, str) else node
        except ValueError:
            raise BadInput(f"{node!r} is not a node's id; `atlas status` lists the members") from None
        await self._departures.evict(identifier)

    async def recover(self) -> dict[str, Any]:
        """Give up on every node that does not answer now, where there is no majority without them."""
        return await self._recovery.recover()

    async def compact(self) -> dict[str, Any]:
        """Have every live node merge its store, and take what is older than the history off its disk."""
        await self._client.latest()
        replies = await self._ask_every_node(CompactStore(self.log.latest_before(self._history_seconds)))
        return {
            "nodes": len(replies),
            "bytes_before": sum(reply.bytes_before for reply in replies.values()),
            "bytes_after": sum(reply.bytes_after for reply in replies.values()),
            "oldest_version": min(reply.oldest for reply in replies.values()),
        }

    async def verify(self) -> dict[str, Any]:
        """Have every live node check all its checksums, and repair what it can from other holders."""
        replies = await self._ask_every_node(VerifyStore())
        damaged = sum(reply.damaged for reply in replies.values())
        unrepaired = {self.members.contact(node).address: each.unrepaired for node, each in replies.items()}
        return {
            "nodes": len(replies),
            "bytes_checked": sum(reply.bytes_checked for reply in replies.values()),
            "damaged": damaged,
            "repaired": max(0, damaged - sum(map(len, unrepaired.values()))),
            "unrepaired": {address: shards for address, shards in unrepaired.items() if shards},
        }

    async def ask_live_nodes(self, request: Request[T]) -> dict[NodeId, T]:
        """The replies of every node that answers."""
        return await self.members.ask_each(dict.fromkeys(await self.cluster.reports(), request))

    async def _ask_every_node(self, request: Request[T]) -> dict[NodeId, T]:
        nodes = await self.cluster.reports()
        replies = await outcomes({node: self.members.ask(node, request, None) for node in nodes})
        for node, reply in replies.items():
            if isinstance(reply, AtlasError):
                raise Unavailable(f"the node at {self.members.contact(node).address} failed: {reply.detail}")
        return {node: reply for node, reply in replies.items() if not isinstance(reply, AtlasError)}

    async def _note_start(self, copied: bool) -> None:
        ledger = self.ledger
        if self.log.end and not (ledger.starts or ledger.lists) and len(self.members.known()) == 1:
            raise CannotStart(
                "the store's log has lost its records, and no other node is known: "
                "start with an empty folder, and --join the network or restore a dump"
            )
        doubt, holders = ledger.doubt, ledger.held.get(ledger.log_shard)
        # A sole holder applies only what is durable in its log, so it can tell when records are missing.
        # Any holder can tell when they all are.
        can_tell = holders and (len(holders.members) == 1 or not self.log.end)
        cut = can_tell and self.applier.progress.at_least(self.log.end + 1)
        short = self._store.may_be_short or self._journal.may_be_short
        # A store that is cut back to when this node was alone would let it lead the log without the others.
        outdated = short and holders and len(holders.members) == 1 and holders.epoch < self.log.last.epoch
        if self._journal.damaged or cut or outdated:
            logger.warning("this node's copy of the commit log is damaged")
            doubt = Doubt.DAMAGED
        elif (copied or short) and ledger.starts and not doubt and (not holders or len(holders.members) > 1):
            if copied:
                logger.info(
                    "the data folder has been copied or moved, so it is checked against the other nodes"
                )
            else:
                logger.warning(
                    "a log may have lost its end, so the commit log is checked against the other nodes"
                )
            doubt = Doubt.COPIED
        try:
            await ledger.save_self(ledger.starts + 1, doubt)
        except DiskFull:
            if ledger.starts == 1 or doubt:
                raise

    def _served(self, shards: Iterable[int]) -> list[int]:
        held, stuck, damaged = (
            self.ledger.held,
            self.applier.stuck | self.applier.replacing,
            self._store.damaged,
        )
        # A sole holder still answers whatever does not need its damaged blocks.
        return [
            s
            for s in shards
            if s in held and s not in stuck and (s not in damaged or len(held[s].members) == 1)
        ]

    def _sizes(self) -> list[int]:
        with self._store.snapshot() as snapshot:
            sizes: list[int] = snapshot.stored().tolist()
        return sizes

    async def _take_over(self, source: NodeId, shards: list[int]) -> list[int]:
        data = self.ledger.data_shards(shards)
        copied = await self._copier.take_over(source, data) if data else []
        if len(data) < len(shards) and await self._follower.copy_from(source):
            copied.append(self.ledger.log_shard)
        return copied

    async def _report_needs(self) -> None:
        needed = self.access.versions_in_use() + self._copier.versions_in_use
        if not self.members.disk_full():
            needed += self.applier.progress.groups
        oldest = min((version for version in needed if version >= self.log.base.version), default=None)
        turns = [name for name, transaction in self.transactions.open.items() if transaction.has_turn]
        needs = ReportNeeds(oldest, self._history_seconds, self._heartbeats.settled(), turns)
        if (
            holders := self.ledger.lists.get(self.ledger.log_shard)
        ) and holders.leader not in self.members.silent:
            await self.members.ask(holders.leader, needs)
