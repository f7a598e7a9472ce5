"""A simulated machine: a real store, a slow or full disk, a wrong clock, and a process that can die."""

import asyncio
from collections import deque
from contextvars import Context
from random import Random

from atlas.errors import DiskFull
from atlas.overlay.peers import Contact
from atlas.shards.replication import Replication
from atlas.shards.runtime import Runtime
from atlas.storage.store import Store
from tests.simulation.loop import PROCESS
from tests.simulation.wires import SimulatedPeers

_YEAR_MICROSECONDS = 365 * 86_400 * 10**6


class Machine:
    def __init__(self, network, identifier, name):
        self.network = network
        self.name = name
        self.contact = Contact(identifier, name, 7400)
        self.store = Store(network.folder / name, network.settings.shard_bits, sync=False, max_size=1 << 28)
        self.full = False
        self.gone = False
        self.process = None
        self.ledger = None  # of its latest process
        self.clock_error = 0
        self.set_clock_wrong()

    def set_clock_wrong(self):
        self.clock_error = self.network.random.randint(-1, 1) * self.network.random.randrange(
            _YEAR_MICROSECONDS
        )

    @property
    def shards(self):
        return self.process.shards

    async def start(self, founding=False):
        self.process = process = Process(self)
        self.ledger = process.shards._ledger
        self.network.wires.listening[self.contact.id] = process
        await asyncio.wait([process.run(process.shards.start(founding))])

    def kill(self):
        self.network.wires.listening.pop(self.contact.id)
        self.process.kill()
        self.process = None


class Process(Runtime):
    def __init__(self, machine):
        network = machine.network
        super().__init__(Random(network.random.getrandbits(64)))
        self.machine = machine
        self.frozen = False
        self.dead = False
        self.parked = []
        self.loop = asyncio.get_running_loop()
        self.context = Context()
        self.context.run(PROCESS.set, self)
        self.requests = {}
        self._rate = network.random.uniform(0.98, 1.02)
        self._epoch = network.random.uniform(1, 1e6)
        self.peers = SimulatedPeers(network.wires, self)
        self.shards = Replication(self.peers, machine.store, network.settings, self)
        network.on_start(self)

    def now(self):
        return self._epoch + self.loop.time() * self._rate

    def wall_microseconds(self):
        return 50 * _YEAR_MICROSECONDS + self.machine.clock_error + int(self.loop.time() * 1e6)

    def committer(self, store):
        return Disk(self)

    async def compute(self, work, rows):
        if self.random.random() < 0.1:
            await asyncio.sleep(self.random.uniform(0, 0.02))
        return work()

    def run(self, work):
        """Work that stops when this process does."""
        task = self.loop.create_task(work, context=self.context.copy())
        self.requests[task] = None
        task.add_done_callback(self.requests.pop, context=Context())
        return task

    def thaw(self):
        self.frozen = False
        self.loop.resume(self.parked)
        self.parked = []

    def kill(self):
        self.dead = self.stopped = True
        for task in [*self.requests, *self._tasks]:
            task.cancel()
        self.thaw()


class Disk:
    """Commits in order after a delay. Whatever is still waiting when the process dies is lost."""

    def __init__(self, process):
        self._process = process
        self._waiting = deque()

    def commit(self, change):
        done = self._process.loop.create_future()
        self._waiting.append((change, done))
        if len(self._waiting) == 1:
            self._sync_later()
        return done

    async def close(self):
        while self._waiting:
            await asyncio.sleep(0.01)

    def _sync_later(self):
        process = self._process
        slow = process.machine.network.wires.lateness > process.random.random()
        process.loop.call_later(
            process.random.uniform(0, 1.5 if slow else 0.01), self._sync, context=process.context
        )

    def _sync(self):
        if self._process.dead:
            return
        change, done = self._waiting.popleft()
        if self._waiting:
            self._sync_later()
        machine = self._process.machine
        try:
            if machine.full and (change.records or change.batch.entries or len(change.batch.terms)):
                raise DiskFull("the simulated disk is full")
            done.set_result(machine.store.commit([change])[0])
        except Exception as error:
            done.set_exception(error)
