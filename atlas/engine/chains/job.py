"""One attempt at a chain, the batches of rows that travel along it, and the receipts that come back."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from atlas.engine.chains.plan import Plan
from atlas.engine.rows import Rows
from atlas.engine.shard_client import ShardClient, budget_from
from atlas.engine.texts import Texts
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact, NodeId
from atlas.rdf.columns import Ids, Terms
from atlas.rdf.terms import Term
from atlas.shards.access import ShardAccess
from atlas.storage.entries import Index

# The column that holds each row's key, where that is not just its subject or object.
KEY_COLUMN = ".key"


@dataclass(slots=True)
class Job:
    """One node's part in one attempt. `cap` ends the first step's reading early, for a limit."""

    name: bytes
    plan: Plan
    origin: Contact
    client: ShardClient
    dictionary: Texts
    avoid: list[NodeId]
    limit: int | None = None
    cap: int | None = None

    @property
    def budget(self) -> Budget:
        return self.client.budget

    @property
    def is_alone(self) -> bool:
        """Whether this node can take the whole chain."""
        shards = self.client.shards
        return shards.serves() and shards.peers.me.id not in self.avoid

    async def terms(self, ids: Ids) -> Terms:
        return await self.dictionary.fetch(self.client, ids)

    async def few_terms(self, ids: Collection[int]) -> dict[int, Term]:
        return await self.dictionary.fetch_few(self.client, ids)

    def to_wire(self) -> Body:
        origin = self.origin.to_wire()
        return [self.name, self.plan.wire, origin, self.client.allowance(), self.avoid, self.limit, self.cap]

    @classmethod
    def from_wire(cls, body: Body, shards: ShardAccess, dictionary: Texts) -> Job:
        name, plan, origin, allowance, avoid, limit, cap = body
        client = ShardClient(shards, budget_from(allowance))
        return cls(
            name, Plan.from_wire(plan, shards.scheme), Contact(*origin), client, dictionary, avoid, limit, cap
        )


@dataclass(frozen=True, slots=True)
class RowBatch:
    """Rows for a holder of `shards` (None: all) to join, by probing an index or else by the step's lookup."""

    rows: Rows
    shards: list[int] | None
    probe: Index | None = None

    def to_wire(self) -> Body:
        return [rows_to_wire(self.rows), self.shards, None if self.probe is None else int(self.probe)]

    @classmethod
    def from_wire(cls, body: Body) -> RowBatch:
        rows, shards, probe = body
        return cls(Rows(*rows), shards, None if probe is None else Index(probe))


class Hop(NamedTuple):
    """What one node did in one step."""

    step: int
    node: Contact
    route: str
    shards: list[int] | None
    rows: int
    seconds: float


@dataclass(slots=True)
class Receipt:
    """Says that a part of the chain has ended. Results are in it only on their last leg, to the origin."""

    hops: list[Hop] = field(default_factory=list)
    results: list[Rows] = field(default_factory=list)
    parked: list[Contact] = field(default_factory=list)  # once for each call that left batches there
    capped: bool = False

    def absorb(self, other: Receipt) -> None:
        self.hops += other.hops
        self.results += other.results
        self.parked += other.parked
        self.capped |= other.capped

    def to_wire(self) -> Body:
        hops = [
            [hop.step, hop.node.to_wire(), hop.route, hop.shards, hop.rows, hop.seconds] for hop in self.hops
        ]
        return [hops, [*map(rows_to_wire, self.results)], [*map(Contact.to_wire, self.parked)], self.capped]

    @classmethod
    def from_wire(cls, body: Body) -> Receipt:
        hops, results, parked, capped = body
        return cls(
            [Hop(step, Contact(*node), *rest) for step, node, *rest in hops],
            [Rows(*rows) for rows in results],
            [Contact(*contact) for contact in parked],
            capped,
        )


def rows_to_wire(rows: Rows) -> Body:
    return [rows.columns, rows.length]
