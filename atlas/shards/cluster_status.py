"""The state of the whole network, gathered by asking every node. No node keeps a list of all the others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from atlas.overlay.messages import Request, wire
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.data.abandoned import AbandonedStaging
from atlas.shards.data.copying import Copier
from atlas.shards.keys import KeyScheme
from atlas.shards.log.client import LogClient
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.membership.holders import by_node, majority_of, nearest
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.membership.messages import Profile
from atlas.storage.entries import Index
from atlas.storage.store import LocalStore

# The others repeat entries of these, or are no statements.
_COUNTED = [index for index in Index if index not in (Index.NUMBER, Index.TIME, Index.NAME, Index.INNER)]
_TROUBLES = ("unavailable", "short", "moving", "catching_up")


@wire
@dataclass(frozen=True, slots=True)
class NodeReport:
    """What one node says of itself. The commit log counts as a shard in `held`, `sealed` and `behind`."""

    profile: Profile
    doubt: str
    held: dict[int, tuple[int, int]]  # each list's epoch, and how many are on it
    sealed: list[int]
    behind: list[int]
    damaged: list[int]
    entries: int
    tombstones: int
    disk_bytes: int
    entries_copied: int
    unfinished_writes: int
    partners: list[Contact]
    acquaintances: list[Contact]


@dataclass(frozen=True, slots=True)
class DescribeNode(Request[NodeReport]):
    """Ask a node for its report."""


class ClusterStatus:
    """Gathers the nodes' reports into one status. `served` picks the shards that this node can answer for."""

    def __init__(
        self,
        scheme: KeyScheme,
        store: LocalStore,
        ledger: Ledger,
        members: Members,
        log: CommitLog,
        client: LogClient,
        copier: Copier,
        janitor: AbandonedStaging,
        served: Callable[[Iterable[int]], list[int]],
    ) -> None:
        self._scheme = scheme
        self._store = store
        self._ledger = ledger
        self._members = members
        self._log = log
        self._client = client
        self._copier = copier
        self._janitor = janitor
        self._served = served
        members.serve(DescribeNode, self._on_describe)

    async def reports(self, *, thorough: bool = False) -> dict[NodeId, NodeReport]:
        """The report of every node that answers.

        Unless `thorough`, those known to be silent are not waited for.
        """
        members = self._members
        reports: dict[NodeId, NodeReport] = {}
        asked: set[NodeId] = set()
        wave = members.known()
        while wave:
            asked.update(wave)
            replies = await members.ask_each(
                dict.fromkeys(wave if thorough else members.answering(wave), DescribeNode())
            )
            reports |= replies
            named = {
                each.id: each
                for report in replies.values()
                for each in report.partners + report.acquaintances
            }
            wave = [node for node in named if node not in asked]
            members.hear_of(named[node] for node in wave)
        return reports

    async def status(self) -> dict[str, Any]:
        reports = await self.reports()
        own, log_shard = reports[self._members.me], self._ledger.log_shard
        missing = {each.id for report in reports.values() for each in report.partners} - reports.keys()
        states = self._shard_states(reports)
        if "unavailable" in states:
            # With all of a shard's holders down, only the lists remembered here still name them.
            held = {shard for report in reports.values() for shard in report.held}
            lost = (holders for shard, holders in self._ledger.lists.items() if shard not in held)
            missing.update(node for holders in lost for node in holders.ids if node not in reports)
        unfinished = sum(report.unfinished_writes for report in reports.values())
        log_state = (
            "closed" if self._log.closing and states[log_shard] != "unavailable" else states[log_shard]
        )
        log_holders = self._ledger.lists.get(log_shard)
        return {
            "id": self._members.me.hex(),
            "members": [self._member(node, reports.get(node)) for node in sorted({*reports, *missing})],
            "entries": own.entries,
            "tombstones": own.tombstones,
            "shards": len(self._ledger.data_shards(own.held)),
            "settled": not any(states) and not log_state and not unfinished,
            "can_lose": _spare_holders(reports.values(), log_shard + 1),
            "repair": {
                **{trouble: states[:log_shard].count(trouble) for trouble in _TROUBLES},
                "unfinished_writes": unfinished,
                "entries_copied": sum(report.entries_copied for report in reports.values()),
                "damaged": len({shard for report in reports.values() for shard in report.damaged}),
            },
            "log": {
                "state": log_state or "ok",
                "version": self._log.committed,
                "oldest_version": self._log.oldest,
                "holders": [node.hex() for node in log_holders.ids] if log_holders else [],
            },
        }

    def _member(self, node: NodeId, report: NodeReport | None) -> dict[str, Any]:
        return {
            "id": node.hex(),
            "address": self._members.contact(node).address,
            "alive": report is not None,
            "leaving": report is not None and report.profile.leaving,
            "shards": report and len(self._ledger.data_shards(report.held)),
            "entries": report and report.entries,
            "tombstones": report and report.tombstones,
            "damaged": report and len(report.damaged),
            "disk_bytes": report and report.disk_bytes,
        }

    def _shard_states(self, reports: Mapping[NodeId, NodeReport]) -> list[str]:
        """The worst trouble of each shard, and last of the commit log; empty where there is none."""
        copies: dict[int, dict[NodeId, tuple[int, int]]] = {}
        for node, report in reports.items():
            for shard, (epoch, size) in report.held.items():
                copies.setdefault(shard, {})[node] = epoch, size
        changing = {shard for report in reports.values() for shard in report.sealed}
        behind = {shard for report in reports.values() for shard in report.behind + report.damaged}
        staying = [node for node, report in reports.items() if not report.profile.leaving]

        def state(shard: int) -> str:
            found = copies.get(shard, {})
            newest = max(found.values(), default=(0, 1))
            current = sum(copy == newest for copy in found.values())
            ideal = nearest(self._scheme.network_key(shard), staying, self._scheme.replicas(shard))
            if 2 * current <= newest[1]:
                return "unavailable"
            if current < newest[1]:
                return "short"
            if shard in changing or found.keys() != set(ideal):
                return "moving"
            return "catching_up" if shard in behind else ""

        return [state(shard) for shard in range(self._ledger.log_shard + 1)]

    async def _on_describe(self, _: Contact, __: DescribeNode) -> NodeReport:
        ledger, members = self._ledger, self._members
        held = ledger.data_shards(ledger.held)
        with self._store.snapshot() as snapshot:
            sizes = [snapshot.sizes(index) for index in _COUNTED]
        behind = sorted(set(held).difference(self._served(held)))
        if not self._client.is_connected or ledger.doubt:
            behind.append(ledger.log_shard)
        partners = by_node({shard: holders.ids for shard, holders in ledger.held.items()})
        return NodeReport(
            profile=members.profile(),
            doubt=ledger.doubt.value,
            held={shard: (holders.epoch, len(holders.members)) for shard, holders in ledger.held.items()},
            sealed=list(ledger.votes),
            behind=behind,
            damaged=sorted(self._store.damaged.intersection(held)),
            entries=sum(int(live[held].sum()) for live, _ in sizes),
            tombstones=sum(int(removals[held].sum()) for _, removals in sizes),
            disk_bytes=self._store.bytes_on_disk(),
            entries_copied=self._copier.entries_copied,
            unfinished_writes=self._janitor.abandoned(),
            partners=[members.contact(node) for node in partners],
            acquaintances=[members.contact(node) for node in members.answering(members.known())],
        )


def _spare_holders(reports: Iterable[NodeReport], lists: int) -> int:
    """How many more nodes could fail, whichever they are, with every shard and the log keeping a majority."""
    copies: dict[int, list[tuple[int, int, bool]]] = {shard: [] for shard in range(lists)}
    for report in reports:
        for shard, (epoch, size) in report.held.items():
            copies[shard].append((epoch, size, shard not in report.damaged))

    def spare(found: list[tuple[int, int, bool]]) -> int:
        epoch, size, _ = max(found, default=(0, 1, False))
        return found.count((epoch, size, True)) - majority_of(size)

    return max(0, min(map(spare, copies.values())))
