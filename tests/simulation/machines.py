"""A simulated machine with a wrong clock, and the process on it: a real store, replication and engine."""

import asyncio
from collections import defaultdict
from contextvars import Context
from random import Random

from atlas.engine.engine import Engine
from atlas.errors import CannotStart, DiskFull
from atlas.overlay.peers import Contact
from atlas.shards.replication import Replication
from atlas.shards.runtime import Runtime
from atlas.storage.journal import Journal
from atlas.storage.store import LocalStore
from tests.simulation.disks import Disk
from tests.simulation.loop import PROCESS
from tests.simulation.wires import SimulatedPeers

_YEAR_MICROSECONDS = 365 * 86_400 * 10**6
_GRACE_SECONDS = 5


class Machine:
    def __init__(self, network, identifier, name, disk=None):
        self.network = network
        self.name = name
        self.contact = Contact(identifier, name, 7400)
        self.disk = disk or Disk(network.folder / name)
        self.copied = disk is not None  # whether its next start will know that the folder is a copy
        self.gone = False
        self.refusal = None  # why it gave way to a twin
        self.process = None
        self.ledger = None  # of its latest process
        self.clock_error = 0

    def __repr__(self):
        return self.name

    def set_clock_wrong(self):
        self.clock_error = self.network.random.randint(-_YEAR_MICROSECONDS, _YEAR_MICROSECONDS)

    @property
    def shards(self):
        return self.process.shards

    async def start(self, founding=False):
        """False if the node has refused to start."""
        await asyncio.sleep(0.001)  # for the cancelled work of its last process to unwind
        assert self.process is None
        if self.gone:
            return False
        self.process = process = Process(self)
        await asyncio.wait([booting := process.run(self._boot(process, founding))])
        if refused := not booting.cancelled() and not booting.result() and self.process is process:
            self.kill()
        return not refused

    async def stop(self):
        """As on SIGTERM. False if it was killed first."""
        process = self.process
        process.serving = False
        await asyncio.wait([process.run(process.close())])
        if stopped := self.process is process:
            self.kill()
        return stopped

    def kill(self, power_cut=False):
        """After a power cut, calls to the node go unanswered instead of being refused."""
        process, self.process = self.process, None
        process.kill()
        self.network.wires.disconnect(process, quietly=power_cut)
        if power_cut:
            self.disk.cut_power(self.network.random)

    def copy_folder(self):
        """As a snapshot of the file system would, at one instant."""
        return self.disk.copy(self.network.folder / f"{self.name}-copy-{self.network.random.getrandbits(32)}")

    async def _boot(self, process, founding):
        process.open()
        self.ledger = process.shards.ledger
        process.shards.copy_guard.on_twin = self._give_way
        try:
            await process.shards.start(founding, copied=self.copied)
        except CannotStart as refusal:
            self._give_way(refusal)
        except DiskFull:
            pass
        else:
            self.copied, process.serving = False, True
            self.network.wires.connect(process)
        return process.serving

    def _give_way(self, refusal):
        self.refusal = refusal
        self.network.destroy(self)


class Process(Runtime):
    def __init__(self, machine):
        network = machine.network
        super().__init__(Random(network.random.getrandbits(64)))
        self.machine = machine
        self.disk = machine.disk
        self.serving = self.frozen = self.dead = False
        self.parked = []
        self.shards = None
        self.loop = asyncio.get_running_loop()
        self.peers = SimulatedPeers(network.wires, self)
        self._context = Context()
        self._context.run(PROCESS.set, self)
        self._requests, self._clients = {}, {}
        self._rate = network.random.uniform(0.98, 1.02)
        self._epoch = network.random.uniform(1, 1e6)
        self._disk_queues = defaultdict(asyncio.Lock)

    def open(self):
        network, folder = self.machine.network, self.disk.folder
        self.store = LocalStore(
            folder / "data", network.settings.shard_bits, clock=self.now, **network.store_sizes
        )
        self.journal = Journal(folder / "log", file_bytes=4096)
        assert self.disk.is_damaged or not (self.journal.damaged or self.store.damaged), "a crash did damage"
        self.shards = Replication(
            self.peers,
            self.store,
            self.journal,
            network.settings,
            self,
            history_seconds=network.history_seconds,
            twin_answers=self.peers.answers_at,
        )
        self.engine = Engine(self.shards.access)
        network.invariants.watch(self)

    async def close(self):
        if self._clients:
            await asyncio.wait(self._clients, timeout=_GRACE_SECONDS)
        for task in self._clients:
            task.cancel()
        await self.shards.stop()
        self.journal.close()
        self.store.close()

    def now(self):
        return self._epoch + self.loop.time() * self._rate

    def wall_microseconds(self):
        return 50 * _YEAR_MICROSECONDS + self.machine.clock_error + int(self.loop.time() * 1e6)

    async def compute(self, work, rows):
        if self.random.random() < 0.1:
            await asyncio.sleep(self.random.uniform(0, 0.02))
        return work()

    async def on_disk(self, queue, work):
        """Like a thread, it goes on if its caller is cancelled. The process can die before or after it."""
        self.refuse_if_stopped()
        if queue == "upkeep" and self.random.random() < 0.9:
            return work()
        thread = self.run(self._work_in_turn(queue, work))
        self._threads.add(thread)
        thread.add_done_callback(self._threads.discard)
        return await asyncio.shield(thread)

    def run(self, work):
        """Work that stops when this process does."""
        task = self.loop.create_task(work, context=self._context.copy())
        self._requests[task] = None
        task.add_done_callback(self._requests.pop, context=Context())
        if self.dead:
            task.cancel()
        return task

    def answer(self, request):
        """Work for a client, which a planned stop gives time to end."""
        task = self.run(request)
        self._clients[task] = None
        task.add_done_callback(self._clients.pop, context=Context())
        return task

    def thaw(self):
        self.frozen = False
        self.loop.resume(self.parked)
        self.parked = []

    def kill(self):
        self.dead = self.stopped = True
        self.serving = False
        for task in [*self._requests, *self._tasks]:
            task.cancel()
        self.thaw()

    async def _work_in_turn(self, queue, work):
        slow = self.machine.network.wires.lateness > self.random.random()
        seconds, works_first = self.random.uniform(0, 1.5 if slow else 0.01), self.random.random() < 0.5
        async with self._disk_queues[queue]:
            result = work() if works_first else None
            await asyncio.sleep(seconds)
            return result if works_first else work()
