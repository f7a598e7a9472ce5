"""One node's part in one attempt at a chain."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from atlas.engine.chains.messages import JobTicket
from atlas.engine.chains.plan import ChainPlan
from atlas.engine.holders.client import ShardClient, allowance_of
from atlas.engine.holders.texts import Texts
from atlas.limits import Budget
from atlas.overlay.peers import Contact, NodeId
from atlas.rdf.columns import Ids, Terms
from atlas.rdf.terms import Term
from atlas.shards.access import ShardAccess

# The column that holds each row's key, where that is not just its subject or object.
KEY_COLUMN = ".key"


@dataclass(slots=True)
class ChainJob:
    """One node's part in one attempt. `cap` is about how many rows a step need make.

    With a `limit` they may be any rows. With none, each row that arrives gets its share of them.
    """

    name: bytes
    plan: ChainPlan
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
        return shards.serves(self.client.view) and shards.peers.me.id not in self.avoid

    async def terms(self, ids: Ids) -> Terms:
        return await self.dictionary.fetch(self.client, ids)

    async def few_terms(self, ids: Collection[int]) -> dict[int, Term]:
        return await self.dictionary.fetch_few(self.client, ids)

    def ticket(self) -> JobTicket:
        client = self.client
        return JobTicket(
            self.name,
            self.plan.wire,
            self.origin,
            client.view,
            allowance_of(client.budget),
            self.avoid,
            self.limit,
            self.cap,
        )

    @classmethod
    def of(cls, ticket: JobTicket, shards: ShardAccess, dictionary: Texts) -> ChainJob:
        client = ShardClient.on_behalf(shards, ticket.view, ticket.allowance)
        client.point.failed += ticket.avoid
        plan = ChainPlan.from_wire(ticket.plan, shards.scheme)
        return cls(
            ticket.name, plan, ticket.origin, client, dictionary, ticket.avoid, ticket.limit, ticket.cap
        )
