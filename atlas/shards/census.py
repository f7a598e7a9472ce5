"""The state of the whole network, gathered by asking every node. No node keeps a list of all the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from atlas.overlay.peers import Body, Contact, NodeId
from atlas.shards.copying import Copier
from atlas.shards.finishing import Finisher
from atlas.shards.holders import by_node, nearest
from atlas.shards.keys import KeyScheme
from atlas.shards.leases import Leases
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members


@dataclass(frozen=True, slots=True)
class Report:
    """What one node says of itself."""

    life: int
    leaving: bool
    held: list[list[int]]  # each shard, the number of its list, and how many are on it
    staged: list[int]
    sealed: list[int]
    behind: list[int]  # held, but without a lease
    entries: int
    tombstones: int
    entries_copied: int
    unfinished_writes: int
    partners: list[Body]
    acquaintances: list[Body]


class Census:
    def __init__(
        self,
        scheme: KeyScheme,
        ledger: Ledger,
        members: Members,
        leases: Leases,
        copier: Copier,
        finisher: Finisher,
    ) -> None:
        self._scheme = scheme
        self._ledger = ledger
        self._members = members
        self._leases = leases
        self._copier = copier
        self._finisher = finisher
        members.handle("report", self._on_report)

    async def reports(self, *, thorough: bool = False) -> dict[NodeId, Report]:
        """From every node that answers. Unless `thorough`, those known to be silent are not waited for."""
        members = self._members
        reports: dict[NodeId, Report] = {}
        asked: set[NodeId] = set()
        wave = members.known()
        while wave:
            asked.update(wave)
            replies = await members.ask_each(
                "report", dict.fromkeys(wave if thorough else members.answering(wave))
            )
            named: dict[NodeId, Body] = {}
            for node, reply in replies.items():
                report = reports[node] = Report(**reply)
                named.update({wire[0]: wire for wire in report.partners + report.acquaintances})
            wave = [node for node in named if node not in asked]
            members.hear_of(Contact(*named[node]) for node in wave)
        return reports

    async def status(self) -> dict[str, Any]:
        reports = await self.reports()
        own = reports[self._members.me]
        missing = {wire[0] for report in reports.values() for wire in report.partners} - reports.keys()
        shards = self._shard_states(reports)
        if shards["unavailable"]:
            # With all of a shard's holders down, only the lists remembered here still name them.
            held = {shard for report in reports.values() for shard, _, _ in report.held}
            lost = (holders for shard, holders in self._ledger.lists.items() if shard not in held)
            missing.update(node for holders in lost for node in holders.ids if node not in reports)
        unfinished = sum(report.unfinished_writes for report in reports.values())
        return {
            "id": self._members.me.hex(),
            "members": [self._member(node, reports.get(node)) for node in sorted({*reports, *missing})],
            "entries": own.entries,
            "tombstones": own.tombstones,
            "shards": len(own.held),
            "settled": not any(shards.values()) and not unfinished,
            "repair": {
                **shards,
                "unfinished_writes": unfinished,
                "entries_copied": sum(report.entries_copied for report in reports.values()),
            },
        }

    def _member(self, node: NodeId, report: Report | None) -> dict[str, Any]:
        return {
            "id": node.hex(),
            "address": self._members.contact(node).address,
            "alive": report is not None,
            "leaving": report is not None and report.leaving,
            "shards": report and len(report.held),
            "entries": report and report.entries,
            "tombstones": report and report.tombstones,
        }

    def _shard_states(self, reports: Mapping[NodeId, Report]) -> dict[str, int]:
        """How many shards are in each kind of trouble. A shard counts only under its worst."""
        copies: dict[int, dict[NodeId, tuple[int, int]]] = {}
        for node, report in reports.items():
            for shard, number, size in report.held:
                copies.setdefault(shard, {})[node] = number, size
        changing = {shard for report in reports.values() for shard in report.sealed}
        behind = {shard for report in reports.values() for shard in report.behind}
        staying = [node for node, report in reports.items() if not report.leaving]
        counts = dict.fromkeys(("unavailable", "short", "moving", "catching_up"), 0)
        for shard in range(self._scheme.shard_count):
            found = copies.get(shard, {})
            newest = max(found.values(), default=(0, 1))
            current = sum(copy == newest for copy in found.values())
            ideal = nearest(self._scheme.network_key(shard), staying, self._scheme.settings.replicas)
            if 2 * current <= newest[1]:
                counts["unavailable"] += 1
            elif current < newest[1]:
                counts["short"] += 1
            elif shard in changing or found.keys() != set(ideal):
                counts["moving"] += 1
            elif shard in behind:
                counts["catching_up"] += 1
        return counts

    async def _on_report(self, _: Contact, __: Body) -> Body:
        ledger, members = self._ledger, self._members
        held = list(ledger.held)
        with ledger.store.snapshot() as snapshot:
            live, tombstones = snapshot.sizes()
        partners = by_node({shard: holders.ids for shard, holders in ledger.held.items()})
        report = Report(
            life=ledger.life,
            leaving=members.leaving,
            held=[[shard, holders.number, len(holders.members)] for shard, holders in ledger.held.items()],
            staged=sorted(ledger.staged),
            sealed=list(ledger.votes),
            behind=sorted(set(held).difference(self._leases.served(held))),
            entries=int(live[held].sum()),
            tombstones=int(tombstones[held].sum()),
            entries_copied=self._copier.entries_copied,
            unfinished_writes=self._finisher.abandoned(),
            partners=[members.contact(node).to_wire() for node in partners],
            acquaintances=[members.contact(node).to_wire() for node in members.answering(members.known())],
        )
        return {field.name: getattr(report, field.name) for field in fields(report)}
