"""Keeping this node's knowledge of holder lists, and of silent nodes, up to date in the background."""

from __future__ import annotations

from collections.abc import Collection
from math import inf

from atlas.overlay.peers import NodeId
from atlas.shards.keys import KeyScheme
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import by_node, nearest
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime

_REVIEW_SECONDS = 2.0
_REFRESH_SECONDS = 30.0


class ListUpkeep:
    """The background task that looks lists up.

    `partners` gives the nodes that this one exchanges heartbeats with.
    """

    def __init__(
        self,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        partners: Collection[NodeId],
        runtime: Runtime,
    ) -> None:
        self._scheme = scheme
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._partners = partners
        self._runtime = runtime
        self._doubted: set[int] = set()
        self._refreshed = (-1, -inf)  # the members' revision, and when

    def start(self) -> None:
        self._runtime.repeat(self._find_missing, _REVIEW_SECONDS)
        self._runtime.repeat(self._refresh, _REVIEW_SECONDS)

    async def _find_missing(self) -> None:
        """Look for lists that this node has never seen, or whose announcement it may have missed."""
        ledger, members = self._ledger, self._members
        members.probe(self._partners)

        def others(shard: int) -> list[NodeId]:
            return [node for node in members.answering(ledger.lists[shard].ids) if node != members.me]

        # Heartbeats bring the lists of the shards held here, unless their other holders are all gone.
        cut_off = [s for s, holders in ledger.held.items() if len(holders.members) > 1 and not others(s)]
        doubted = {*ledger.incoming, *cut_off}
        lasting, self._doubted = sorted(doubted & self._doubted), doubted
        asked = {shard: others(shard) for shard in lasting}
        await self._directory.exchange(by_node(asked))
        wanted = {shard for shard, nodes in asked.items() if not nodes}
        if len(ledger.lists) <= ledger.log_shard:
            wanted.update(shard for shard in range(ledger.log_shard + 1) if shard not in ledger.lists)
        if wanted:
            await self._directory.look_up(sorted(wanted))

    async def _refresh(self) -> None:
        """Look up other nodes' shards too, since a chain starts again for each stale list that it meets."""
        ledger, members, now = self._ledger, self._members, self._runtime.now()
        known = members.answering(members.known())
        revision, when = self._refreshed
        if revision == members.revision and now - when < _REFRESH_SECONDS:
            return
        revision = members.revision
        # No heartbeat concerns a shard that is held here alone, and an old folder may be wrong about that.
        unshared = [*(shard for shard in ledger.lists if shard not in ledger.held), *ledger.held_alone()]
        epochs = {shard: ledger.epoch(shard) for shard in unshared}

        def informant(shard: int) -> list[NodeId]:
            nodes = known + members.answering(ledger.lists[shard].ids)
            return nearest(self._scheme.network_key(shard), (n for n in nodes if n != members.me), 1)

        asked = {shard: informant(shard) for shard in epochs}
        await self._directory.exchange(by_node(asked), tell=False)
        if all(ledger.epoch(shard) == epoch for shard, epoch in epochs.items()):
            self._refreshed = revision, now
