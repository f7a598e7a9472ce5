"""What this node knows of holder lists and has voted on them, and the one way onto its disk.

Memory changes first and the disk follows in the same order. Every commit carries the records that are not
yet known to be saved, so no entry is ever on disk without the list that it was stored under.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgpack
import numpy as np

from atlas.overlay.peers import Body, Contact, NodeId
from atlas.shards.holders import Holder, Holders
from atlas.shards.runtime import Runtime, log
from atlas.storage.entries import Batch
from atlas.storage.store import Store
from atlas.storage.transaction import Change

_LIFE = b"shards/life"
_LIST = b"shards/list/"

Ballot: TypeAlias = tuple[int, NodeId]


@dataclass(frozen=True, slots=True)
class Vote:
    """A holder's say in the next list. Any vote ends writes under this one; a `choice` ends reads."""

    promised: Ballot
    choice: tuple[Ballot, Holders] | None = None

    def to_wire(self) -> list[Any]:
        return [list(self.promised), self.choice and [list(self.choice[0]), self.choice[1].to_wire()]]

    @classmethod
    def from_wire(cls, body: Body) -> Vote:
        promised, choice = body
        return cls(tuple(promised), choice and (tuple(choice[0]), Holders.from_wire(choice[1])))


class Ledger:
    def __init__(self, me: NodeId, store: Store, runtime: Runtime) -> None:
        self.store = store
        self.lists: dict[int, Holders] = {}  # the newest heard of, for any shard
        self.held: dict[int, Holders] = {}  # those that name this node
        self.votes: dict[int, Vote] = {}
        self.staged: set[int] = set()  # copied here for a list that is not agreed yet
        self.version = 0
        self.on_change: list[Callable[[list[int]], None]] = []
        self.on_entries: list[Callable[[Batch], None]] = []
        self._me = me
        self._runtime = runtime
        self._committer = runtime.committer(store)
        self._unsaved: dict[bytes, bytes] = {}
        with store.snapshot() as snapshot:
            life = snapshot.record(_LIFE)
            records = list(snapshot.records(_LIST))
        if life is None:
            life = self._unsaved[_LIFE] = runtime.random.randbytes(7)
        self.life = int.from_bytes(life)
        for key, value in records:
            self._load(int.from_bytes(key[len(_LIST) :]), *msgpack.unpackb(value))

    async def open(self, founder: Contact | None) -> None:
        shards = range(1 << self.store.shard_bits)
        if founder and not self.lists:
            self.learn(dict.fromkeys(shards, Holders(1, (Holder(founder, self.life),))))
        if self._unsaved:
            await self.commit()
        # A full disk can refuse even a drop.
        if left := [shard for shard, size in enumerate(self.sizes()) if size and not self._keeps(shard)]:
            self.commit(drop=left)

    async def close(self) -> None:
        await self._committer.close()

    def sizes(self) -> list[int]:
        """Each shard's entries and tombstones."""
        with self.store.snapshot() as snapshot:
            sizes: list[int] = np.add(*snapshot.sizes()).tolist()
        return sizes

    def number(self, shard: int) -> int:
        return holders.number if (holders := self.lists.get(shard)) else 0

    def holds(self, shard: int, number: int) -> bool:
        return (holders := self.held.get(shard)) is not None and holders.number == number

    def takes_writes(self, shard: int, number: int) -> bool:
        return self.holds(shard, number) and shard not in self.votes

    def has_chosen(self, shard: int) -> bool:
        return (vote := self.votes.get(shard)) is not None and vote.choice is not None

    def learn_wire(self, body: Body) -> None:
        self.learn({shard: Holders.from_wire(wire) for shard, wire in body if wire[0] > self.number(shard)})

    def learn(self, lists: Mapping[int, Holders]) -> None:
        """Take in agreed lists. A shard whose list leaves this node out is safe elsewhere: drop it."""
        changed, dropped = [], []
        for shard, holders in lists.items():
            if holders.number <= self.number(shard):
                continue
            kept = self._keeps(shard)
            self._place(shard, holders)
            if kept or shard in self.held:
                self._note(shard)
                changed.append(shard)
                if shard not in self.held:
                    dropped.append(shard)
        if changed:
            self.commit(drop=dropped)
            self._announce(changed)

    def vote(self, votes: Mapping[int, Vote]) -> asyncio.Future[Batch]:
        self.votes.update(votes)
        for shard in votes:
            self._note(shard)
        self._announce(list(votes))
        return self.commit()

    def stage(self, shards: Iterable[int]) -> asyncio.Future[Batch]:
        for shard in shards:
            if not self._keeps(shard):
                self.staged.add(shard)
                self._note(shard)
        return self.commit()

    def commit(
        self,
        batch: Batch | None = None,
        records: Mapping[bytes, bytes | None] | None = None,
        drop: Sequence[int] = (),
    ) -> asyncio.Future[Batch]:
        """Takes its place in the order at once, and goes ahead even if the caller is cancelled."""
        self._runtime.refuse_if_stopped()
        carried = dict(self._unsaved)
        change = Change(Batch() if batch is None else batch, {**carried, **(records or {})}, drop)
        done = self._committer.commit(change)
        done.add_done_callback(lambda _: self._committed(done, carried))
        result = asyncio.shield(done)
        result.add_done_callback(lambda _: result.cancelled() or result.exception())
        return result

    def _committed(self, done: asyncio.Future[Batch], carried: Mapping[bytes, bytes]) -> None:
        if done.cancelled() or done.exception():
            return
        for key, value in carried.items():
            if self._unsaved.get(key) is value:
                del self._unsaved[key]
        if (news := done.result()).entries:
            for listener in self.on_entries:
                try:
                    listener(news)
                except Exception:
                    log.exception("a listener to commits failed")

    def _keeps(self, shard: int) -> bool:
        return shard in self.held or shard in self.staged

    def _place(self, shard: int, holders: Holders) -> None:
        self.lists[shard] = holders
        self.votes.pop(shard, None)
        self.staged.discard(shard)
        if any(member.id == self._me and member.life == self.life for member in holders.members):
            self.held[shard] = holders
        else:
            self.held.pop(shard, None)

    def _announce(self, shards: list[int]) -> None:
        self.version += 1
        for listener in self.on_change:
            listener(shards)

    def _note(self, shard: int) -> None:
        vote = self.votes.get(shard)
        record = [self.lists[shard].to_wire(), vote and vote.to_wire(), shard in self.staged]
        self._unsaved[_LIST + shard.to_bytes(2)] = msgpack.packb(record)

    def _load(self, shard: int, holders: Body, vote: Body, staged: bool) -> None:
        self._place(shard, Holders.from_wire(holders))
        if vote:
            self.votes[shard] = Vote.from_wire(vote)
        if staged:
            self.staged.add(shard)
