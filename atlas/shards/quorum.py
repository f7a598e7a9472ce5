"""Getting one batch to the holders of all its shards, through failures and moves."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from atlas.errors import AtlasError, DiskFull, TermCollision
from atlas.overlay.peers import Body, NodeId
from atlas.shards.directory import PATIENCE_SECONDS, Directory, pauses
from atlas.shards.holders import Holders, by_node
from atlas.shards.ledger import Ledger
from atlas.shards.members import Members
from atlas.shards.parcels import parcels, touched
from atlas.shards.runtime import Runtime, outcomes
from atlas.storage.entries import Batch

# While a majority answers but declines, a move is under way and will end.
_MOVE_PATIENCE_SECONDS = 20.0
# A holder that declines is usually about to learn the new list, which is quicker than outwaiting its lease.
_ATTEMPTS_BEFORE_REVOKING = 5
# Parcels that arrive together share a commit.
_PARCELS_AT_ONCE = 4

# The shards that each node, in one of its lives, has confirmed.
Receipts: TypeAlias = dict[tuple[NodeId, int], list[int]]


@dataclass(slots=True)
class Delivery:
    """A batch on its way. `method` is "check", which changes nothing, or "store"."""

    method: str
    batch: Batch
    shards: list[int]
    note: Body = None
    terms_at: Receipts = field(default_factory=dict)
    receipts: Receipts = field(default_factory=dict)
    replies: list[Body] = field(default_factory=list)
    unanimous: bool = True
    confirmed: dict[tuple[int, int], list[NodeId]] = field(default_factory=dict)  # by shard and number
    errors: dict[NodeId, AtlasError] = field(default_factory=dict)

    def spared(self, node: NodeId, lists: list[Holders]) -> tuple[int, ...]:
        """The shards whose terms the node has confirmed, unless it has lost its disk since."""
        life, *other_lives = {holders.life_of(node) for holders in lists}
        return () if other_lives else tuple(self.terms_at.get((node, life), ()))


class Quorum:
    def __init__(self, ledger: Ledger, members: Members, directory: Directory, runtime: Runtime) -> None:
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._runtime = runtime
        self._shard_bits = ledger.store.shard_bits

    async def check(self, terms: Batch, shards: list[int]) -> tuple[int, Receipts | None]:
        """The highest stamp at a majority of each shard's holders; and receipts, if all have the terms."""
        delivery = Delivery("check", terms, shards)
        await self._deliver(delivery)
        known = delivery.unanimous and not any(lacking for _, _, lacking in delivery.replies)
        return max(clock for _, clock, _ in delivery.replies), delivery.receipts if known else None

    async def store(self, batch: Batch, terms_at: Receipts, note: Body = None) -> Receipts:
        """Returns once a majority of each shard's holders have it on disk, and no other holder can answer."""
        shards = await self._runtime.compute(lambda: touched(batch, self._shard_bits), len(batch))
        delivery = Delivery("store", batch, shards, note, terms_at)
        await self._deliver(delivery)
        return delivery.receipts

    async def _deliver(self, delivery: Delivery) -> None:
        left, first_failure = delivery.shards, None
        for attempt, pause in enumerate(pauses()):
            if unknown := [shard for shard in left if shard not in self._ledger.lists]:
                await self._directory.look_up(unknown)
            lists = {shard: self._ledger.lists[shard] for shard in left if shard in self._ledger.lists}
            declined = await self._send(delivery, lists)
            wavering = {shard for shards in declined.values() for shard in shards}
            if attempt >= _ATTEMPTS_BEFORE_REVOKING or delivery.method == "check":
                wavering.clear()
            done = await self._conclude(delivery, {s: lists[s] for s in lists if s not in wavering})
            if not (left := [shard for shard in left if shard not in done]):
                return
            await self._directory.exchange(declined)
            first_failure = first_failure or self._runtime.now()
            await self._persevere(delivery, left, lists, attempt, self._runtime.now() - first_failure)
            if all(self._ledger.lists.get(shard) is lists.get(shard) for shard in left):
                await asyncio.sleep(pause)

    async def _persevere(
        self, delivery: Delivery, left: list[int], lists: Mapping[int, Holders], attempt: int, seconds: float
    ) -> None:
        """Look for newer lists where too few holders answer, and raise once there is no hope."""
        stranded = []
        for shard in left:
            if (holders := lists.get(shard)) is None:
                stranded.append(shard)
            elif holders is self._ledger.lists[shard]:
                errors = [delivery.errors[node] for node in holders.ids if node in delivery.errors]
                full = [error for error in errors if isinstance(error, DiskFull)]
                if len(full) >= holders.witnesses:
                    raise full[0]
                if len(errors) >= holders.witnesses:
                    stranded.append(shard)
        if stranded and seconds > PATIENCE_SECONDS and attempt:
            raise self._directory.unavailable(stranded, "fewer than a majority of its holders answer")
        if seconds > _MOVE_PATIENCE_SECONDS:
            raise self._directory.unavailable(left, "its holders have not agreed on where it lives")
        if stranded and attempt % 4 == 0:
            await self._directory.look_up(stranded)

    async def _send(self, delivery: Delivery, lists: Mapping[int, Holders]) -> dict[NodeId, list[int]]:
        """One attempt at the holders that have not confirmed. Returns what each of them declined."""
        wanted = {}
        for shard, holders in lists.items():
            confirmed = delivery.confirmed.setdefault((shard, holders.number), [])
            answering = self._members.answering(ids := holders.ids)
            nodes = answering if len(answering) >= holders.majority else ids
            wanted[shard] = [node for node in nodes if node not in confirmed]
        shares = by_node(wanted)
        orders = {
            n: (tuple(share), delivery.spared(n, [lists[s] for s in share])) for n, share in shares.items()
        }
        cut = {order: await self._cut(delivery.batch, *order) for order in dict.fromkeys(orders.values())}
        calls = {
            node: self._send_to(node, delivery, cut[orders[node]], {s: lists[s].number for s in share})
            for node, share in shares.items()
        }
        declined: dict[NodeId, list[int]] = {}
        delivery.errors = {}
        for node, taken in (await outcomes(calls)).items():
            if isinstance(taken, TermCollision) and not delivery.batch.entries:
                raise taken
            if isinstance(taken, AtlasError):
                delivery.errors[node] = taken
                continue
            for shard in shares[node]:
                if shard in taken:
                    delivery.confirmed[shard, lists[shard].number].append(node)
                    delivery.receipts.setdefault((node, lists[shard].life_of(node)), []).append(shard)
                else:
                    declined.setdefault(node, []).append(shard)
        return declined

    async def _cut(self, batch: Batch, shards: Sequence[int], spared: Sequence[int]) -> list[Batch]:
        rows = len(batch) + len(batch.terms)
        return await self._runtime.compute(lambda: parcels(batch, shards, spared, self._shard_bits), rows)

    async def _send_to(
        self, node: NodeId, delivery: Delivery, pieces: list[Batch], numbers: Mapping[int, int]
    ) -> set[int]:
        named = [[shard, number] for shard, number in numbers.items()]
        taken = set(numbers)
        for start in range(0, len(pieces), _PARCELS_AT_ONCE):
            calls = {
                place: self._members.ask(node, delivery.method, [named, piece.to_wire(), delivery.note])
                for place, piece in enumerate(pieces[start : start + _PARCELS_AT_ONCE])
            }
            for reply in (await outcomes(calls)).values():
                if isinstance(reply, AtlasError):
                    raise reply
                taken.intersection_update(reply[0])
                delivery.replies.append(reply)
        return taken

    async def _conclude(self, delivery: Delivery, lists: Mapping[int, Holders]) -> set[int]:
        """The shards for which the delivery is complete."""
        done, partial = set(), {}
        for shard, holders in lists.items():
            confirmed = delivery.confirmed[shard, holders.number]
            if len(confirmed) == len(holders.members):
                done.add(shard)
            elif len(confirmed) >= holders.majority:
                partial[shard] = confirmed
        if partial:
            delivery.unanimous = False
            done.update(partial if delivery.method == "check" else await self._revoke(lists, partial))
        return done

    async def _revoke(self, lists: Mapping[int, Holders], stored: Mapping[int, list[NodeId]]) -> list[int]:
        """Have those who stored the batch end the leases of those who did not, and wait until they have."""
        requests = {}
        for node, shards in by_node(stored).items():
            missed = by_node({s: [other for other in lists[s].ids if other not in stored[s]] for s in shards})
            requests[node] = [[[s, lists[s].number] for s in shards], [list(item) for item in missed.items()]]
        replies = await self._members.ask_each("revoke", requests)
        await asyncio.sleep(max((seconds for _, seconds in replies.values()), default=0))
        revokers = dict.fromkeys(stored, 0)
        for shards, _ in replies.values():
            for shard in shards:
                revokers[shard] += 1
        if short := [shard for shard, count in revokers.items() if count < lists[shard].majority]:
            await self._directory.exchange(by_node({s: self._members.answering(stored[s]) for s in short}))
        return [shard for shard, count in revokers.items() if count >= lists[shard].majority]
