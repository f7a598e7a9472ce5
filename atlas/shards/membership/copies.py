"""Noticing that this node runs from an outdated copy of a data folder.

Each node counts its folder's starts, and its peers remember the latest that they have seen. A node that is
told of a later one may have forgotten votes that it gave then, or may have a twin that is running still.

A copy from when the node held the commit log alone needs nobody's vote, and may commit before any peer has
called it. Its versions then differ from the network's, which it sees when that list is replaced unasked.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from atlas.errors import CannotStart, DiskFull
from atlas.overlay.peers import Contact, NodeId
from atlas.shards.membership.directory import Directory
from atlas.shards.membership.ledger import Doubt, Ledger
from atlas.shards.membership.members import Members
from atlas.shards.runtime import Bell, Runtime, logger

# A start waits no longer than this for a frozen peer. One that answers later is heard all the same.
_GREETING_SECONDS = 1.0


class CopyGuard:
    """Stops this node, or has it doubt its own votes, when a peer has seen a later start of its folder."""

    def __init__(
        self,
        ledger: Ledger,
        members: Members,
        directory: Directory,
        log_end: Callable[[], int],
        twin_answers: Callable[[Contact], Awaitable[bool]],
        runtime: Runtime,
    ) -> None:
        self.on_twin: Callable[[CannotStart], None] = lambda _: (
            None
        )  # for a twin that is found after the start
        self._ledger = ledger
        self._members = members
        self._directory = directory
        self._log_end = log_end
        self._alone_since: int | None = None  # the log's end at the start, while no other node has had a say
        self._twin_answers = twin_answers
        self._runtime = runtime
        self._bell = Bell()

    async def start(self, neighbours: list[NodeId]) -> None:
        """Greet the neighbours. Raises `CannotStart` if they know of a twin, and it answers."""
        members = self._members
        greetings = [self._runtime.spawn(self._greet(node)) for node in neighbours if node != members.me]
        if greetings and self._ledger.starts > 1:
            await asyncio.wait(greetings, timeout=_GREETING_SECONDS)
        await self._check()
        ledger = self._ledger
        if ledger.log_shard in ledger.held_alone() and ledger.log_shard not in ledger.votes:
            self._alone_since = self._log_end()
            ledger.on_change.append(self._notice_fork)
        members.on_change.append(self._bell.ring)
        self._runtime.spawn(self._watch())

    async def _greet(self, node: NodeId) -> None:
        await self._members.greet([node])
        # An old folder may hold alone what has since moved, and no other holder would tell it so.
        if alone := self._ledger.held_alone():
            await self._directory.exchange({node: alone}, tell=False)

    def _notice_fork(self, shards: list[int]) -> None:
        ledger, since = self._ledger, self._alone_since
        if since is None or ledger.log_shard not in shards:
            return
        if ledger.log_shard in ledger.votes:
            self._alone_since = None
        elif ledger.log_shard not in ledger.held_alone():
            self._alone_since = None
            if self._log_end() > since:
                ledger.save_self(ledger.starts, Doubt.FORKED).add_done_callback(lambda _: self._bell.ring())

    async def _watch(self) -> None:
        while True:
            await self._bell.wait(None)
            try:
                await self._check()
            except CannotStart as error:
                return self.on_twin(error)

    async def _check(self) -> None:
        ledger, members = self._ledger, self._members
        if ledger.doubt is Doubt.FORKED:
            raise CannotStart(
                "this data folder is an old copy from before the network grew, and took writes that the "
                "network does not have: start the node with an empty folder and --join, and repeat them"
            )
        later, members.later_self = members.later_self, None
        if later is None or later.starts < ledger.starts:
            return
        if await self._twin_answers(later.contact):
            raise CannotStart(
                f"this data folder and the one in use at {later.contact.address} are copies of each other: "
                "a new node needs an empty folder and --join"
            )
        logger.warning("this data folder is an old copy, so the node catches up before it votes")
        with suppress(DiskFull):
            await ledger.save_self(later.starts + 1, ledger.doubt or Doubt.COPIED)
