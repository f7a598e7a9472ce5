"""The operator's ways to take a node out: it leaves, or it is dead and is evicted."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from atlas.errors import BadInput, NotFound, Unavailable
from atlas.overlay.messages import Request
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.cluster_status import ClusterStatus
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.holders import by_node
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.reconfiguration import Proposer
from atlas.shards.runtime import Runtime, pauses

_STALL_SECONDS = 30.0
_SEAL_SECONDS = 8.0


@dataclass(frozen=True, slots=True)
class Evict(Request[int]):
    """Replace a dead node without waiting. The reply counts the lists here that still name it."""

    node: NodeId


class Departures:
    """Starts the moves that take a node off every holder list, and waits until they are done."""

    def __init__(
        self,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        proposer: Proposer,
        cluster: ClusterStatus,
        runtime: Runtime,
    ) -> None:
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._proposer = proposer
        self._cluster = cluster
        self._next_seal = runtime.now()
        self._now = runtime.now
        members.serve(Evict, self._on_evict)

    async def leave(self) -> None:
        members = self._members
        await members.greet(members.known())
        if self._ledger.held and not set(members.volunteers()) - {members.me}:
            raise BadInput("this node cannot leave: no other node is there to take its shards")
        involved = set(self._ledger.held)
        members.leaving = True
        try:
            await members.greet(members.answering(members.known()))
            await self._drain(
                lambda: self._hand_over(involved), "this node stays: too few live nodes can take its shards"
            )
        except BaseException:
            members.leaving = False
            raise

    async def evict(self, node: NodeId) -> None:
        reports = await self._cluster.reports(thorough=True)
        if node in reports:
            raise BadInput(f"node {node.hex()} is alive; to take it out, run `atlas leave` on it")
        named = any(each.id == node for report in reports.values() for each in report.partners)
        if not named and node not in self._members.silent:
            raise NotFound(f"the network has no node {node.hex()}; `atlas status` lists the members")

        async def left_to_replace() -> int:
            return sum((await self._members.ask_each(dict.fromkeys(reports, Evict(node)))).values())

        await self._drain(
            left_to_replace,
            "the node still holds shards, because a majority of their holders do not answer. "
            "Bring holders back or, if they are gone for good, run `atlas recover`",
        )

    async def _hand_over(self, involved: set[int]) -> int:
        """The number of shards that still depend on this node."""
        ledger = self._ledger
        involved.update(ledger.held, ledger.incoming)
        if ledger.held:
            return len(involved) + len(ledger.held)
        revision = ledger.revision
        await self._directory.exchange(by_node({s: ledger.lists[s].ids for s in sorted(involved)}))
        # A list that names this node may be on its way. A seal makes the holders settle that either way.
        if ledger.incoming and self._now() >= self._next_seal:
            self._next_seal = self._now() + _SEAL_SECONDS
            await self._proposer.seal({shard: ledger.lists[shard] for shard in sorted(ledger.incoming)})
        # This node may be the only one that knows of a new list, and must not take that away with it.
        lists = {shard: ledger.lists[shard] for shard in sorted(involved)}
        told = await self._proposer.fill(lists, {s: lists[s].ids for s in lists}, {s: [] for s in lists})
        unsure = {shard for shard, holders in lists.items() if len(told[shard]) < holders.majority}
        return len(unsure | ledger.incoming) + (ledger.revision != revision)

    async def _drain(self, remaining: Callable[[], Awaitable[int]], complaint: str) -> None:
        """Wait for as long as the count keeps falling, or some large shard is still being copied."""
        lowest, deadline, copied = None, 0.0, await self._copied()
        for pause in pauses():
            if not (count := await remaining()):
                return
            if lowest is None or count < lowest:
                lowest, deadline = count, self._now() + _STALL_SECONDS
            elif self._now() > deadline:
                before, copied = copied, await self._copied()
                if copied <= before:
                    raise Unavailable(complaint)
                deadline = self._now() + _STALL_SECONDS
            await asyncio.sleep(pause)

    async def _copied(self) -> int:
        return sum(report.entries_copied for report in (await self._cluster.reports()).values())

    async def _on_evict(self, _: Contact, request: Evict) -> int:
        node = request.node
        count = sum(node in holders.ids for holders in self._ledger.held.values())
        if count and node not in self._members.evicted:
            self._members.evict(node)
        return count
