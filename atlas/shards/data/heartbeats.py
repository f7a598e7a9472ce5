"""Heartbeats between nodes that share shards. They notice failures, and compare lists and progress."""

from __future__ import annotations

from dataclasses import dataclass, field

from atlas.errors import AtlasError
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.data.applying import Applier
from atlas.shards.data.messages import Heartbeat, HeartbeatReply
from atlas.shards.data.progress import ShardProgress
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import by_node
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Bell, Runtime, logger

_BEAT_SECONDS = 1.0


@dataclass(slots=True)
class _Partner:
    shards: list[int] = field(default_factory=list)
    bell: Bell = field(default_factory=Bell)
    durable: ShardProgress = field(default_factory=lambda: ShardProgress({}))


class Heartbeats:
    """Calls each node that shares a shard with this one, and keeps what it says of its progress."""

    def __init__(
        self, ledger: Ledger, members: Members, directory: Directory, applier: Applier, runtime: Runtime
    ) -> None:
        self.partners: dict[NodeId, _Partner] = {}
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._applier = applier
        self._runtime = runtime
        members.serve(Heartbeat, self._on_heartbeat)

    def start(self) -> None:
        self._ledger.on_change.append(self._regroup)
        self._regroup([])

    def settled(self) -> dict[int, list[int]]:
        """By version, this node's shards that have reached it on the disks of a majority of their holders."""
        durable = {node: partner.durable for node, partner in self.partners.items()}
        durable[self._members.me] = self._durable()
        settled: dict[int, list[int]] = {}
        for shard in self._ledger.data_shards(self._ledger.held):
            holders = self._ledger.held[shard]
            versions = sorted([durable[node].of(shard) if node in durable else 0 for node in holders.ids])
            settled.setdefault(versions[-holders.majority], []).append(shard)
        return settled

    def _durable(self) -> ShardProgress:
        """A sealed shard does not count: its next holders may already have copied all that they will."""
        return self._applier.durable.without(self._ledger.votes)

    def _regroup(self, changed: list[int]) -> None:
        if changed and all(shard in self._ledger.votes for shard in changed):
            return
        shared = by_node({shard: holders.ids for shard, holders in self._ledger.held.items()})
        shared.pop(self._members.me, None)
        for node in shared:
            if node not in self.partners:
                self.partners[node] = _Partner()
                self._runtime.spawn(self._keep_beating(node, self.partners[node]))
        for node, partner in self.partners.items():
            partner.shards = shared.get(node, [])
            partner.bell.ring()

    async def _keep_beating(self, node: NodeId, partner: _Partner) -> None:
        while partner.shards:
            try:
                await self._beat(node, partner)
            except AtlasError:
                partner.durable = ShardProgress({})
            except Exception:
                logger.exception("a heartbeat failed")
            await partner.bell.wait(_BEAT_SECONDS)
        del self.partners[node]

    async def _beat(self, node: NodeId, partner: _Partner) -> None:
        epochs = {shard: self._ledger.epoch(shard) for shard in partner.shards}
        reply = await self._members.ask(node, Heartbeat(self._members.profile(), epochs))
        self._members.note_welcome(reply.welcome)
        partner.durable = ShardProgress(reply.durable)
        if reply.disputed:
            await self._directory.exchange({node: list(reply.disputed)})

    async def _on_heartbeat(self, _: Contact, beat: Heartbeat) -> HeartbeatReply:
        ledger = self._ledger
        disputed = {
            shard: ledger.epoch(shard) for shard, n in beat.epochs.items() if ledger.epoch(shard) != n
        }
        return HeartbeatReply(self._members.welcome(beat.profile), disputed, self._durable().listed())
