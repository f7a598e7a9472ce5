"""Clients write and read while faults strike. Then all is mended, and the history is judged."""

import asyncio
import logging
from contextlib import suppress

from atlas.errors import AtlasError, Unavailable
from tests.simulation.faults import Faults

logger = logging.getLogger(__name__)

_MAX_REPEATS = 3


class Storm:
    def __init__(self, clients, counts):
        self.network = clients.network
        self.random = clients.random
        self.clients = clients
        self.faults = Faults(self.network, counts, self.begin, self.write)
        self._counts = counts
        self._tasks = []

    async def rage(self, seconds):
        random, end = self.random, self.network.now + seconds
        # Each seed leaves some kinds out, so that the others meet more often.
        faults = random.sample(self.faults.all, random.randint(3, len(self.faults.all)))
        requests = [self.write] * 4 + [self.read] * 3 + [self.contend, self.abandon, self.hold, self.read_old]
        fault_share = random.uniform(0.15, 0.35)
        if random.random() < 0.2:
            self.begin(self.subscribe, random.choice(self.network.responsive))
        while self.network.now < end:
            await asyncio.sleep(random.expovariate(2.5) * random.choice([0.02, 1, 1.5]))
            if machines := self.network.responsive:
                self.begin(
                    random.choice(faults if random.random() < fault_share else requests),
                    random.choice(machines),
                )

    def begin(self, action, machine):
        self._counts[action.__name__] += 1
        self._tasks.append(asyncio.create_task(self._act(action, machine, machine.process)))

    async def pass_over(self):
        """Wait for every request and fault to end."""
        while self._tasks:
            # Shielded, or the action would swallow the timeout that ends a story which hangs.
            await asyncio.shield(self._tasks.pop())

    async def mend(self):
        """Evict the nodes that are gone and are still on some list."""
        await self.pass_over()
        network, operator = self.network, self.network.running[0]
        for machine in network.machines:
            twins = [each for each in network.machines if each.contact.id == machine.contact.id]
            assert not machine.refusal or len(twins) > 1, f"{machine} has no twin: {machine.refusal}"
        named = {node for shard in network.invariants.lists for node in network.newest_list(shard).ids}
        for node in sorted(named - network.wires.listening.keys()):
            await network.on(operator, operator.shards.evict(node))

    async def write(self, machine):
        """Half of the clients send a key, and repeat a write if it fails or if they miss the reply."""
        write, keyed = self.clients.requests.any_write(self.random), self.random.random() < 0.5
        for _ in range(_MAX_REPEATS):
            with suppress(Unavailable, asyncio.CancelledError):
                await self.clients.write(machine, write, keyed=keyed)
                if self.random.random() < 0.8:
                    return
            await asyncio.sleep(self.random.uniform(0, 0.5))
            if not (keyed and self._remembers_keys() and (machines := self.network.responsive)):
                return
            machine = self.random.choice(machines)
            self._counts["repeats"] += 1

    async def contend(self, _):
        for machine in self.random.choices(self.network.responsive, k=3) if self.network.responsive else ():
            self.begin(self.write, machine)

    async def abandon(self, machine):
        """The client hangs up."""
        await self.clients.write(machine, seconds=self.random.uniform(0.001, 0.08))

    async def hold(self, machine):
        await self.clients.hold(machine, self.random.choice([0, 0.1, 3]), commit=self.random.random() < 0.8)

    async def read(self, machine):
        await self.clients.read(machine)

    async def read_old(self, machine):
        await self.clients.read(machine, at=self.random.choice(self.clients.versions))

    async def subscribe(self, machine):
        with suppress(TimeoutError):
            async with asyncio.timeout(6):
                await self.clients.subscribe(machine)

    def _remembers_keys(self):
        """A key lasts as long as the history, which a sole holder that restarts measures by its clock."""
        network = self.network
        is_alone = len(network.newest_list(network.log_shard).members) == 1
        return network.history_seconds > 100 and not (
            is_alone and any(m.clock_error for m in network.machines)
        )

    async def _act(self, action, machine, process):
        if process and machine.process is process and process.serving:
            logger.info("%s on %s", action.__name__, machine)
            try:
                await action(machine)
            except asyncio.CancelledError:
                pass  # a request dies with the process that it was sent to
            except AtlasError as error:
                logger.info("%s on %s failed: %r", action.__name__, machine, error)
                self._counts[f"errors {error.status}"] += 1
                assert error.status != 500, error
