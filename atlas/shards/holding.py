"""What a holder does at another node's request: store a write, vote on the next list, take a shard over.

Each request names its shards with the number of their lists, and each reply says for which it was done.
"""

from __future__ import annotations

from dataclasses import replace

from atlas.errors import Overloaded, Unreachable
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import Terms, collision, locate
from atlas.shards.copying import Copier
from atlas.shards.holders import Holders
from atlas.shards.leases import Grants
from atlas.shards.ledger import Ledger, Vote
from atlas.shards.members import Members
from atlas.shards.pending import Pending, Unfinished
from atlas.shards.runtime import Runtime, log
from atlas.storage.entries import Batch


class Holding:
    def __init__(
        self,
        ledger: Ledger,
        members: Members,
        grants: Grants,
        pending: Pending,
        copier: Copier,
        runtime: Runtime,
    ) -> None:
        self._ledger = ledger
        self._members = members
        self._grants = grants
        self._pending = pending
        self._copier = copier
        self._runtime = runtime
        members.handle("check", self._on_check)
        members.handle("store", self._on_store)
        members.handle("revoke", self._on_revoke)
        members.handle("promise", self._on_promise)
        members.handle("choose", self._on_choose)
        members.handle("fetch", self._on_fetch)

    def _open(self, numbers: Body) -> list[int]:
        return [shard for shard, number in numbers if self._ledger.takes_writes(shard, number)]

    async def _on_check(self, _: Contact, body: Body) -> Body:
        """Before a write: the highest stamp here, and whether any of its terms is new. Stores nothing."""
        numbers, wire, _note = body
        terms = Batch.from_wire(wire).terms
        shards = self._open(numbers)
        clock, lacking = await self._runtime.compute(lambda: self._check(terms), len(terms))
        return [shards, clock, lacking]

    def _check(self, terms: Terms) -> tuple[int, bool]:
        with self._ledger.store.snapshot() as snapshot:
            known, clock = snapshot.terms(terms.ids), snapshot.clock()
        if len(known):
            offered = terms.filter(locate(terms.ids, known.ids)[1]).texts
            if not offered.equals(known.texts):
                place = (offered != known.texts).arg_true()[0]
                raise collision(known.texts[place], offered[place])
        return clock, len(known) < len(terms)

    async def _on_store(self, _: Contact, body: Body) -> Body:
        numbers, wire, note = body
        # Nothing may wait between this test and the commit's taking its turn, or a vote could come between.
        shards = self._open(numbers)
        if not shards:
            return [shards]
        batch = Batch.from_wire(wire)
        if len(shards) < len(numbers):
            batch = batch.select(shards, self._ledger.store.shard_bits)
        writes = [replace(Unfinished.from_wire(note), shards=tuple(shards))] if note else []
        await self._pending.commit(batch, writes)
        return [shards]

    async def _on_revoke(self, _: Contact, body: Body) -> Body:
        numbers, missed = body
        held = [shard for shard, number in numbers if self._ledger.holds(shard, number)]
        return [held, max(self._grants.revoke(node, shards) for node, shards in missed)]

    async def _on_promise(self, _: Contact, body: Body) -> Body:
        """The first phase of Paxos. It seals the list: no write is taken under its number again."""
        ballot, numbers = tuple(body[0]), body[1]
        votes, outbid_by = {}, 0
        for shard, number in numbers:
            if self._ledger.holds(shard, number):
                earlier = self._ledger.votes.get(shard)
                if earlier and earlier.promised >= ballot:
                    outbid_by = max(outbid_by, earlier.promised[0])
                else:
                    votes[shard] = Vote(ballot, earlier.choice if earlier else None)
        if votes:
            await self._ledger.vote(votes)
        return [[[shard, vote.to_wire()] for shard, vote in votes.items()], outbid_by]

    async def _on_choose(self, _: Contact, body: Body) -> Body:
        """The second phase. The reply says how long each other holder may still answer on our grant."""
        ballot, proposals = tuple(body[0]), body[1]
        votes, others = {}, {}
        for shard, number, wire in proposals:
            earlier = self._ledger.votes.get(shard)
            if self._ledger.holds(shard, number) and (earlier is None or earlier.promised <= ballot):
                votes[shard] = Vote(ballot, (ballot, Holders.from_wire(wire)))
                others.update(dict.fromkeys(self._ledger.held[shard].ids))
        if votes:
            await self._ledger.vote(votes)
        return [list(votes), [[node, self._grants.outstanding(node, votes)] for node in others]]

    async def _on_fetch(self, _: Contact, body: Body) -> Body:
        """Copy shards from each of their sources, in order to be on their next lists."""
        lists, sources = body
        self._ledger.learn_wire(lists)
        numbers = {shard: wire[0] for shard, wire in lists if self._ledger.number(shard) == wire[0]}
        if self._members.leaving and not numbers.keys() <= self._ledger.held.keys():
            raise Overloaded("the node is leaving, and takes no shards")
        await self._ledger.stage(numbers)
        for wire, shards in sources:
            source = Contact(*wire)
            self._members.hear_of([source])
            wanted = {shard: numbers.pop(shard) for shard in shards if shard in numbers}
            try:
                copied = await self._copier.pull(source.id, wanted)
            except Unreachable as error:
                # Passed on, it would look as if this node had not answered.
                log.info("a hand-over from %s broke off: %s", source.address, error)
                continue
            numbers.update({shard: wanted[shard] for shard in copied})
        return [list(numbers), self._ledger.life]
