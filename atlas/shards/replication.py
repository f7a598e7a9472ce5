"""One node's part in keeping every shard on its holders: the mechanisms of this package, assembled."""

from __future__ import annotations

from collections.abc import Callable, Collection
from math import inf
from typing import Any

from atlas.errors import BadInput
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.access import NotServing
from atlas.shards.census import Census
from atlas.shards.copying import Copier
from atlas.shards.departures import Departures
from atlas.shards.directory import PATIENCE_SECONDS, Directory
from atlas.shards.finishing import Finisher
from atlas.shards.heartbeats import Heartbeats
from atlas.shards.holders import by_node, nearest
from atlas.shards.holding import Holding
from atlas.shards.keys import KeyScheme
from atlas.shards.leases import Grants, Leases
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.moves import Mover
from atlas.shards.pending import Pending
from atlas.shards.placement import Placement
from atlas.shards.quorum import Quorum
from atlas.shards.recovery import Recovery
from atlas.shards.runtime import Runtime
from atlas.shards.settings import NetworkSettings
from atlas.shards.writes import Writer
from atlas.storage.entries import Batch, Claims
from atlas.storage.snapshot import Snapshot
from atlas.storage.store import Store

_UPKEEP_SECONDS = 2.0
_REFRESH_SECONDS = 30.0


class Replication:
    """Implements `ShardAccess`. The caller owns `peers` and `store`, and closes them after `stop`."""

    def __init__(
        self, peers: Peers, store: Store, settings: NetworkSettings, runtime: Runtime | None = None
    ) -> None:
        self.peers = peers
        self.scheme = scheme = KeyScheme(settings)
        self._store = store
        self._runtime = runtime = runtime or Runtime()
        self._ledger = ledger = Ledger(peers.me.id, store, runtime)
        self._members = members = Members(peers, ledger, runtime)
        self._leases = leases = Leases(ledger, runtime)
        self._directory = directory = Directory(peers, scheme, ledger, members, leases, runtime)
        grants, pending = Grants(ledger, runtime), Pending(ledger, runtime)
        copier = Copier(ledger, members, pending, runtime)
        mover = Mover(ledger, members, directory)
        Holding(ledger, members, grants, pending, copier, runtime)
        quorum = Quorum(ledger, members, directory, runtime)
        self._writer = writer = Writer(peers, scheme, ledger, members, quorum, runtime)
        self._finisher = Finisher(ledger, members, pending, writer, runtime)
        self._heartbeats = Heartbeats(ledger, members, directory, grants, leases, copier, runtime)
        self._placement = Placement(scheme, ledger, members, mover, runtime)
        self._census = census = Census(scheme, ledger, members, leases, copier, self._finisher)
        self._departures = Departures(ledger, members, directory, mover, census, runtime)
        self._recovery = Recovery(scheme, ledger, members, directory, mover, writer, census, runtime)
        self._last_able = -inf
        self._doubted: set[int] = set()
        self._refreshed = (-1, -inf)  # the members' version, and when

    async def start(self, founding: bool) -> None:
        """A founder takes every shard, unless its store is already part of a network."""
        await self._ledger.open(self.peers.me if founding else None)
        self._heartbeats.start()
        self._placement.start()
        self._finisher.start()
        # The holders of the shards that this node should have are among its neighbours.
        neighbours = nearest(self.peers.me.id, self._members.known(), 3 * self.scheme.settings.replicas)
        self._runtime.spawn(self._members.greet(neighbours))
        self._runtime.repeat(self._upkeep, _UPKEEP_SECONDS)
        self._runtime.repeat(self._refresh, _UPKEEP_SECONDS)

    async def stop(self) -> None:
        await self._finisher.stop()
        await self._heartbeats.stop()
        await self._runtime.stop()
        await self._ledger.close()

    @property
    def ready(self) -> bool:
        """Whether it has found every shard and caught up on its own. The pause of a move does not count."""
        now = self._runtime.now()
        if len(self._ledger.lists) == self.scheme.shard_count and self._leases.serves(self._ledger.held):
            self._last_able = now
        return now - self._last_able < PATIENCE_SECONDS and not self._members.leaving

    def serves(self, shards: Collection[int] | None = None) -> bool:
        return self._leases.serves(shards)

    def read(self, shards: Collection[int] | None) -> Snapshot:
        if not self._leases.serves(shards):
            raise NotServing(f"the node at {self.peers.me.address} cannot vouch for a shard that is needed")
        return self._store.snapshot()

    def local(self) -> Snapshot:
        return self._store.snapshot()

    async def readers(
        self, shards: Collection[int], avoid: Collection[NodeId] = ()
    ) -> dict[Contact, list[int]]:
        return await self._directory.readers(shards, avoid)

    async def write(self, claims: Claims) -> None:
        await self._writer.write(claims)

    async def finished(self, stamps: Collection[int] | None = None) -> None:
        await self._finisher.finished(stamps)

    def watch(self, listener: Callable[[Batch], None]) -> None:
        self._ledger.on_entries.append(listener)

    async def status(self) -> dict[str, Any]:
        """The whole network as this node finds it now, at the cost of a message to each node."""
        return await self._census.status()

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
        """Give up on every node that does not answer now, where shards have no majority without them."""
        return await self._recovery.recover()

    async def _upkeep(self) -> None:
        """Look for lists that this node has never seen, or whose announcement it may have missed."""
        ledger, me = self._ledger, self.peers.me.id
        self._members.probe(self._heartbeats.partners)
        doubted = {*ledger.staged, *ledger.held}.difference(self._leases.served(ledger.held))
        lasting, self._doubted = sorted(doubted & self._doubted), doubted
        others = {s: [n for n in self._members.answering(ledger.lists[s].ids) if n != me] for s in lasting}
        await self._directory.exchange(by_node(others))
        wanted = {shard for shard, nodes in others.items() if not nodes}
        if len(ledger.lists) < self.scheme.shard_count:
            wanted.update(shard for shard in range(self.scheme.shard_count) if shard not in ledger.lists)
        if wanted:
            await self._directory.look_up(sorted(wanted))

    async def _refresh(self) -> None:
        """Follow other nodes' shards too: a chain starts again for each stale list that it meets."""
        ledger, members, now = self._ledger, self._members, self._runtime.now()
        known = members.answering(members.known())
        version, when = self._refreshed
        if version == members.version and now - when < _REFRESH_SECONDS:
            return
        version = members.version
        numbers = {shard: ledger.number(shard) for shard in ledger.lists if shard not in ledger.held}
        asked = {
            shard: nearest(
                self.scheme.network_key(shard), known + members.answering(ledger.lists[shard].ids), 1
            )
            for shard in numbers
        }
        await self._directory.exchange(by_node(asked), tell=False)
        if all(ledger.number(shard) == number for shard, number in numbers.items()):
            self._refreshed = version, now
