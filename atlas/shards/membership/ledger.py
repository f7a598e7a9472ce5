"""What this node knows of holder lists, and how it has voted on them.

Memory changes first and the disk follows in the same order, so a vote is stored after everything that
this node accepted under the epoch that it seals.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from typing import Any

import msgpack

from atlas.overlay.peers import Contact, NodeId
from atlas.shards.committer import Committer
from atlas.shards.membership.holders import Holder, Holders, Vote
from atlas.shards.runtime import Runtime

_SELF = b"membership/self"
_LIST = b"membership/list/"


class Doubt(StrEnum):
    """Why this node may have forgotten votes or records of the commit log that others rely on."""

    NONE = ""
    COPIED = "copied"  # the folder is a copy, perhaps an old one, or a log may have lost its end
    DAMAGED = "damaged"  # part of the log's files is lost
    FORKED = "forked"  # an old copy has made commits of its own, so the node never runs again


class Ledger:
    """The newest known holder list of each shard, and this node's votes, saved in the store."""

    def __init__(self, me: NodeId, committer: Committer, runtime: Runtime) -> None:
        self.log_shard = 1 << committer.store.shard_bits
        self.lists: dict[int, Holders] = {}  # the newest heard of, for any shard
        self.held: dict[int, Holders] = {}  # those that name this node
        self.votes: dict[int, Vote] = {}
        self.incoming: set[int] = set()  # being copied here, for a list that is not agreed yet
        self.revision = 0  # grows with every change to the four above
        self.on_change: list[Callable[[list[int]], None]] = []
        self._me = me
        self._committer = committer
        with committer.store.snapshot() as snapshot:
            saved = snapshot.record(_SELF)
            records = list(snapshot.records(_LIST))
        incarnation, starts, doubt = (
            msgpack.unpackb(saved) if saved else (runtime.random.getrandbits(56), 0, "")
        )
        self.incarnation: int = incarnation
        self.starts: int = starts
        self.doubt = Doubt(doubt)
        for key, value in records:
            self._load(int.from_bytes(key[len(_LIST) :]), *msgpack.unpackb(value))

    def epoch(self, shard: int) -> int:
        return holders.epoch if (holders := self.lists.get(shard)) else 0

    def holds(self, shard: int, epoch: int) -> bool:
        return (holders := self.held.get(shard)) is not None and holders.epoch == epoch

    def may_vote(self, shard: int, epoch: int) -> bool:
        return self.holds(shard, epoch) and not (shard == self.log_shard and self.doubt)

    def takes_writes(self, shard: int, epoch: int) -> bool:
        return self.may_vote(shard, epoch) and shard not in self.votes

    def held_alone(self) -> list[int]:
        return [shard for shard, holders in self.held.items() if len(holders.members) == 1]

    def data_shards(self, shards: Iterable[int]) -> list[int]:
        return [shard for shard in shards if shard != self.log_shard]

    def save_self(self, starts: int, doubt: Doubt) -> asyncio.Future[None]:
        self.starts, self.doubt = starts, doubt
        self._announce([self.log_shard])
        return self._committer.save({_SELF: msgpack.packb([self.incarnation, starts, doubt.value])})

    def found(self, founder: Contact) -> None:
        """Make this node the only holder of everything, unless it is part of a network already."""
        if not self.lists:
            alone = Holders(1, (Holder(founder, self.incarnation),))
            self.learn(dict.fromkeys(range(self.log_shard + 1), alone))

    def inherit(
        self, incarnation: int, lists: Mapping[int, Holders], votes: Mapping[int, Vote], incoming: set[int]
    ) -> asyncio.Future[None]:
        """Before the first start, take the place of the store of an earlier format."""
        self.incarnation = incarnation
        for shard, holders in lists.items():
            self._place(shard, holders)
        self.votes.update(votes)
        self.incoming |= incoming
        self.save_self(self.starts, self.doubt)
        return self._save(list(lists))

    def learn(self, lists: Mapping[int, Holders]) -> None:
        """Take in agreed lists. Those that are not newer than the known ones are ignored."""
        newer = {shard: holders for shard, holders in lists.items() if holders.epoch > self.epoch(shard)}
        kept = {*self.held, *self.incoming, self.log_shard} if newer else set()
        for shard, holders in newer.items():
            self._place(shard, holders)
        if changed := [shard for shard in newer if shard in kept or shard in self.held]:
            self._save(changed)

    def vote(self, votes: Mapping[int, Vote]) -> asyncio.Future[None]:
        self.votes.update(votes)
        return self._save(list(votes))

    def expect(self, shards: Iterable[int]) -> asyncio.Future[None]:
        """Keep what is copied here of these shards, until their next lists are known."""
        new = [shard for shard in shards if shard not in self.held and shard not in self.incoming]
        self.incoming.update(new)
        return self._save(new)

    def _place(self, shard: int, holders: Holders) -> None:
        self.lists[shard] = holders
        self.votes.pop(shard, None)
        self.incoming.discard(shard)
        if any(each.id == self._me and each.incarnation == self.incarnation for each in holders.members):
            self.held[shard] = holders
        else:
            self.held.pop(shard, None)

    def _save(self, shards: list[int]) -> asyncio.Future[None]:
        saved = self._committer.save({_LIST + shard.to_bytes(2): self._record(shard) for shard in shards})
        self._announce(shards)
        return saved

    def _announce(self, shards: list[int]) -> None:
        self.revision += 1
        for listener in self.on_change:
            listener(shards)

    def _record(self, shard: int) -> bytes:
        vote = self.votes.get(shard)
        voted = vote and [vote.promised, vote.accepted, vote.choice and _packed(vote.choice)]
        record: bytes = msgpack.packb([_packed(self.lists[shard]), voted, shard in self.incoming])
        return record

    def _load(self, shard: int, holders: list[Any], voted: list[Any] | None, incoming: bool) -> None:
        self._place(shard, _unpacked(holders))
        if voted:
            promised, accepted, choice = voted
            self.votes[shard] = Vote(
                tuple(promised), accepted and tuple(accepted), choice and _unpacked(choice)
            )
        if incoming:
            self.incoming.add(shard)


def _packed(holders: Holders) -> list[Any]:
    members = [[*member.contact.to_wire(), member.incarnation] for member in holders.members]
    return [holders.epoch, members, holders.leader_run]


def _unpacked(packed: list[Any]) -> Holders:
    epoch, members, leader_run = packed
    return Holders(
        epoch, tuple(Holder(Contact(*contact), number) for *contact, number in members), leader_run
    )
