"""Getting rid of staged parts that will never be applied, such as those of a sender that died."""

from __future__ import annotations

from atlas.overlay.peers import NodeId
from atlas.shards.data.applying import Applier
from atlas.shards.data.messages import AreOpen
from atlas.shards.data.staging import StagedTransaction, Staging
from atlas.shards.log.client import LogClient
from atlas.shards.log.commit_log import CommitLog
from atlas.shards.log.messages import Resolve
from atlas.shards.log.records import RecordKind
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime

_REVIEW_SECONDS = 1.0
# How long a sender may be out of reach before the log is asked to abort its transaction.
QUIET_SECONDS = 5.0


class AbandonedStaging:
    """Asks about staged transactions that have gone quiet, and discards those that the log has aborted."""

    def __init__(
        self,
        staging: Staging,
        applier: Applier,
        members: Members,
        log: CommitLog,
        client: LogClient,
        runtime: Runtime,
    ) -> None:
        self._staging = staging
        self._applier = applier
        self._members = members
        self._log = log
        self._client = client
        self._runtime = runtime

    def start(self) -> None:
        self._runtime.repeat(self._review, _REVIEW_SECONDS)

    def abandoned(self) -> int:
        return sum(staged.abandoned for staged in self._staging.transactions.values())

    async def _review(self) -> None:
        self._staging.adopt_strays(self._members.contact(self._members.me))
        now = self._runtime.now()
        idle = {
            name: staged
            for name, staged in self._staging.transactions.items()
            if now - staged.heard_at >= _REVIEW_SECONDS and not staged.users
        }
        await self._ask_senders(
            {name: staged for name, staged in idle.items() if self._is_undecided(name, staged)}
        )
        for name, staged in idle.items():
            is_known = self._staging.transactions.get(name) is staged
            # A copy of its parts may have begun meanwhile, and those are counted only at its end.
            if is_known and await self._is_useless(name, staged) and not staged.users:
                await self._staging.discard(name)

    def _is_undecided(self, name: bytes, staged: StagedTransaction) -> bool:
        fate = self._log.fate_of(name)
        return staged.version is None and (fate is None or fate.version > self._log.committed)

    async def _ask_senders(self, undecided: dict[bytes, StagedTransaction]) -> None:
        names: dict[NodeId, list[bytes]] = {}
        for name, staged in undecided.items():
            self._members.hear_of([staged.sender])
            names.setdefault(staged.sender.id, []).append(name)
        replies = await self._members.ask_each({node: AreOpen(each) for node, each in names.items()})
        now = self._runtime.now()
        for node, asked in names.items():
            for at, name in enumerate(asked):
                staged, is_open = undecided[name], replies[node][at] if node in replies else None
                if is_open:
                    staged.heard_at = now
                staged.abandoned = is_open is False or now - staged.heard_at > QUIET_SECONDS

    async def _is_useless(self, name: bytes, staged: StagedTransaction) -> bool:
        if self._is_undecided(name, staged):
            if not staged.abandoned:
                return False
            staged.version = await self._client.ask(Resolve(name))
        elif fate := self._log.fate_of(name):
            staged.version = None if fate.kind == RecordKind.ABORT else fate.version
        if staged.version is None:
            return True
        # A shard can pass the commit by copying it from elsewhere, or can move away.
        needing = self._applier.kept - self._applier.progress.at_least(staged.version)
        return needing.isdisjoint(staged.part_counts)
