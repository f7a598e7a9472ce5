"""A network of simulated machines that run the real replication code and the real engine."""

import asyncio
import gc
import logging
import tempfile
from contextlib import asynccontextmanager
from contextvars import Context
from itertools import product
from pathlib import Path
from random import Random

from atlas.shards.settings import DEFAULT_HISTORY_SECONDS, NetworkSettings
from tests.simulation.disks import simulated_disks
from tests.simulation.invariants import Invariants
from tests.simulation.loop import PROCESS
from tests.simulation.machines import Machine
from tests.simulation.wires import Wires
from tests.support.history import BrokenPromise

_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        process = PROCESS.get()
        if not (process and process.disk.is_damaged and "has lost data" in record.getMessage()):
            self.records.append(self.format(record))


@asynccontextmanager
async def simulated(seed=0, nodes=3, history_seconds=DEFAULT_HISTORY_SECONDS, store_sizes=None, **settings):
    """A settled network. Anything that the nodes or the event loop log as an error fails the test."""
    errors = _Errors()
    logging.getLogger().addHandler(errors)
    with tempfile.TemporaryDirectory(prefix="atlas-simulation-", dir=_MEMORY) as folder, simulated_disks():
        chosen = NetworkSettings(**{"shard_bits": 3, **settings})
        network = Network(Path(folder), seed, chosen, history_seconds, store_sizes or {})
        try:
            await network.add(founding=True)
            await asyncio.gather(*(network.add() for _ in range(nodes - 1)))
            await network.settle()
            yield network
        finally:
            await network.close()
            gc.collect(0)  # a task that failed unnoticed is logged only as it is freed
            logging.getLogger().removeHandler(errors)
            if network.invariants.violations:
                raise BrokenPromise(network.invariants.violations[0])
            assert not errors.records, errors.records[0]


class Network:
    def __init__(self, folder, seed, settings, history_seconds, store_sizes):
        self.folder = folder
        self.settings = settings
        self.history_seconds = history_seconds
        self.store_sizes = store_sizes
        self.log_shard = settings.shard_count
        self.random = Random(seed)
        self.wires = Wires(self.random)
        self.invariants = Invariants(self)
        self.machines = []

    @property
    def now(self):
        return asyncio.get_running_loop().time()

    @property
    def running(self):
        return [machine for machine in self.machines if machine.process and machine.process.serving]

    @property
    def responsive(self):
        return [machine for machine in self.running if not machine.process.frozen]

    @property
    def leader(self):
        return self.holders(self.log_shard)[0]

    def new_machine(self, identifier=None, disk=None):
        self.machines.append(
            Machine(self, identifier or self.random.randbytes(20), f"node{len(self.machines)}", disk)
        )
        return self.machines[-1]

    async def add(self, identifier=None, founding=False, disk=None):
        machine = self.new_machine(identifier, disk)
        await machine.start(founding)
        return machine

    def destroy(self, machine):
        if machine.process:
            machine.kill()
        machine.gone = True

    async def close(self):
        for machine in self.machines:
            self.destroy(machine)
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others)

    def split(self, minority):
        for one, other in product(minority, self.machines):
            if other not in minority:
                self.wires.cuts |= {(one, other), (other, one)}

    def newest_list(self, shard):
        lists = self.invariants.lists[shard]
        return lists[max(lists)]

    def holders(self, shard):
        """Of two machines with one folder, the one that has not gone."""
        started = sorted((each for each in self.machines if each.ledger), key=lambda each: not each.gone)
        by_identity = {(machine.contact.id, machine.ledger.incarnation): machine for machine in started}
        return [by_identity[member.id, member.incarnation] for member in self.newest_list(shard).members]

    async def on(self, machine, work):
        return await machine.process.run(work)

    async def outside(self, work):
        """Work that belongs to no process, even if a process waits for it."""
        return await asyncio.create_task(work, context=Context())

    async def status(self, machine=None):
        machine = machine or self.responsive[0]
        return await self.on(machine, machine.shards.status())

    async def settle(self, seconds=120):
        deadline, pause = self.now + seconds, 0.05
        while True:
            status = await self.status()
            alive = sum(member["alive"] for member in status["members"])
            if (
                status["settled"]
                and alive == len(self.responsive)
                and all(m.shards.ready for m in self.responsive)
            ):
                return status
            if self.now > deadline:
                raise BrokenPromise(f"the network does not settle: {status}")
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1)

    async def converged(self, seconds=60):
        """The claims that every copy and every index has, once nothing is left to apply or to discard."""
        await self.settle(seconds)
        deadline = self.now + seconds
        while leftovers := self.invariants.has_leftovers():
            if self.now > deadline:
                raise BrokenPromise(leftovers)
            await asyncio.sleep(0.1)
        return self.invariants.check_copies()
