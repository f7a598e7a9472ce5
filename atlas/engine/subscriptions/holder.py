"""The holder's part: it keeps other nodes' watches, and tells them of the changes that those meet."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from atlas.engine.shard_client import ShardClient
from atlas.engine.subscriptions.watches import Watch, WatchIndex
from atlas.errors import AtlasError
from atlas.limits import Budget
from atlas.overlay.peers import Body, Contact
from atlas.overlay.tasks import Tasks
from atlas.rdf.columns import distinct
from atlas.shards.access import NotServing, ShardAccess
from atlas.storage.entries import REMOVED, STAMP, Batch, Entries, Index, O, P, S

REGISTER, RENEW, NOTIFY = "subscriptions.register", "subscriptions.renew", "subscriptions.notify"
_FINISHED = "subscriptions.finished"

RENEW_SECONDS = 1.0
_MISSED_RENEWALS = 15


@dataclass(slots=True)
class _Session:
    """One node's watches here. It lasts only as long as none of their changes has gone unreported."""

    node: Contact
    watches: dict[int, Watch] = field(default_factory=dict)
    silent_for: int = 0


class Holder:
    def __init__(self, shards: ShardAccess, tasks: Tasks) -> None:
        self._shards = shards
        self._tasks = tasks
        self._sessions: dict[bytes, _Session] = {}
        self._index: WatchIndex[tuple[bytes, int]] = WatchIndex(shards.scheme)
        shards.peers.handle(REGISTER, self._register)
        shards.peers.handle(RENEW, self._renew)
        shards.peers.handle(_FINISHED, self._finished)
        shards.watch(self._committed)

    @property
    def watch_count(self) -> int:
        return sum(len(session.watches) for session in self._sessions.values())

    async def _register(self, sender: Contact, body: Body) -> Body:
        """False if the session has ended."""
        token, opening, watches = body
        self._vouch({shard for _, watch in watches for shard in watch[1]})
        if opening:
            self._sessions[token] = _Session(sender)
            self._tasks.spawn(self._expire(token))
        if (session := self._sessions.get(token)) is None:
            return False
        for number, wire in watches:
            session.watches[number] = watch = Watch.from_wire(wire)
            self._index.add((token, number), watch)
        return True

    async def _renew(self, _: Contact, body: Body) -> Body:
        """Which of the shards this node cannot vouch for, or None if the session has ended."""
        token, shards, ended = body
        if (session := self._sessions.get(token)) is None:
            return None
        session.silent_for = 0
        for number in ended:
            if watch := session.watches.pop(number, None):
                self._index.remove((token, number), watch)
        return [shard for shard in shards if not self._shards.serves([shard])]

    async def _finished(self, _: Contact, body: Body) -> Body:
        shards, stamps = body
        self._vouch(shards)
        await self._shards.finished(stamps)

    def _vouch(self, shards: Collection[int]) -> None:
        if not self._shards.serves(shards):
            raise NotServing(f"the node at {self._shards.peers.me.address} cannot vouch for a watched shard")

    async def _expire(self, token: bytes) -> None:
        while (session := self._sessions.get(token)) and session.silent_for < _MISSED_RENEWALS:
            session.silent_for += 1
            await asyncio.sleep(RENEW_SECONDS)
        self._end(token)

    def _end(self, token: bytes) -> None:
        if session := self._sessions.pop(token, None):
            for number, watch in session.watches.items():
                self._index.remove((token, number), watch)

    def _committed(self, batch: Batch) -> None:
        met = defaultdict(list)
        for (token, number), watch, entries in self._index.matches(batch):
            met[token].append((number, watch.index, entries))
        for token, changes in met.items():
            self._tasks.spawn(self._report(token, self._sessions[token].node, changes))

    async def _report(self, token: bytes, node: Contact, changes: list[tuple[int, Index, Entries]]) -> None:
        """A chain that started now could read a key that the write has not reached, and miss the change."""
        entries = np.concatenate([each for _, _, each in changes], axis=1)
        stamps = distinct(entries[STAMP] & ~np.uint64(REMOVED)).tolist()
        under_subject = [index is Index.SUBJECT for _, index, _ in changes]
        wanted = False
        try:
            if any(under_subject):
                await self._shards.finished(stamps)
            if not all(under_subject):
                # Subjects are written first, so any of their holders knows of the write by now.
                homes = np.unique(self._shards.scheme.shards(entries[S])).tolist()
                await writes_finished(ShardClient(self._shards, Budget()), homes, stamps)
            report = [[number, each[[S, P, O, STAMP]]] for number, _, each in changes]
            wanted = await self._shards.peers.call(node, NOTIFY, [token, report])
        except AtlasError:
            pass  # the subscriber's node finds its session ended, and catches up by itself
        finally:
            if not wanted:
                self._end(token)


async def writes_finished(client: ShardClient, shards: Collection[int], stamps: list[int] | None) -> None:
    """Wait for the writes with these stamps, or all, that have been stored under subjects in `shards`."""
    await client.holders(shards, _FINISHED, lambda held: [held, stamps])
