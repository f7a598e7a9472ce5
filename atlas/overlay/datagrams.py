"""Kademlia's two questions, ping and find-node, in signed datagrams.

A recorded datagram can be sent again, and clocks cannot be trusted to tell. So a request changes
nothing by itself: its sender is pinged, and only a reply to a fresh random id is believed.
"""

from __future__ import annotations

import asyncio
import hmac
import socket
from collections.abc import Awaitable, Callable
from typing import TypeAlias

import msgpack
from kademlia.node import Node
from kademlia.protocol import KademliaProtocol

from atlas.overlay.address import Address
from atlas.overlay.credentials import TAG_BYTES
from atlas.overlay.names import Endpoint, look_up
from atlas.overlay.peers import Contact
from atlas.overlay.routing import BUCKET_SIZE, ID_BYTES, Routing, as_contact, as_node
from atlas.overlay.tasks import Tasks

Resolver: TypeAlias = Callable[[Address], Awaitable[Endpoint]]

_REQUEST, _REPLY = b"\x00", b"\x01"
_BODY_AT = 21  # rpcudp puts a kind and a 20-byte message id first
_ATTEMPTS = 3
_ATTEMPT_SECONDS = 0.5
_MAX_CHECKS = 256


def resolver(family: socket.AddressFamily) -> Resolver:
    async def resolve(address: Address) -> Endpoint:
        for _, endpoint in await look_up(address, family):
            return endpoint
        raise socket.gaierror(socket.EAI_NONAME, f"{address.host} cannot be resolved")

    return resolve


class _Signing:
    """A UDP transport for rpcudp that signs each datagram on its way out."""

    def __init__(self, transport: asyncio.DatagramTransport, key: bytes) -> None:
        self._transport = transport
        self._key = key

    def sendto(self, datagram: bytes, to: Endpoint) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(datagram + _tag(self._key, datagram), to)


def _tag(key: bytes, datagram: bytes) -> bytes:
    return hmac.digest(key, datagram, "sha256")[:TAG_BYTES]


class Datagrams(KademliaProtocol):  # type: ignore[misc]
    """The kademlia library's protocol, with signatures, and without its storing of values."""

    def __init__(self, me: Contact, key: bytes, resolve: Resolver) -> None:
        super().__init__(as_node(me), storage=None, ksize=BUCKET_SIZE)
        self.router: Routing = Routing(self, me)
        self.tasks = Tasks()
        self._me = (me.id, me.host, me.port)
        self._key = key
        self._resolve = resolve
        self._checking: set[Contact] = set()
        # A slow answer to the first attempt is as good as a quick one to the last.
        self._wait_timeout = 2 * _ATTEMPTS * _ATTEMPT_SECONDS

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self.transport = _Signing(transport, self._key)

    def datagram_received(self, data: bytes, addr: Endpoint) -> None:
        # This replaces the library's dispatch, which would also serve its store and find-value.
        datagram = data[:-TAG_BYTES]
        if not hmac.compare_digest(data[-TAG_BYTES:], _tag(self._key, datagram)):
            return
        kind, message_id = datagram[:1], datagram[1:_BODY_AT]
        try:
            body = msgpack.unpackb(datagram[_BODY_AT:])
            if kind == _REQUEST:
                self._answer(message_id, body, addr)
            elif kind == _REPLY and message_id in self._outstanding:
                sender, found = body
                self._accept_response(message_id, (as_contact(sender), [*map(as_contact, found)]), addr)
        except (TypeError, ValueError):
            return

    async def ask(self, contact: Contact, key: bytes | None = None) -> list[Contact] | None:
        """The nodes that `contact` knows nearest `key`; with no key, a ping. None if it is not there."""
        heard = self.router.times_heard[contact.id]
        sender, found = await self.ask_at(Address(contact.host, contact.port), key)
        if sender and sender.id == contact.id:
            return found
        # It may have come back while these datagrams were being lost.
        if self.router.times_heard[contact.id] == heard:
            self.router.lose(contact)
        return None

    async def ask_at(
        self, address: Address, key: bytes | None = None
    ) -> tuple[Contact | None, list[Contact]]:
        """Who answers at an address, and the nodes that it knows nearest `key`."""
        try:
            endpoint = await self._resolve(address)
        except OSError:
            return None, []
        attempts = []
        for _ in range(_ATTEMPTS):
            attempts.append(self.find_node(endpoint, self._me, key) if key else self.ping(endpoint, self._me))
            # Unlike a plain await, this never cancels rpcudp's futures, which rpcudp does not survive.
            done, _ = await asyncio.wait(attempts, timeout=_ATTEMPT_SECONDS, return_when="FIRST_COMPLETED")
            for answered, reply in (attempt.result() for attempt in done):
                if answered:
                    self.router.welcome(reply[0])
                    return reply[0], reply[1]
            attempts = [attempt for attempt in attempts if attempt not in done]
        return None, []

    def check(self, contact: Contact) -> None:
        """Find out in the background whether `contact` is there."""
        if contact not in self._checking and len(self._checking) < _MAX_CHECKS:
            self._checking.add(contact)
            self.tasks.spawn(self.ask(contact)).add_done_callback(lambda _: self._checking.discard(contact))

    async def call_ping(self, node_to_ask: Node) -> None:
        """The routing table calls this for the oldest contact of a full bucket."""
        self.check(as_contact(tuple(node_to_ask)))

    def _answer(self, message_id: bytes, request: object, asker: Endpoint) -> None:
        match request:
            case ["ping", [fields]]:
                sender, found = as_contact(fields), []
            case ["find_node", [fields, bytes(key)]] if len(key) == ID_BYTES:
                sender = as_contact(fields)
                nodes = self.router.find_neighbors(Node(key), exclude=as_node(sender))
                found = [(node.id, node.ip, node.port) for node in nodes]
            case _:
                return
        self.transport.sendto(_REPLY + message_id + msgpack.packb((self._me, found)), asker)
        if self.router.is_news(sender):
            self.check(sender)

    def _timeout(self, msg_id: bytes) -> None:
        # As the library's, without logging each lost packet as an error.
        self._outstanding.pop(msg_id)[0].set_result((False, None))
