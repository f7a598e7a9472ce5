"""The simulated network between processes: it delays, reorders and loses messages, and can be cut one way."""

import asyncio
from collections import Counter
from contextvars import Context

from atlas.errors import AtlasError, Unreachable, from_problem
from atlas.overlay import codec
from atlas.overlay.tasks import SILENT_TICKS, TICK_SECONDS

# How long a call waits for a peer that is already known to be silent.
_BRIEF_WAIT_SECONDS = 0.05
_BUCKET = 20
_NOBODY = Context()


class Wires:
    def __init__(self, random):
        self.random = random
        self.listening = {}  # by node id, its processes: two, if one runs from a copy of the folder
        self.revision = 0
        self.loss = 0.0
        self.lateness = 0.0
        self.encodes = False  # whether bodies go through the real codec, which is slow
        self.cuts = set()  # nothing travels from the first machine to the second
        self.firewalls = set()  # the first cannot call the second, but can answer it
        self.calls = Counter()
        self.open_calls = {}
        self._traps = {}
        self._loop = asyncio.get_running_loop()
        self._watch()

    def connect(self, process):
        self.listening.setdefault(process.peers.me.id, []).append(process)
        self.revision += 1

    def disconnect(self, process, quietly):
        node = process.peers.me.id
        if process in self.listening.get(node, ()):
            self.listening[node].remove(process)
            if not self.listening[node]:
                del self.listening[node]
            self.revision += 1
        for call in [] if quietly else list(self.open_calls):
            if call.server is process:
                call.reply(None, Unreachable("the connection broke"))

    def next_call(self, method):
        """A future of the calling machine and the called one."""
        trap = self._loop.create_future()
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

    def reaches(self, caller, callee):
        """Whether one process would get an answer from another now."""
        link = caller.machine, callee.machine
        is_cut = link in self.cuts or link[::-1] in self.cuts or link in self.firewalls
        return not is_cut and not callee.frozen and not callee.dead

    def carry(self, source, target, arrive, *arguments):
        def arrive_unless_cut():
            if link not in self.cuts:
                arrive(*arguments)

        link = source.machine, target.machine
        if link in self.cuts or (self.loss and self.random.random() < self.loss):
            return
        late = self.lateness and self.random.random() < self.lateness
        self._loop.call_later(
            self.random.uniform(0.0002, 3.0 if late else 0.005), arrive_unless_cut, context=_NOBODY
        )

    def transcribed(self, body):
        return codec.decode(bytearray().join(codec.encode(body))) if self.encodes else body

    def _watch(self):
        for call in list(self.open_calls):
            call.watch()
        self._loop.call_later(TICK_SECONDS, self._watch, context=_NOBODY)


class SimulatedPeers:
    def __init__(self, wires, process):
        self.me = process.machine.contact
        self.handlers = {}
        self.routes = {}  # by node id, the process that was last heard from
        self.silent = set()  # processes
        self._wires = wires
        self._process = process
        self._table = (None, [])

    def handle(self, method, handler):
        self.handlers[method] = handler

    def contacts(self):
        """As in Kademlia, a bounded number at each distance. Like the real table's, some may not answer."""
        if self._wires.revision != self._table[0]:
            sizes, table, own = Counter(), [], int.from_bytes(self.me.id)
            for node in self._wires.listening:
                bucket = (int.from_bytes(node) ^ own).bit_length()
                sizes[bucket] += 1
                if bucket and sizes[bucket] <= _BUCKET:
                    table.append(self._route(node).peers.me)
            self._table = self._wires.revision, table
        return self._table[1]

    async def nearest(self, key, count):
        wires, target = self._wires, int.from_bytes(key)
        wires.calls["look-up"] += 1
        await asyncio.sleep(wires.random.uniform(0.001, 0.02))
        others = (self._route(node) for node in wires.listening if node != self.me.id)
        live = [self.me, *(other.peers.me for other in others if wires.reaches(self._process, other))]
        return sorted(live, key=lambda contact: int.from_bytes(contact.id) ^ target)[:count]

    async def answers_at(self, contact):
        await asyncio.sleep(0.01)
        there = [each for each in self._wires.listening.get(contact.id, ()) if each.peers.me == contact]
        return contact != self.me and any(self._wires.reaches(self._process, each) for each in there)

    async def call(self, peer, method, body, *, timeout=None, traffic=None):
        if self._process.dead:
            raise asyncio.CancelledError
        if peer.id == self.me.id:
            return await self.handlers[method](self.me, body)
        wires, server = self._wires, self._route(peer.id)
        if server is None or (server in self.silent and not wires.reaches(self._process, server)):
            await asyncio.sleep(_BRIEF_WAIT_SECONDS if server else 0.001)
            raise Unreachable("the node cannot be dialled")
        wires.note_call(method, self._process.machine, server.machine)
        call = _Call(wires, self._process, server, method, wires.transcribed(body), timeout)
        try:
            return await call.result
        finally:
            call.end()

    def _route(self, node):
        if (known := self.routes.get(node)) and not known.dead:
            return known
        return next(iter(self._wires.listening.get(node, ())), None)


class _Call:
    def __init__(self, wires, caller, server, method, body, timeout):
        self.result = caller.loop.create_future()
        self.server = server
        self._wires, self._caller = wires, caller
        self._deadline = caller.loop.time() + (timeout or 1e9)
        self._handler = None
        self._silent_ticks = 0
        wires.open_calls[self] = None
        if (caller.machine, server.machine) not in wires.firewalls:
            wires.carry(caller, server, self._arrive, method, body)

    def reply(self, value, error):
        self._wires.carry(self.server, self._caller, self._settle, value, error)

    def end(self):
        del self._wires.open_calls[self]
        # A cancellation can be lost like any other message.
        if self._handler and not self._handler.done() and self._wires.random.random() < 0.5:
            self._handler.cancel()

    def watch(self):
        """As the real link's pings do."""
        working = (
            self._handler and not self._handler.done() and self._wires.reaches(self._caller, self.server)
        )
        self._silent_ticks = 0 if working else self._silent_ticks + 1
        if self._silent_ticks > SILENT_TICKS or self._caller.loop.time() > self._deadline:
            self._caller.peers.silent.add(self.server)
            self._settle(None, Unreachable("the node does not answer"))

    def _arrive(self, method, body):
        if not self.server.dead:
            self.server.peers.routes[self._caller.peers.me.id] = self._caller
            self.server.peers.silent.discard(self._caller)
            self._handler = self.server.run(self._serve(method, body))
        elif not self._caller.dead:
            self.reply(None, Unreachable("the connection was refused"))

    async def _serve(self, method, body):
        try:
            value = await self.server.peers.handlers[method](self._caller.peers.me, body)
        except AtlasError as error:
            self.reply(None, from_problem(error.to_problem()))
        except asyncio.CancelledError:
            if not self.server.dead and not self.result.done():
                self.reply(None, Unreachable("the node gave up on the call"))
        else:
            self.reply(self._wires.transcribed(value), None)

    def _settle(self, value, error):
        if not self.result.done():
            self.result.set_exception(error) if error else self.result.set_result(value)
            if not error:
                self._caller.peers.silent.discard(self.server)
