"""Overlays with nothing on top: on real sockets, or by the thousand on a simulated wire."""

import asyncio
import os
from contextlib import AsyncExitStack

from aiohttp import web

from atlas.limits import Limits
from atlas.overlay.address import Address
from atlas.overlay.credentials import Credentials
from atlas.overlay.datagrams import Datagrams
from atlas.overlay.identifiers import Registrar, founder_id
from atlas.overlay.joining import Reception
from atlas.overlay.membership import Membership
from atlas.overlay.overlay import Overlay
from atlas.overlay.peers import Contact
from atlas.server.api.listener import Listener
from atlas.server.startup import ports


async def echo(sender, body):
    return body


class Overlays:
    def __init__(self):
        self._open = {}

    async def start(self, *known, key=None, tls=None, id=None, port=0, network=b"test", advertise=None):
        opened = AsyncExitStack()
        bound = ports.bind(Address("127.0.0.1", port))
        opened.callback(bound.close)
        me = Contact(id or os.urandom(20), advertise or "127.0.0.1", bound.number)
        overlay = Overlay(me, network, Credentials(key, tls), bound.datagrams)
        self._open[overlay] = opened
        overlay.handle("echo", echo)
        overlay.take_calls()
        Reception(overlay, "a test network")
        listener = Listener(web.Application(), overlay.serve, Limits())
        opened.push_async_callback(listener.stop)
        opened.push_async_callback(overlay.stop)
        await listener.start(bound.stream, tls)
        await overlay.start([other.me for other in known])
        return overlay

    async def stop(self, overlay):
        await self._open.pop(overlay).aclose()

    async def close(self):
        for overlay in list(self._open):
            await self.stop(overlay)


class SimulatedWire:
    """Carries the real protocol's datagrams in memory. `drop(source, target)` says which are lost."""

    def __init__(self):
        self.members = {}
        self.drop = lambda source, target: False
        self._registrar = None

    async def join(self, identifier=None):
        """With no id, the founder chooses one as it would for a real node."""
        founder = next(iter(self.members.values()), None)
        identifier = identifier or (await self._registrar.new_id() if founder else founder_id())
        me = Contact(identifier, "simulated", len(self.members) + 1)
        member = self.members[me.port] = Membership(Datagrams(me, b"key", self._resolve))
        member.datagrams.connection_made(_Plug(self, me.port))
        if founder:
            await member.enter([founder.router.me])
        else:

            async def nearest(key, count):
                return (await member.look_up(key, count)).nearest

            self._registrar = Registrar(nearest)
        return member

    async def close(self):
        for member in self.members.values():
            await member.datagrams.tasks.close()

    async def _resolve(self, address):
        return address


class _Plug:
    def __init__(self, wire, port):
        self._wire = wire
        self._port = port

    def is_closing(self):
        return False

    def sendto(self, datagram, target):
        if not self._wire.drop(self._port, target.port):
            receive = self._wire.members[target.port].datagrams.datagram_received
            asyncio.get_running_loop().call_soon(receive, datagram, Address("simulated", self._port))
