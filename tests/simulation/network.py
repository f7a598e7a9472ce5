"""A network of simulated machines running the real replication code, and clients that keep a history."""

import asyncio
import logging
import tempfile
from contextlib import asynccontextmanager
from itertools import product
from pathlib import Path
from random import Random

from atlas.errors import ShardUnavailable, Unavailable, Unreachable
from atlas.shards.access import NotServing
from atlas.shards.settings import NetworkSettings
from tests.simulation import statements
from tests.simulation.machines import Machine
from tests.simulation.wires import Wires
from tests.support.history import BrokenPromise, History

_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
_READ_ATTEMPTS = 4


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []

    def emit(self, record):
        self.records.append(self.format(record))


@asynccontextmanager
async def simulated(seed=0, nodes=3, **settings):
    """A settled network. Anything that the nodes or the event loop log as an error fails the test."""
    errors = _Errors()
    logging.getLogger().addHandler(errors)
    with tempfile.TemporaryDirectory(prefix="atlas-simulation-", dir=_MEMORY) as folder:
        network = Network(Path(folder), seed, NetworkSettings(**{"shard_bits": 3, **settings}))
        try:
            await network.add(founding=True)
            await asyncio.gather(*(network.add() for _ in range(nodes - 1)))
            await network.settle()
            yield network
        finally:
            await network.close()
            logging.getLogger().removeHandler(errors)
            if network.violations:
                raise BrokenPromise(network.violations[0])
    assert not errors.records, errors.records[0]


class Network:
    def __init__(self, folder, seed, settings):
        self.folder = folder
        self.settings = settings
        self.random = Random(seed)
        self.wires = Wires(self.random)
        self.history = History()
        self.machines = []
        self.violations = []
        self.agreed = {}  # every list that any node has believed, by shard and number

    @property
    def now(self):
        return asyncio.get_running_loop().time()

    @property
    def running(self):
        return [machine for machine in self.machines if machine.process]

    @property
    def responsive(self):
        return [machine for machine in self.running if not machine.process.frozen]

    async def add(self, identifier=None, founding=False):
        machine = Machine(self, identifier or self.random.randbytes(20), f"node{len(self.machines)}")
        self.machines.append(machine)
        await machine.start(founding)
        return machine

    def destroy(self, machine):
        if machine.process:
            machine.kill()
        machine.gone = True

    async def close(self):
        for machine in self.running:
            machine.kill()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others)
        for machine in self.machines:
            machine.store.close()

    def on_start(self, process):
        async def read(_, body):
            view, shards = body
            with process.shards.read(shards) as snapshot:
                return [number for shard in shards for number in statements.scan(snapshot, view, shard)]

        def compare(shards):
            ledger = process.shards._ledger
            for shard in shards:
                holders = ledger.lists[shard]
                if self.agreed.setdefault(shard, {}).setdefault(holders.number, holders) != holders:
                    self.violations.append(f"shard {shard} has two lists numbered {holders.number}")
                for other in self.running:
                    if 0 < other.ledger.number(shard) < holders.number and other.shards.serves([shard]):
                        self.violations.append(f"{other.name} answers for shard {shard} under an old list")

        process.peers.handle("read", read)
        process.shards._ledger.on_change.append(compare)

    def split(self, minority):
        for one, other in product(minority, self.machines):
            if other not in minority:
                self.wires.cuts |= {(one.contact.id, other.contact.id), (other.contact.id, one.contact.id)}

    def newest_list(self, shard):
        return self.agreed[shard][max(self.agreed[shard])]

    def holders(self, shard):
        by_identity = {(machine.contact.id, machine.ledger.life): machine for machine in self.machines}
        return [by_identity[member.id, member.life] for member in self.newest_list(shard).members]

    async def on(self, machine, work):
        return await machine.process.run(work)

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
            assert self.now < deadline, f"the network does not settle: {status}"
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1)

    async def write(self, machine, numbers, removal=False):
        """Raises what the write raises. The instant that it is acknowledged, every node is tested."""
        first_time = not any(write.statements.intersection(numbers) for write in self.history.writes)
        with self.history.writing(numbers, removal=removal) as write:
            try:
                await self.on(machine, machine.shards.write(statements.claims(numbers, removal)))
            except ShardUnavailable:
                write.refuse()
                raise
        homes = statements.homes(self.settings.shard_bits)
        for view, shard in dict.fromkeys((view, homes[view][n]) for view in homes for n in numbers):
            self.read_everywhere(view, shard)
            if first_time:
                self._check_durable(view, shard, {n for n in numbers if homes[view][n] == shard})

    def read_everywhere(self, view, shard):
        """On each node that would answer now, even a frozen one: it could wake at this instant."""
        for machine in self.running:
            if machine.shards.serves([shard]):
                label = f"by {view} on {machine.name} at {self.now:.3f}"
                with self.history.reading(label) as read, machine.shards.read([shard]) as snapshot:
                    among = statements.living_in(self.settings.shard_bits, view, shard)
                    read.saw(statements.scan(snapshot, view, shard), among)

    def _check_durable(self, view, shard, numbers):
        holders, copies = self.holders(shard), 0
        for machine in holders:
            with machine.store.snapshot() as snapshot:
                missing = numbers - statements.scan(snapshot, view, shard)
                copies += not missing or missing <= statements.scan(snapshot, view, shard, tombstones=True)
        if 2 * copies <= len(holders):
            raise BrokenPromise(f"{numbers} are acknowledged, but by {view} on only {copies} disks")

    async def query(self, machine, view="subject", shards=None):
        """Read as the engine does: from the holders that the node names, and from others if those fail."""
        shards = range(self.settings.shard_count) if shards is None else shards
        with self.history.reading(f"by {view} through {machine.name} from {self.now:.3f}") as read:
            found = await self.on(machine, _gather(machine.process, view, list(shards)))
            bits = self.settings.shard_bits
            read.saw(found, frozenset().union(*(statements.living_in(bits, view, s) for s in shards)))
        return found

    async def check_converged(self):
        """All copies under all keys are the same, and lawful, and every term can be looked up."""
        while any(machine.shards._finisher._pending.records for machine in self.running):
            await asyncio.sleep(0.5)
        await self.settle()
        views = {}
        for view in statements.VIEWS:
            views[f"a query by {view}"] = await self.query(self.random.choice(self.running), view)
            for place in range(self.settings.replicas):
                found = views[f"copy {place} by {view}"] = set()
                for shard in range(self.settings.shard_count):
                    holders = self.holders(shard)
                    with holders[place % len(holders)].store.snapshot() as snapshot:
                        found |= statements.scan(snapshot, view, shard)
        self.history.check_converged(views)
        for machine in self.running:
            with machine.store.snapshot() as snapshot:
                shards = range(self.settings.shard_count)
                stored = set().union(
                    *(statements.scan(snapshot, v, s) for v in statements.VIEWS for s in shards)
                )
                if len(snapshot.terms(used := statements.term_ids(stored))) < len(used):
                    raise BrokenPromise(f"{machine.name} lacks the text of a term in its entries")
        ids = statements.term_ids(found)
        for shard in range(self.settings.shard_count):
            own = ids[self.running[0].shards.scheme.shards(ids) == shard]
            for machine in self.holders(shard):
                with machine.store.snapshot() as snapshot:
                    if len(snapshot.terms(own)) < len(own):
                        raise BrokenPromise(f"{machine.name} lacks the text of a term of shard {shard}")
        return found


async def _gather(process, view, shards):
    found, avoid = set(), []
    for _ in range(_READ_ATTEMPTS):
        for contact, share in (await process.shards.readers(shards, avoid)).items():
            try:
                found.update(await process.peers.call(contact, "read", [view, share]))
            except (NotServing, Unreachable):
                avoid.append(contact.id)
            else:
                shards = [shard for shard in shards if shard not in share]
        if not shards:
            return found
    raise Unavailable("no holder answered")
