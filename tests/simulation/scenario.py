"""One seed's story: clients write and read while faults strike; then all is mended and the history judged."""

import asyncio
import gc
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import permutations
from random import Random
from unittest.mock import patch

from atlas.shards.ledger import _LIFE

from atlas.errors import AtlasError
from atlas.shards import copying, differences, parcels, placement
from atlas.storage import blocks
from tests.simulation import statements
from tests.simulation.loop import run
from tests.simulation.network import simulated

_STORM_SECONDS = (6, 10, 10, 25)
_LONGEST_SECONDS = 300
_CONTENDED = 12  # statements that are inserted and removed over and over; the rest are inserted only once
_MOST_MACHINES = 9
_MOVE_CALLS = ("copy", "promise", "fetch", "choose", "choose")
_WRITE_CALLS = ("store", "store", "store", "revoke")


def run_seed(seed):
    """Raises if a promise is broken. Returns counts of what happened."""
    random = Random(seed)
    settings = {
        "replicas": random.choice([1, 2, 3, 3, 3, 3, 3, 3, 4, 5]),
        "shard_bits": random.choice([2, 2, 3]),
        "repair_after": random.choice([3.0, 6.0, 60.0]),
    }
    with ExitStack() as stack:
        if random.random() < 0.2:
            # So that these few statements fill several blocks, parcels and moves.
            stack.enter_context(patch.multiple(blocks, BLOCK_ENTRIES=2, _MOST_ENTRIES=3))
            stack.enter_context(patch.object(parcels, "PARCEL_ENTRIES", 3))
            stack.enter_context(patch.object(copying, "PARCEL_ENTRIES", 8))
            stack.enter_context(patch.object(placement, "_MOVE_ENTRIES", 20))
        if random.random() < 0.3:
            stack.enter_context(patch.object(copying, "SMALL_SHARD_ENTRIES", 2))
            stack.enter_context(patch.object(differences, "BUCKET_ENTRIES", 2))
        return run(_story(seed, random.choice([1, 3, 3, 4, 4, 5, 5, 6]), settings))


async def _story(seed, nodes, settings):
    async with simulated(seed, nodes, **settings) as network, asyncio.timeout(_LONGEST_SECONDS):
        storm = Storm(network)
        await storm.rage()
        await storm.mend()
        await network.settle()
        await network.write(network.random.choice(network.running), [statements.COUNT - 1])
        await network.check_converged()
        gc.collect(1)  # a task that failed unnoticed is logged only as it is freed
        return storm.counts + Counter(
            writes=len(network.history.writes),
            acknowledged=network.history.acknowledged,
            reads=len(network.history.reads),
            lists=sum(map(len, network.agreed.values())),
            messages=network.wires.calls.total(),
        )


class Storm:
    def __init__(self, network):
        self.network = network
        self.random = network.random
        self.counts = Counter()
        self._tasks = []
        self._unwritten = iter(range(_CONTENDED, statements.COUNT - 1))
        self._last_loss = -60
        self._leavers = 0
        faults = [
            self.crash, self.restart, self.crash_all, self.freeze,
            self.partition, self.cut_one_way, self.firewall,
            self.lose_messages, self.delay_messages, self.set_clock, self.fill_disk, self.join, self.leave,
            self.lose_disk, self.ambush_move, self.ambush_write,
        ]  # fmt: skip
        # Each seed leaves some kinds out, so that the others meet more often.
        self._faults = self.random.sample(faults, self.random.randint(3, len(faults)))

    async def rage(self):
        end = self.network.now + self.random.choice(_STORM_SECONDS)
        fault_share = self.random.uniform(0.15, 0.35)
        while self.network.now < end:
            await asyncio.sleep(self.random.expovariate(2.5) * self.random.choice([0.02, 1, 1.5]))
            if not self.network.responsive:
                continue
            machine, chance = self.random.choice(self.network.responsive), self.random.random()
            action = (
                self.random.choice(self._faults)
                if chance < fault_share
                else self.write
                if chance < 0.75
                else self.query
            )
            self._begin(action, machine)

    def _begin(self, action, machine):
        self.counts[action.__name__] += 1
        self._tasks.append(asyncio.create_task(self._act(action, machine, machine.process)))

    async def mend(self):
        while self._tasks:
            # Shielded, or the action would swallow the timeout that ends a story which hangs.
            await asyncio.shield(self._tasks.pop())
        # A node that came back under its old id and then left may leave its lost self on some lists.
        network, operator = self.network, self.network.running[0]
        named = {node for shard in network.agreed for node in network.newest_list(shard).ids}
        for node in sorted(named - network.wires.listening.keys()):
            await network.on(operator, operator.shards.evict(node))

    async def _act(self, action, machine, process):
        if process and machine.process is process:
            # A request dies with the process that it was sent to.
            with suppress(AtlasError, asyncio.CancelledError):
                await action(machine)

    async def _lasting(self):
        await asyncio.sleep(self.random.uniform(0, self.random.choice([0.5, 4, 12])))

    async def write(self, machine):
        chance = self.random.random()
        if chance < 0.2 and self.network.history.writes:
            earlier = self.random.choice(self.network.history.writes)
            await self.network.write(machine, sorted(earlier.statements), removal=True)
        elif chance < 0.5:
            await self.network.write(
                machine, [next(self._unwritten) for _ in range(self.random.randint(1, 3))]
            )
        else:
            numbers = self.random.sample(range(_CONTENDED), self.random.randint(1, 3))
            await self.network.write(machine, numbers, removal=self.random.random() < 0.45)

    async def query(self, machine):
        view, shards = self.random.choice(list(statements.VIEWS)), range(self.network.settings.shard_count)
        for shard in shards:
            self.network.read_everywhere(view, shard)
        await self.network.query(
            machine, view, self.random.sample(shards, self.random.randint(1, len(shards)))
        )

    async def crash(self, machine):
        if not machine.process:
            return
        machine.kill()
        await self._lasting()
        if self.random.random() < 0.3:
            machine.contact = replace(machine.contact, port=machine.contact.port + 1)
        if not machine.gone:
            await machine.start()

    async def restart(self, machine):
        await self.network.on(machine, machine.shards.stop())
        await self.crash(machine)

    async def crash_all(self, _):
        await asyncio.gather(*map(self.crash, self.network.running))

    async def freeze(self, machine):
        if process := machine.process:
            process.frozen = True
            await self._lasting()
            process.thaw()

    async def partition(self, _):
        side = {m.contact.id for m in self.network.machines if self.random.random() < 0.4}
        await self._sever(
            self.network.wires.cuts, [(a, b) for a, b in self._links() if (a in side) != (b in side)]
        )

    async def cut_one_way(self, machine):
        await self._sever(self.network.wires.cuts, self._some_links(machine))

    async def firewall(self, machine):
        await self._sever(self.network.wires.firewalls, self._some_links(machine))

    async def isolate(self, machine):
        await self._sever(
            self.network.wires.cuts, [link for link in self._links() if machine.contact.id in link]
        )

    def _links(self):
        return permutations(dict.fromkeys(machine.contact.id for machine in self.network.machines), 2)

    def _some_links(self, machine):
        end, share = self.random.randrange(2), self.random.choice([0.4, 1])
        return [
            link for link in self._links() if link[end] == machine.contact.id and self.random.random() < share
        ]

    async def _sever(self, broken, links):
        broken.update(links)
        await self._lasting()
        broken.difference_update(links)

    async def lose_messages(self, _):
        self.network.wires.loss = self.random.uniform(0.02, 0.3)
        await self._lasting()
        self.network.wires.loss = 0

    async def delay_messages(self, _):
        self.network.wires.lateness = self.random.uniform(0.05, 0.4)
        await self._lasting()
        self.network.wires.lateness = 0

    async def set_clock(self, machine):
        machine.set_clock_wrong()

    async def fill_disk(self, machine):
        if _LIFE in machine.ledger._unsaved:
            return  # a new node with a full disk rightly refuses to start
        machine.full = True
        await self._lasting()
        machine.full = False

    async def join(self, _):
        room = _MOST_MACHINES - len(self.network.machines)
        await asyncio.gather(
            *(self.network.add() for _ in range(min(room, self.random.choice([1, 1, 2, 3]))))
        )

    async def leave(self, machine):
        if machine.shards._members.leaving:
            return
        self._leavers += 1
        try:
            await self.network.on(machine, machine.shards.leave())
        finally:
            self._leavers -= 1
        self.counts["left"] += 1
        self.network.destroy(machine)

    async def lose_disk(self, machine):
        """Only where every shard keeps a majority: past that, nothing is promised."""
        network = self.network
        lists = [network.holders(shard) for shard in range(network.settings.shard_count)]
        whole = all(len(holders) >= 3 and not any(m.gone for m in holders) for holders in lists)
        changing = self._leavers or any(m.ledger.votes for m in network.machines if not m.gone)
        if not whole or changing or network.now < self._last_loss + 10:
            return
        self._last_loss = network.now
        self.counts["disks lost"] += 1
        network.destroy(machine)
        await self._lasting()
        same_id = self.random.random() < 0.5
        await network.add(machine.contact.id if same_id else None)
        while not same_id and any(machine in network.holders(shard) for shard in network.agreed):
            await self._lasting()
            if operator := network.responsive and self.random.choice(network.responsive):
                await self._act(
                    lambda m: network.on(m, m.shards.evict(machine.contact.id)), operator, operator.process
                )

    async def ambush_move(self, machine):
        await self._ambush(self.random.choice([self.join, self.join, self.leave]), machine, _MOVE_CALLS)

    async def ambush_write(self, machine):
        await self._ambush(self.write, machine, _WRITE_CALLS)

    async def _ambush(self, action, machine, methods):
        """Each step of a protocol takes milliseconds, so a fault at a random time would seldom meet one."""
        self._begin(action, machine)
        with suppress(TimeoutError):
            async with asyncio.timeout(3):
                for _ in range(self.random.randint(1, 2)):
                    caller, callee = await self.network.wires.next_call(
                        "shards." + self.random.choice(methods)
                    )
            await asyncio.sleep(self.random.uniform(0, 0.025))
            victim = self.random.choice([caller, caller, callee])
            for other in self.network.responsive:
                if other.contact.id == victim:
                    self._begin(
                        self.random.choice([self.crash, self.freeze, self.isolate, self.firewall]), other
                    )
                elif self.random.random() < 0.3:
                    self._begin(self.write, other)
