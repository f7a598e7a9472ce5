"""Whether the old stores that can be read have, between them, every write that was acknowledged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from atlas.overlay.peers import NodeId
from atlas.server.upgrade.messages import OldLedger
from atlas.shards.membership.holders import Holder


@dataclass(frozen=True, slots=True)
class Attendance:
    short: list[int]  # the shards that lack a majority
    absent: list[Holder]  # the missing holders of those or, if there are none, of any shard


def take_attendance(ledgers: Mapping[NodeId, OldLedger], shard_count: int) -> Attendance:
    """Find the shards for which fewer than a majority of the newest holder list have answered.

    A list that a holder had voted for may have been agreed, and may have taken writes, without any of these
    nodes hearing of it. So a shard needs a majority of that list too.
    """
    present = {(node, ledger.incarnation) for node, ledger in ledgers.items()}
    short: list[int] = []
    absent: dict[NodeId, Holder] = {}
    needed: dict[NodeId, Holder] = {}
    for shard in range(shard_count):
        known = [ledger.lists[shard] for ledger in ledgers.values() if shard in ledger.lists]
        if not known:
            short.append(shard)
            continue
        newest = max(known, key=lambda holders: holders.epoch)
        choices = (vote.choice for ledger in ledgers.values() if (vote := ledger.votes.get(shard)))
        is_short = False
        for holders in (newest, *(choice for choice in choices if choice and choice.epoch > newest.epoch)):
            missing = {
                each.id: each for each in holders.members if (each.id, each.incarnation) not in present
            }
            absent |= missing
            if len(holders.members) - len(missing) < holders.majority:
                needed |= missing
                is_short = True
        if is_short:
            short.append(shard)
    return Attendance(short, list((needed if short else absent).values()))
