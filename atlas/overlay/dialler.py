"""One outgoing link for each peer, opened when it is first needed."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable

from atlas.errors import Unreachable
from atlas.overlay import handshake
from atlas.overlay.address import Address
from atlas.overlay.calls import RpcClient, unreachable
from atlas.overlay.credentials import Credentials
from atlas.overlay.handshake import Greeting, Incompatible, Silent
from atlas.overlay.peers import Contact, Traffic
from atlas.overlay.tasks import Tasks

log = logging.getLogger(__name__)

_BRIEF_WAIT_SECONDS = 0.05


class Dialler:
    """Opens links to peers, and keeps them.

    Only the first calls to a frozen peer wait to find that out. It is then dialled in the background for as
    long as it is wanted, and calls fail quickly meanwhile.
    """

    def __init__(
        self,
        mine: Greeting,
        credentials: Credentials,
        traffic: Traffic,
        reached: Callable[[Contact], None],
        missed: Callable[[Contact], None],
    ) -> None:
        self._mine = mine
        self._credentials = credentials
        self._traffic = traffic
        self._reached = reached
        self._missed = missed
        self._session = handshake.new_session()
        self._callers: dict[Contact, RpcClient] = {}
        self._dialling: dict[Contact, asyncio.Task[RpcClient | str]] = {}
        self._silent: dict[Contact, bool] = {}  # whether it has been asked for during this dial
        self._incompatible: dict[Contact, str] = {}  # what has been logged of each
        self._tasks = Tasks()

    async def caller(self, peer: Contact) -> RpcClient:
        if (caller := self._callers.get(peer)) and caller.open:
            return caller
        dialling = self._start_dialling(peer)
        if silent := peer in self._silent:
            self._silent[peer] = True
        await asyncio.wait([dialling], timeout=_BRIEF_WAIT_SECONDS if silent else None)
        outcome = dialling.result() if dialling.done() and not dialling.cancelled() else "does not answer"
        if isinstance(outcome, str):
            raise unreachable(peer, outcome)
        return outcome

    def heard_from(self, peer: Contact) -> None:
        """Note that the peer has just dialled this node, so that calls wait for it again."""
        self._silent.pop(peer, None)

    async def close(self) -> None:
        for caller in self._callers.values():
            caller.abort()
        await self._tasks.close()
        await self._session.close()

    def _start_dialling(self, peer: Contact) -> asyncio.Task[RpcClient | str]:
        if peer not in self._dialling:
            self._dialling[peer] = self._tasks.spawn(self._dial(peer))
        return self._dialling[peer]

    def _keep_dialling(self, peer: Contact) -> None:
        self._silent[peer] = False
        self._start_dialling(peer)

    async def _dial(self, peer: Contact) -> RpcClient | str:
        """The open link, or why there is none."""
        try:
            try:
                caller = await self._open(peer)
            finally:
                del self._dialling[peer]
                wanted = self._silent.pop(peer, True)
        except Unreachable as error:
            if wanted and isinstance(error, Silent):
                self._keep_dialling(peer)
            if isinstance(error, Incompatible) and self._incompatible.get(peer) != error.detail:
                self._incompatible[peer] = error.detail
                log.warning("the node at %s %s", peer.address, error.detail)
            self._missed(peer)
            return error.detail
        self._incompatible.pop(peer, None)
        self._callers[peer] = caller
        self._tasks.spawn(self._run(caller))
        return caller

    async def _open(self, peer: Contact) -> RpcClient:
        address = Address(peer.host, peer.port)
        link, theirs = await handshake.dial(self._session, address, self._credentials, self._mine)
        if theirs.network != self._mine.network or theirs.contact.id != peer.id:
            await link.close()
            raise Unreachable("is gone, and another node has its address")
        self._reached(theirs.contact)
        return RpcClient(link, peer, self._traffic)

    async def _run(self, caller: RpcClient) -> None:
        await caller.run()
        if self._callers.get(caller.peer) is caller:
            del self._callers[caller.peer]
            if caller.went_silent:
                self._keep_dialling(caller.peer)
                self._missed(caller.peer)
