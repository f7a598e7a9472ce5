"""Heartbeats between nodes that share shards. They renew leases, compare digests and start repairs."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field

from atlas.errors import AtlasError, Unreachable
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.shards.copying import Copier
from atlas.shards.directory import Directory
from atlas.shards.holders import by_node
from atlas.shards.leases import Grants, Leases
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.runtime import Bell, Runtime, answers, log

_BEAT_SECONDS = 1.0
# Digests also differ while a write is on its way, so only a difference that stands still is repaired.
_STILL_SECONDS = 5.0
_RETRY_SECONDS = 3.0


@dataclass(slots=True)
class _Partner:
    shards: list[int] = field(default_factory=list)
    bell: Bell = field(default_factory=Bell)
    tickets: dict[int, int] = field(default_factory=dict)  # earned by copying
    differences: dict[tuple[int, int, int], float] = field(default_factory=dict)  # since when
    repair: asyncio.Task[None] | None = None


class Heartbeats:
    def __init__(
        self,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        grants: Grants,
        leases: Leases,
        copier: Copier,
        runtime: Runtime,
    ) -> None:
        self.partners: dict[NodeId, _Partner] = {}
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._grants = grants
        self._leases = leases
        self._copier = copier
        self._runtime = runtime
        # After one partner's copy is merged, the next one's is usually identical and need not be sent.
        self._one_repair = asyncio.Lock()
        self._digests: tuple[int, list[int]] = (-1, [])
        self._stopping = False
        self._run = runtime.random.getrandbits(62)
        members.handle("beat", self._on_beat)
        members.handle("farewell", self._on_farewell)

    def start(self) -> None:
        self._ledger.on_change.append(self._regroup)
        self._regroup([])

    async def stop(self) -> None:
        """Give up the leases, so that a planned stop makes no write wait."""
        self._leases.surrender()
        self._stopping = True
        partners = self._members.answering(self.partners)
        await answers(
            {node: self._members.ask(node, "farewell", self._run, _BEAT_SECONDS) for node in partners}
        )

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
        while partner.shards and not self._stopping:
            try:
                await self._beat(node, partner)
            except AtlasError:
                partner.differences = {}
            except Exception:
                log.exception("a heartbeat failed")
            await partner.bell.wait(_BEAT_SECONDS)
        del self.partners[node]

    async def _beat(self, node: NodeId, partner: _Partner) -> None:
        numbers = {shard: self._ledger.number(shard) for shard in partner.shards}
        digests, asked_at = self._own_digests(), self._runtime.now()
        earned, partner.tickets = partner.tickets, {}
        claims = [[shard, number, digests[shard], earned.get(shard, 0)] for shard, number in numbers.items()]
        profile, granted, differing, disputed = await self._members.ask(node, "beat", [self._run, claims])
        self._members.note_profile(node, profile)
        self._leases.extend(node, [(shard, numbers[shard]) for shard in granted], asked_at)

        seen = [(shard, digests[shard], theirs) for shard, theirs, _ in differing]
        partner.differences = {pair: partner.differences.get(pair, asked_at) for pair in seen}
        still = {pair[0] for pair, since in partner.differences.items() if asked_at - since > _STILL_SECONDS}
        tickets = {shard: ticket for shard, _, ticket in differing if ticket or shard in still}
        if tickets and (partner.repair is None or partner.repair.done()) and not partner.tickets:
            wanted = {shard: numbers[shard] for shard in tickets}
            partner.repair = self._runtime.spawn(self._repair(node, partner, wanted, tickets))
        if disputed:
            await self._directory.exchange({node: [shard for shard, _ in disputed]})
            if any(theirs < numbers[shard] for shard, theirs in disputed):
                partner.bell.ring()

    async def _repair(
        self, node: NodeId, partner: _Partner, numbers: dict[int, int], tickets: dict[int, int]
    ) -> None:
        try:
            async with self._one_repair:
                copied = await self._copier.pull(node, numbers)
        except AtlasError as error:
            if not isinstance(error, Unreachable):
                log.warning("%d shards cannot be repaired: %s", len(numbers), error)
                await asyncio.sleep(_RETRY_SECONDS)
            return
        partner.differences = {}
        partner.tickets = {shard: tickets[shard] for shard in copied if tickets[shard]}
        if partner.tickets:
            partner.bell.ring()

    def _own_digests(self) -> list[int]:
        with self._ledger.store.snapshot() as snapshot:
            if snapshot.generation != self._digests[0]:
                self._digests = snapshot.generation, snapshot.digests().tolist()
        return self._digests[1]

    async def _on_farewell(self, sender: Contact, run: Body) -> None:
        self._grants.release(sender.id, run)

    async def _on_beat(self, sender: Contact, body: Body) -> Body:
        run, claims = body
        self._grants.note_run(sender.id, run)
        digests = self._own_digests()
        granted, differing, disputed = [], [], []
        for shard, number, digest, ticket in claims:
            if not self._ledger.holds(shard, number):
                disputed.append([shard, self._ledger.number(shard)])
                continue
            identical = digest == digests[shard]
            if self._grants.renew(sender.id, shard, identical=identical, ticket=ticket):
                granted.append(shard)
            if not identical:
                differing.append([shard, digests[shard], self._grants.ticket(sender.id, shard)])
        return [self._members.profile(), granted, differing, disputed]
