"""Getting one part of a transaction to the holders of all its shards, through failures and moves."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

from atlas.errors import AtlasError, DiskFull, TermCollision, TransactionLost
from atlas.overlay.peers import NodeId
from atlas.shards.data.messages import DiscardParts, StagePart
from atlas.shards.membership.directory import RETRY_SECONDS, Directory
from atlas.shards.membership.holders import Holders, by_node
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Runtime, outcomes, pauses
from atlas.storage.entries import Batch

# While a majority answers but declines, a move is under way and will end.
_MOVE_SECONDS = 20.0


@dataclass(slots=True)
class _Delivery:
    transaction: bytes
    batch: Batch
    shard_count: int  # how many the batch has entries of
    earlier_parts: Mapping[int, int]
    reached: set[NodeId]
    confirmed: dict[tuple[int, int], set[NodeId]] = field(default_factory=dict)  # by shard and epoch
    # Of the latest attempt:
    errors: dict[NodeId, AtlasError] = field(default_factory=dict)
    incomplete: dict[int, int] = field(default_factory=dict)  # how many of a shard's holders lack a part
    declined: dict[NodeId, list[int]] = field(default_factory=dict)


class StagingClient:
    """Sends each holder its share of a part, and repeats that until a majority of every shard have it."""

    def __init__(
        self, ledger: Ledger, members: Members, directory: Directory, bits: int, runtime: Runtime
    ) -> None:
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._shard_bits = bits
        self._runtime = runtime

    async def stage(
        self, transaction: bytes, batch: Batch, earlier_parts: Mapping[int, int], reached: set[NodeId]
    ) -> list[int]:
        """Stage a part, and return its shards once a majority of each one's holders have it on disk.

        Each node that is sent anything is added to `reached`.
        """
        shards = await self._runtime.compute(lambda: batch.shards(self._shard_bits), len(batch))
        delivery = _Delivery(transaction, batch, len(shards), earlier_parts, reached)
        left, first_failure, known = shards, None, self._ledger.lists
        for attempt, pause in enumerate(pauses()):
            if unknown := [shard for shard in left if shard not in known]:
                await self._directory.look_up(unknown)
            lists = {shard: known[shard] for shard in left if shard in known}
            await self._send(delivery, lists)
            done = {s for s, each in lists.items() if len(delivery.confirmed[s, each.epoch]) >= each.majority}
            if not (left := [shard for shard in left if shard not in done]):
                break
            await self._directory.exchange(delivery.declined)
            first_failure = first_failure or self._runtime.now()
            await self._persevere(delivery, left, lists, attempt, self._runtime.now() - first_failure)
            if all(known.get(shard) is lists.get(shard) for shard in left):
                await asyncio.sleep(pause)
        return shards

    async def discard(self, transaction: bytes, nodes: Collection[NodeId]) -> None:
        """Tell holders that a transaction will not commit. One that misses this finds out from the log."""
        await self._members.ask_each(
            dict.fromkeys(self._members.answering(sorted(nodes)), DiscardParts(transaction))
        )

    async def _persevere(
        self, delivery: _Delivery, left: list[int], lists: Mapping[int, Holders], attempt: int, seconds: float
    ) -> None:
        """Look for newer lists where too few holders answer, and raise once there is no hope."""
        stranded = []
        for shard in left:
            if (holders := lists.get(shard)) is None:
                stranded.append(shard)
            elif holders is self._ledger.lists[shard]:
                errors = [delivery.errors[node] for node in holders.ids if node in delivery.errors]
                full = [error for error in errors if isinstance(error, DiskFull)]
                if len(full) >= holders.read_quorum:
                    raise full[0]
                if len(errors) >= holders.read_quorum:
                    stranded.append(shard)
                elif delivery.incomplete.get(shard):
                    raise TransactionLost(
                        "too few holders have all of this transaction, so nothing was changed"
                    )
        if stranded and seconds > RETRY_SECONDS and attempt:
            raise self._directory.unavailable(stranded, "fewer than a majority of its holders answer")
        if seconds > _MOVE_SECONDS:
            raise self._directory.unavailable(left, "its holders have not agreed on where it lives")
        if stranded and attempt % 4 == 0:
            await self._directory.look_up(stranded)

    async def _send(self, delivery: _Delivery, lists: Mapping[int, Holders]) -> None:
        """One attempt at the holders that have not confirmed."""
        wanted = {}
        for shard, holders in lists.items():
            confirmed = delivery.confirmed.setdefault((shard, holders.epoch), set())
            answering = self._members.answering(ids := holders.ids)
            nodes = answering if len(answering) >= holders.majority else ids
            wanted[shard] = [node for node in nodes if node not in confirmed]
        shares, batch = by_node(wanted), delivery.batch
        batches: dict[tuple[int, ...], Batch] = {}
        for share in dict.fromkeys(map(tuple, shares.values())):
            select = partial(batch.select, share, self._shard_bits)
            whole = len(share) == delivery.shard_count
            batches[share] = batch if whole else await self._runtime.compute(select, len(batch))

        def request(share: list[int]) -> StagePart:
            earlier = {
                shard: delivery.earlier_parts[shard] for shard in share if shard in delivery.earlier_parts
            }
            epochs = {shard: lists[shard].epoch for shard in share}
            return StagePart(delivery.transaction, epochs, earlier, batches[tuple(share)])

        delivery.reached.update(shares)
        replies = await outcomes(
            {node: self._members.ask(node, request(share)) for node, share in shares.items()}
        )
        delivery.errors, delivery.incomplete, delivery.declined = {}, {}, {}
        for node, reply in replies.items():
            if isinstance(reply, TermCollision):
                raise reply
            if isinstance(reply, AtlasError):
                delivery.errors[node] = reply
                continue
            for shard in reply.taken:
                delivery.confirmed[shard, lists[shard].epoch].add(node)
            for shard in reply.incomplete:
                delivery.incomplete[shard] = delivery.incomplete.get(shard, 0) + 1
            if declined := sorted(set(shares[node]).difference(reply.taken, reply.incomplete)):
                delivery.declined[node] = declined
