"""When a holder may answer alone.

A grant from one holder to another says: "you have every finished write that I stored, and no write will
finish through me without you until this runs out". A holder with grants from enough others to meet every
majority therefore has every acknowledged write. Nothing here is stored: a restarted node trusts nobody to be
up to date, and assumes that it granted everything just before it stopped.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import count
from math import inf

from atlas.overlay.peers import NodeId
from atlas.shards.ledger import Ledger
from atlas.shards.runtime import Runtime

LEASE_SECONDS = 3.0
# Clocks may show any time, but their rates must agree to within this factor.
DRIFT = 1.05
# A holder that writes keep missing gets no grant between them, or each would have to wait one out.
_SUSPENSION_SECONDS = 1.0


@dataclass(slots=True)
class _Grantee:
    current: set[int] = field(default_factory=set)  # shards of which it has missed nothing
    tickets: dict[int, int] = field(default_factory=dict)  # to show after copying; a missed write voids one
    until: dict[int, float] = field(default_factory=dict)
    suspended_until: float = -inf
    run: int = 0  # which start of the node `until` is about
    other_runs_until: float = -inf


class Grants:
    """The leases that this node gives."""

    def __init__(self, ledger: Ledger, runtime: Runtime) -> None:
        self._ledger = ledger
        self._now = runtime.now
        self._forgotten_until = runtime.now() + LEASE_SECONDS
        self._grantees: defaultdict[NodeId, _Grantee] = defaultdict(_Grantee)
        self._tickets = count(runtime.random.getrandbits(62) + 1)
        self._numbers = {shard: holders.number for shard, holders in ledger.held.items()}
        ledger.on_change.append(self._follow)

    def note_run(self, node: NodeId, run: int) -> None:
        """A late farewell from a node's earlier run must not cancel what a later one was granted."""
        grantee = self._grantees[node]
        if grantee.run != run:
            grantee.other_runs_until = max([grantee.other_runs_until, *grantee.until.values()])
            grantee.run, grantee.until = run, {}

    def release(self, node: NodeId, run: int) -> None:
        """The node has stopped answering of its own accord, so there is nothing to wait out."""
        self.note_run(node, run)
        self._grantees[node].until.clear()

    def renew(self, node: NodeId, shard: int, *, identical: bool, ticket: int) -> bool:
        """Grant the lease if the node is current, has a copy `identical` to ours, or shows a good ticket."""
        grantee, now = self._grantees[node], self._now()
        if identical or grantee.tickets.get(shard) == ticket:
            grantee.current.add(shard)
            grantee.tickets.pop(shard, None)
        if shard not in grantee.current or now < grantee.suspended_until or self._ledger.has_chosen(shard):
            return False
        grantee.until[shard] = now + LEASE_SECONDS
        return True

    def ticket(self, node: NodeId, shard: int) -> int:
        """What the node must show once it has copied the shard from here; 0 if copying would not help."""
        grantee = self._grantees[node]
        if shard in grantee.current or self._now() < grantee.suspended_until:
            return 0
        return grantee.tickets.setdefault(shard, next(self._tickets))

    def revoke(self, node: NodeId, shards: Collection[int]) -> float:
        """The node missed a write that is stored here. Returns the seconds that it may still answer."""
        grantee = self._grantees[node]
        for shard in shards:
            grantee.current.discard(shard)
            grantee.tickets.pop(shard, None)
        seconds = self.outstanding(node, shards)
        grantee.suspended_until = max(grantee.suspended_until, self._now() + seconds + _SUSPENSION_SECONDS)
        return seconds

    def outstanding(self, node: NodeId, shards: Iterable[int]) -> float:
        grantee = self._grantees[node]
        ends = [grantee.until.get(shard, -inf) for shard in shards]
        last = max([self._forgotten_until, grantee.other_runs_until, *ends])
        return max(0.0, last - self._now()) * DRIFT

    def _follow(self, shards: list[int]) -> None:
        for shard in shards:
            number = self._ledger.number(shard)
            if self._numbers.get(shard) == number:
                continue
            self._numbers[shard] = number
            for grantee in self._grantees.values():
                grantee.current.discard(shard)
                grantee.tickets.pop(shard, None)
            if holders := self._ledger.held.get(shard):
                for node in holders.ids:
                    if node not in holders.behind:
                        self._grantees[node].current.add(shard)


class Leases:
    """The leases that this node has."""

    def __init__(self, ledger: Ledger, runtime: Runtime) -> None:
        self._ledger = ledger
        self._now = runtime.now
        self._grants: dict[int, tuple[int, dict[NodeId, float]]] = {}
        self._until = [-inf] * (1 << ledger.store.shard_bits)
        self._all_until = -inf
        self._surrendered = False
        self._review(list(ledger.held))
        ledger.on_change.append(self._review)

    def serves(self, shards: Collection[int] | None = None) -> bool:
        now = self._now()
        if now < self._all_until:
            return True
        until = self._until
        return shards is not None and all(now < until[shard] for shard in shards)

    def served(self, shards: Iterable[int]) -> list[int]:
        now, until = self._now(), self._until
        return [shard for shard in shards if now < until[shard]]

    def extend(self, grantor: NodeId, granted: Iterable[tuple[int, int]], asked_at: float) -> None:
        """Counted from before the request was sent, so it ends here before it ends at the grantor."""
        shards = [
            shard for shard, number in granted if shard in self._grants and self._grants[shard][0] == number
        ]
        for shard in shards:
            self._grants[shard][1][grantor] = asked_at + LEASE_SECONDS / DRIFT
        self._review(shards)

    def surrender(self) -> None:
        self._surrendered = True
        self._review(list(self._ledger.held))

    def _review(self, shards: list[int]) -> None:
        for shard in shards:
            holders = self._ledger.held.get(shard)
            if holders is None or self._surrendered:
                self._grants.pop(shard, None)
                self._until[shard] = -inf
                continue
            if shard not in self._grants or self._grants[shard][0] != holders.number:
                self._grants[shard] = holders.number, {}
            ends = sorted([inf, *self._grants[shard][1].values()])
            enough = len(ends) >= holders.witnesses and not self._ledger.has_chosen(shard)
            self._until[shard] = ends[-holders.witnesses] if enough else -inf
        self._all_until = min(self._until)
