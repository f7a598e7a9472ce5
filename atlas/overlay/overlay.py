"""`Peers` on real sockets: Kademlia over UDP says who is there, and WebSockets carry the calls."""

from __future__ import annotations

import asyncio
import logging
import socket
import time
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from itertools import count

from aiohttp import web

from atlas.errors import Unreachable
from atlas.overlay import handshake
from atlas.overlay.address import Address
from atlas.overlay.calls import RpcServer, unreachable
from atlas.overlay.credentials import Credentials
from atlas.overlay.datagrams import Datagrams, resolver
from atlas.overlay.dialler import Dialler
from atlas.overlay.handshake import WIRE_VERSION, Greeting
from atlas.overlay.link import MAX_FRAME_BYTES, Link
from atlas.overlay.membership import Membership
from atlas.overlay.messages import Request, method_of, send
from atlas.overlay.peers import Body, Contact, Handler, NodeId, Traffic

log = logging.getLogger(__name__)

_SEARCH_PAUSE_SECONDS = 5
_WARNING_PAUSE_SECONDS = 60
_RECALL_SECONDS = 2

_WRONG_NETWORK = (
    "this node is alone in its network, but the members of another expect one of theirs at its address. "
    "If it lost its folder, stop it, empty the folder and start it with --join (`atlas dump` first saves "
    "anything written since). If it is meant to be alone, give it another address with --bind"
)


@dataclass(frozen=True, slots=True)
class Farewell(Request[None]):
    """The sender has left the network for good."""


class Overlay:
    """One node's place in the network. `network` tells networks apart.

    With no `udp` socket the node is alone, and calls only itself.
    """

    def __init__(
        self, me: Contact, network: bytes, credentials: Credentials, udp: socket.socket | None = None
    ) -> None:
        self.me = me
        self.traffic = Traffic()  # of the calls that this node has made
        self.guest_handlers: dict[str, Handler] = {}  # all that a node may call before it has joined
        self.member_handlers: ChainMap[str, Handler] = ChainMap({method_of(Farewell): self._on_farewell})
        self.refusal: str | None = None  # why this node must serve nobody until it is restarted
        self._handlers: dict[str, Handler] = {}
        key = credentials.derive(b"datagrams %d %b" % (WIRE_VERSION, network))
        self._datagrams = Datagrams(me, key, resolver(udp.family if udp else socket.AF_INET))
        self.membership = Membership(self._datagrams)
        self._router = self._datagrams.router
        self._udp = udp
        self._credentials = credentials
        self._greeting = Greeting(me, network)
        self._dialler: Dialler | None = None
        self._answering: dict[Link, asyncio.Task[None]] = {}
        self._sought: set[NodeId] = set()
        self._departed: set[NodeId] = set()
        self._next_warning = 0.0
        self._opened = AsyncExitStack()

    async def start(self, contacts: Iterable[Contact] = (), seeds: Sequence[Address] = ()) -> None:
        """Enter the network, and return when the nodes that answer have been met.

        The others are tried later.
        """
        if not self._udp:
            return
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(lambda: self._datagrams, sock=self._udp)
        self._opened.callback(transport.abort)
        self._opened.push_async_callback(self._datagrams.tasks.close)
        self._dialler = Dialler(
            self._greeting, self._credentials, self.traffic, self._router.welcome, self._seek
        )
        self._opened.push_async_callback(self._dialler.close)
        await self.membership.enter(contacts, seeds)
        self._datagrams.tasks.spawn(self.membership.maintain(seeds))
        self._datagrams.tasks.spawn(self._recall_lost())

    def take_calls(self) -> None:
        """Let other nodes call the handlers that `handle` was given.

        Until then they give this node no duties.
        """
        self.member_handlers.maps.append(self._handlers)

    async def stop(self) -> None:
        self._dialler = None
        for link in self._answering:
            link.abort()
        await self._opened.aclose()
        if self._answering:
            await asyncio.wait(self._answering.values())

    async def nearest(self, key: bytes, count: int) -> list[Contact]:
        if not self._dialler:
            return [self.me][:count]
        return (await self.membership.look_up(key, count)).nearest

    def contacts(self) -> list[Contact]:
        return self._router.contacts()

    def acquaintances(self) -> list[Contact]:
        """The nodes to try after a restart.

        Silent ones count too, since all nodes may have stopped in turn.
        """
        return [*self._router.contacts(), *self._missing()]

    async def say_farewell(self) -> None:
        """Tell the others that this node has left for good, so that they stop expecting it at its address."""
        calls = (send(self, peer, Farewell()) for peer in self._router.contacts())
        await asyncio.gather(*calls, return_exceptions=True)

    def handle(self, method: str, handler: Handler) -> None:
        self._handlers[method] = handler

    async def call(
        self,
        peer: Contact,
        method: str,
        body: Body,
        *,
        timeout: float | None = None,
        traffic: Traffic | None = None,
    ) -> Body:
        if timeout is None:
            return await self._call(peer, method, body, traffic)
        try:
            async with asyncio.timeout(timeout) as limit:
                return await self._call(peer, method, body, traffic)
        except TimeoutError:
            if not limit.expired():
                raise
            raise unreachable(peer, f"did not answer in {timeout:.3g} seconds") from None

    async def serve(self, request: web.Request) -> web.StreamResponse:
        """The handler of `handshake.PATH`."""
        if (refusal := handshake.screen(request, self._credentials, self.me)) is not None:
            return refusal
        if not self._dialler or self.refusal:
            return web.Response(status=503, text="This node is not ready.\n")
        # Compression would cost more than the columns of random ids could gain.
        websocket = web.WebSocketResponse(max_msg_size=MAX_FRAME_BYTES, compress=False, timeout=1)
        await websocket.prepare(request)
        accepted = await handshake.accept(request, websocket, self._credentials, self._greeting)
        if accepted:
            await self._answer(*accepted)
        else:
            self._warn("refused a connection from %s, which did not prove the network key", request.remote)
        return websocket

    async def _call(self, peer: Contact, method: str, body: Body, traffic: Traffic | None) -> Body:
        if peer.id == self.me.id:
            if method not in self._handlers:
                raise unreachable(peer, f"does not answer {method!r} now")
            return await self._handlers[method](self.me, body)
        if not self._dialler:
            raise unreachable(peer, "cannot be called, since this node is not on the network")
        latest = self._router.addresses.get(peer.id) or self._router.lost.get(peer.id, peer)
        caller = await self._dialler.caller(latest)
        return await caller.call(method, body, traffic)

    async def _answer(self, link: Link, theirs: Greeting) -> None:
        if not self._dialler:
            link.abort()
            return
        handlers: Mapping[str, Handler] = self.guest_handlers
        if theirs.network == self._greeting.network:
            handlers = self.member_handlers
            self._router.welcome(theirs.contact)
            self._dialler.heard_from(theirs.contact)
        elif theirs.network and not self.acquaintances():
            self.refusal = _WRONG_NETWORK
            log.error("not ready: %s. The caller is at %s", self.refusal, theirs.contact.address)
        elif theirs.network:
            self._warn(
                "the node at %s belongs to another network and looks for a member here; if this node "
                "lost its folder, stop it, empty the folder and start it with --join",
                theirs.contact.address,
            )
        # A task of its own, since aiohttp cancels this one on a broken connection, even during clean-up.
        task = self._answering[link] = asyncio.create_task(
            RpcServer(link, theirs.contact, self.me, handlers).run()
        )
        task.add_done_callback(lambda _: self._answering.pop(link))
        await asyncio.shield(task)

    def _missing(self) -> list[Contact]:
        return [peer for peer in self._router.lost.values() if peer.id not in self._departed]

    async def _on_farewell(self, sender: Contact, _: Farewell) -> None:
        self._departed.add(sender.id)

    async def _recall_lost(self) -> None:
        """Dial the silent nodes in turn, even after they have been replaced.

        One that comes back without its folder has founded a network of its own, and cannot read this
        network's datagrams. A greeting is what shows it the mistake.
        """
        async with handshake.new_session() as session:
            for turn in count():
                await asyncio.sleep(_RECALL_SECONDS)
                if missing := self._missing():
                    peer = missing[turn % len(missing)]
                    with suppress(Unreachable):
                        address = Address(peer.host, peer.port)
                        link, _ = await handshake.dial(session, address, self._credentials, self._greeting)
                        await link.close()

    def _seek(self, peer: Contact) -> None:
        """Ask the network about a node that cannot be reached: it may have a new address."""

        async def search() -> None:
            await self._datagrams.ask(peer)
            await self.membership.look_up(peer.id, 1)
            await asyncio.sleep(_SEARCH_PAUSE_SECONDS)
            self._sought.discard(peer.id)

        if peer.id not in self._sought:
            self._sought.add(peer.id)
            self._datagrams.tasks.spawn(search())

    def _warn(self, message: str, *arguments: object) -> None:
        """Log a warning, at most once a minute, since strangers must not be able to fill the log."""
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_PAUSE_SECONDS
            log.warning(message, *arguments)
