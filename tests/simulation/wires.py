"""The simulated network between processes: it delays, reorders and loses messages, and can be cut one way."""

import asyncio
from collections import Counter
from contextvars import Context

from atlas.errors import AtlasError, Unreachable

_SILENCE_SECONDS = 2.0
_BUCKET = 20
_NOBODY = Context()


class Wires:
    def __init__(self, random):
        self.random = random
        self.listening = {}
        self.loss = 0.0
        self.lateness = 0.0
        self.cuts = set()  # nothing travels from the first to the second
        self.firewalls = set()  # the first cannot call the second, but can answer it
        self.calls = Counter()
        self._traps = {}

    def next_call(self, method):
        """A future of the ids of the caller and the callee."""
        trap = asyncio.get_running_loop().create_future()
        self._traps.setdefault(method, []).append(trap)
        return trap

    def note_call(self, method, caller, callee):
        self.calls[method] += 1
        for trap in self._traps.pop(method, ()):
            if not trap.done():
                trap.set_result((caller, callee))

    def heal(self):
        self.loss = self.lateness = 0.0
        self.cuts.clear()
        self.firewalls.clear()

    def connected(self, caller, callee):
        link = caller, callee
        return link not in self.cuts and link[::-1] not in self.cuts and link not in self.firewalls

    def carry(self, source, target, arrive):
        def arrive_unless_cut():
            if (source, target) not in self.cuts:
                arrive()

        if (source, target) in self.cuts or self.random.random() < self.loss:
            return
        late = self.random.random() < self.lateness
        delay = self.random.uniform(0.0002, 4.0 if late else 0.005)
        asyncio.get_running_loop().call_later(delay, arrive_unless_cut, context=_NOBODY)


class SimulatedPeers:
    def __init__(self, wires, process):
        self.me = process.machine.contact
        self.handlers = {}
        self._wires = wires
        self._process = process
        self._table = (None, [])

    def handle(self, method, handler):
        self.handlers[method] = handler

    def contacts(self):
        """As in Kademlia, a bounded number at each distance. Like the real table's, some may not answer."""
        nodes = list(self._wires.listening)
        if nodes != self._table[0]:
            sizes, table, own = Counter(), [], int.from_bytes(self.me.id)
            for node in nodes:
                bucket = (int.from_bytes(node) ^ own).bit_length()
                sizes[bucket] += 1
                if bucket and sizes[bucket] <= _BUCKET:
                    table.append(self._wires.listening[node].peers.me)
            self._table = nodes, table
        return self._table[1]

    async def nearest(self, key, count):
        wires, target = self._wires, int.from_bytes(key)
        wires.calls["look-up"] += 1
        await asyncio.sleep(wires.random.uniform(0.001, 0.02))
        live = [
            p.peers.me
            for node, p in wires.listening.items()
            if wires.connected(self.me.id, node) and not p.frozen
        ]
        return sorted(live, key=lambda contact: int.from_bytes(contact.id) ^ target)[:count]

    async def call(self, peer, method, body, *, timeout=None, traffic=None):
        if self._process.dead:
            raise asyncio.CancelledError
        if peer.id == self.me.id:
            return await self.handlers[method](self.me, body)
        self._wires.note_call(method, self.me.id, peer.id)
        call = _Call(self._wires, self.me, peer.id, method, body, timeout)
        try:
            return await call.result
        finally:
            call.end()


class _Call:
    def __init__(self, wires, sender, target, method, body, timeout):
        self._loop = asyncio.get_running_loop()
        self.result = self._loop.create_future()
        self._wires, self._sender, self._target = wires, sender, target
        self._deadline = self._loop.time() + (timeout or 1e9)
        self._server = self._handler = None
        self._timer = self._loop.call_later(_SILENCE_SECONDS, self._watch, context=_NOBODY)
        if (sender.id, target) not in wires.firewalls:
            wires.carry(sender.id, target, lambda: self._arrive(method, body))

    def end(self):
        self._timer.cancel()
        # A cancellation can be lost like any other message.
        if self._handler and not self._handler.done() and self._wires.random.random() < 0.5:
            self._handler.cancel()

    def _arrive(self, method, body):
        self._server = self._wires.listening.get(self._target)
        if self._server is None:
            self._reply(None, Unreachable("the connection was refused"))
        else:
            self._handler = self._server.run(self._serve(method, body))

    async def _serve(self, method, body):
        try:
            self._reply(await self._server.peers.handlers[method](self._sender, body), None)
        except AtlasError as error:
            self._reply(None, error)

    def _reply(self, value, error):
        self._wires.carry(self._target, self._sender.id, lambda: self._settle(value, error))

    def _settle(self, value, error):
        if not self.result.done():
            self.result.set_exception(error) if error else self.result.set_result(value)

    def _watch(self):
        working = self._handler and not self._handler.done() and not self._server.frozen
        if (
            working
            and self._wires.connected(self._sender.id, self._target)
            and self._loop.time() < self._deadline
        ):
            self._timer = self._loop.call_later(_SILENCE_SECONDS, self._watch, context=_NOBODY)
        else:
            self._settle(None, Unreachable("the node does not answer"))
