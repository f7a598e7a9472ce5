"""What the query engine sees of replication: a version to read, holders that have it, and transactions."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from datetime import datetime
from weakref import WeakKeyDictionary

from atlas.errors import ShardUnavailable, VersionGone
from atlas.limits import Budget
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.data.applying import Applier
from atlas.shards.data.staging import Staging
from atlas.shards.keys import KeyScheme
from atlas.shards.log.client import LogClient
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.messages import ReadVersion
from atlas.shards.membership.directory import Directory
from atlas.shards.transactions import Transactions
from atlas.shards.view import View
from atlas.storage.snapshot import Snapshot
from atlas.storage.store import LocalStore

# How long a read waits for this node to apply a commit, before another holder is tried.
_APPLY_SECONDS = 1.0


class NotServing(ShardUnavailable):
    """This node lacks a shard at the version that is being read. Ask another holder."""


class ShardAccess:
    """The engine's way to this node's shards and to the holders of the others, at a chosen version."""

    def __init__(
        self,
        peers: Peers,
        store: LocalStore,
        directory: Directory,
        client: LogClient,
        staging: Staging,
        applier: Applier,
        transactions: Transactions,
        history_seconds: float,
    ) -> None:
        self.peers = peers
        self.scheme: KeyScheme = transactions.scheme
        self.log: CommitLog = transactions.log
        self.transactions = transactions
        self._store = store
        self._directory = directory
        self._client = client
        self._staging = staging
        self._applier = applier
        self._history_seconds = history_seconds
        self._every_shard = frozenset(range(self.scheme.shard_count))
        self._in_use: WeakKeyDictionary[Budget, int] = WeakKeyDictionary()

    @property
    def is_connected(self) -> bool:
        """Whether this node hears of new commits."""
        return self._client.is_connected

    async def choose_version(self, at: int | datetime | None = None) -> int:
        """The latest version, which has every write acknowledged before this call; or an earlier one."""
        if at is None:
            return await self._client.latest()
        version, time = (at, None) if isinstance(at, int) else (None, round(at.timestamp() * 1e6))
        return await self._client.reach(
            await self._client.ask(ReadVersion(version, time, self._history_seconds))
        )

    def keep(self, version: int, budget: Budget) -> None:
        """Keep a version readable everywhere for as long as the request with this budget runs."""
        self._in_use[budget] = min(version, self._in_use.get(budget, version))

    def versions_in_use(self) -> list[int]:
        reading = [version for budget, version in self._in_use.items() if not budget.is_over]
        return reading + [
            each.version for each in self.transactions.open.values() if each.version is not None
        ]

    def serves(self, view: View, shards: Collection[int] | None = None) -> bool:
        """Whether this node can answer for all of `shards` (None: every shard) at once."""
        wanted = self._every_shard if shards is None else shards
        return self._has(view, wanted) and self._store.damaged.isdisjoint(wanted)

    async def catch_up(self, view: View, shards: Collection[int] | None = None) -> None:
        """Wait briefly for this node to apply the view's version to those of the shards that it can."""
        applier = self._applier

        def is_done() -> bool:
            coming = applier.kept - applier.progress.at_least(view.version)
            if coming := coming - applier.stuck - applier.paused:
                return shards is not None and coming.isdisjoint(shards)
            return True

        if len(applier.progress.at_least(view.version)) < self.scheme.shard_count:
            await applier.changed.until(is_done, _APPLY_SECONDS)

    async def read(self, view: View, shards: Collection[int] | None) -> Snapshot:
        """The shards as the view has them, or `NotServing`. The snapshot may go to a thread."""
        await self.catch_up(view, shards)
        return self.read_now(view, shards)

    def read_now(self, view: View, shards: Collection[int] | None) -> Snapshot:
        """Like `read`, but it does not wait for this node to catch up."""
        if not self._has(view, self._every_shard if shards is None else shards):
            raise NotServing(f"the node at {self.peers.me.address} lacks a shard at version {view.version}")
        snapshot = self._store.snapshot(view.version, view.transaction)
        # Tested afterwards, because a compaction may end at any moment.
        if view.version < self._applier.oldest:
            raise _gone(view.version)
        return snapshot

    def local(self) -> Snapshot:
        """Whatever this node has, of any version. A term's text is right wherever it is found."""
        return self._store.snapshot()

    async def readers(
        self, shards: Collection[int], avoid: Collection[NodeId] = ()
    ) -> dict[Contact, list[int]]:
        """One holder for each shard: this node where it can, otherwise few and live ones.

        The nodes in `avoid` have just failed this request. Their shards' holder lists are fetched
        anew, and they are chosen again only where there is no other holder. Raises `ShardUnavailable`.
        """
        return await self._directory.readers(shards, avoid)

    def last_changes(self, version: int) -> list[int]:
        """For each shard, the last version up to this one that changed a statement with its subject there."""
        self._check_kept(version)
        return self.log.changes.of_shards(version)

    def last_change_of(self, predicates: Iterable[int], version: int) -> int:
        """A version since which, up to this one, no statement with one of the predicates has changed."""
        self._check_kept(version)
        return self.log.changes.of_predicates(predicates, version)

    def _check_kept(self, version: int) -> None:
        if version < self.log.base.version:
            raise _gone(version)

    def _has(self, view: View, shards: Collection[int]) -> bool:
        reached = self._applier.progress.at_least(view.version)
        if len(reached) < self.scheme.shard_count and not reached.issuperset(shards):
            return False
        if view.transaction is None:
            return True
        return len(self._staging.complete(view.transaction, view.part_counts, shards)) == len(shards)


def _gone(version: int) -> VersionGone:
    return VersionGone(f"version {version} is no longer kept (--keep-history)")
