"""The faults that a storm chooses from. Each is given a machine, and has ended when it returns."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import msgpack

from atlas.errors import Unavailable
from tests.support.history import BrokenPromise

_MAX_MACHINES = 8
_MOVE_CALLS = ("TakeOver", "CopyCommitted", "Promise", "Accept", "Accept")
_WRITE_CALLS = ("StagePart", "StagePart", "Commit", "Commit", "TakeTurn", "RunStep")
_ELECTION_CALLS = ("Promise", "CopyLog", "Accept", "Accept")


class Faults:
    """`begin(action, machine)` starts an action beside the others. `write` is one that a client takes."""

    def __init__(self, network, counts, begin, write):
        self.network = network
        self.random = network.random
        self.all = [
            self.crash, self.restart, self.crash_all, self.freeze, self.strike_leader,
            self.partition, self.cut_one_way, self.firewall, self.lose_messages, self.delay_messages,
            self.set_clock, self.fill_disk, self.compact, self.join, self.leave,
            self.lose_disk, self.damage_file, self.move_folder, self.put_back_old_folder, self.start_twin,
            self.ambush_move, self.ambush_write, self.ambush_election,
        ]  # fmt: skip
        self._counts, self._begin, self._write = counts, begin, write
        self._leavers = 0
        self._has_forgetful_node = self._has_moved_folder = False

    async def lasting(self):
        await asyncio.sleep(self.random.uniform(0, self.random.choice([0.5, 3, 8])))

    async def crash(self, machine):
        if machine.process:
            machine.kill(power_cut=self.random.random() < 0.7)
            await self._return_later(machine)

    async def restart(self, machine):
        if await machine.stop():
            await self._return_later(machine)

    async def crash_all(self, _):
        await asyncio.gather(*map(self.crash, self.network.running))

    async def freeze(self, machine):
        if process := machine.process:
            process.frozen = True
            await self.lasting()
            process.thaw()

    async def strike_leader(self, _):
        self._strike(self.network.leader)

    async def partition(self, _):
        side = [machine for machine in self.network.machines if self.random.random() < 0.4]
        await self._sever(
            self.network.wires.cuts, [(a, b) for a, b in self._links() if (a in side) != (b in side)]
        )

    async def isolate(self, machine):
        await self._sever(self.network.wires.cuts, [link for link in self._links() if machine in link])

    async def cut_one_way(self, machine):
        await self._sever(self.network.wires.cuts, self._some_links(machine))

    async def firewall(self, machine):
        await self._sever(self.network.wires.firewalls, self._some_links(machine))

    async def lose_messages(self, _):
        self.network.wires.loss = self.random.uniform(0.02, 0.3)
        await self.lasting()
        self.network.wires.loss = 0

    async def delay_messages(self, _):
        self.network.wires.lateness = self.random.uniform(0.05, 0.4)
        await self.lasting()
        self.network.wires.lateness = 0

    async def set_clock(self, machine):
        machine.set_clock_wrong()

    async def fill_disk(self, machine):
        disk = machine.disk
        disk.full = True
        await self.lasting()
        disk.full = False
        while machine.process and machine.process.frozen:
            await asyncio.sleep(0.1)
        await asyncio.sleep(1.5)  # for the node to try again, and to tell the leader

    async def compact(self, machine):
        await self.network.on(machine, machine.shards.compact())

    async def join(self, _):
        room = _MAX_MACHINES - len(self.network.machines)
        new = [self.network.new_machine() for _ in range(min(room, self.random.choice([1, 1, 2, 3])))]
        await asyncio.gather(*map(self._start, new))

    async def leave(self, machine):
        if machine.shards.members.leaving or self._has_forgetful_node:
            return
        self._leavers += 1
        try:
            await self.network.on(machine, machine.shards.leave())
        finally:
            self._leavers -= 1
        self._counts["nodes that left"] += 1
        self.network.destroy(machine)

    async def lose_disk(self, machine):
        if self._has_moved_folder or not self._may_forget():
            return
        network = self.network
        self._counts["disks lost"] += 1
        network.destroy(machine)
        await self.lasting()
        await self._start(network.new_machine(machine.contact.id if self.random.random() < 0.5 else None))

    async def damage_file(self, machine):
        """A file of the commit log or a segment, while the node is stopped. Then `verify` is run."""
        if self._has_moved_folder or not self._may_forget() or not await machine.stop():
            return
        machine.disk.damage(self.random.choice(["log/*", "data/*.segment"]), self.random)
        self._counts["files damaged"] += machine.disk.is_damaged
        await self._return_later(machine)
        while not machine.gone:
            await self.lasting()
            if machine in self.network.responsive:
                with suppress(Unavailable, asyncio.CancelledError):
                    await self.network.on(machine, machine.shards.verify())
                    break

    async def move_folder(self, machine):
        """The folder is a copy, as far as the node can tell, but nothing is missing from it."""
        if not self._has_forgetful_node:
            machine.copied = self._has_moved_folder = True
            await self.random.choice([self.crash, self.restart])(machine)

    async def put_back_old_folder(self, machine):
        """The node can tell, or else only its peers can, as when a virtual machine is rolled back."""
        if any(len(holders.members) < 3 for holders in machine.ledger.held.values()):
            return  # such a copy needs no peer in order to answer, so while it is cut off it cannot know
        old, starts, announced = machine.copy_folder(), machine.ledger.starts, self.random.random() < 0.5
        await (self.lasting() if announced else self.crash(machine))
        await self.lasting()
        if machine not in self.network.running or self._has_moved_folder:
            return
        if (announced or self._all_remember(machine, starts + 1)) and self._may_forget():
            self._counts["old folders put back"] += 1
            machine.kill()
            machine.disk, machine.copied = old, announced
            await self._return_later(machine)

    async def start_twin(self, machine):
        """A copy of the folder starts elsewhere while the node is stopped or frozen. Then both run."""
        if self._has_moved_folder or not self._may_forget():
            return
        network, process = self.network, machine.process
        self._counts["twins"] += 1
        if stopped := self.random.random() < 0.5:
            machine.kill()
        else:
            process.frozen = True
        twin = network.new_machine(machine.contact.id, machine.copy_folder())
        await self._start(twin)
        await self.lasting()
        # With no peer that has met the twin, nobody could know that the original's folder is now old.
        # One that shares no shard with it may never meet it, and so is not awaited for long.
        deadline = network.now + 60
        while stopped and not twin.gone:
            shards = twin.ledger.held if network.now > deadline else None
            if self._all_remember(twin, machine.ledger.starts + 1, shards):
                break
            await asyncio.sleep(0.5)
        await self._start(machine) if stopped else process.thaw()
        deadline = network.now + 90
        while not machine.gone and not twin.gone:
            if network.now > deadline:
                raise BrokenPromise(f"{machine} and its copy {twin} both go on running")
            await asyncio.sleep(0.5)

    async def ambush_move(self, machine):
        await self.ambush(self.random.choice([self.join, self.join, self.leave]), machine, _MOVE_CALLS)

    async def ambush_write(self, machine):
        await self.ambush(self._write, machine, _WRITE_CALLS)

    async def ambush_election(self, machine):
        await self.ambush(self.strike_leader, machine, _ELECTION_CALLS)

    async def ambush(self, action, machine, methods):
        """Each step of a protocol takes milliseconds, so a fault at a random time would seldom meet one."""
        self._begin(action, machine)
        with suppress(TimeoutError):
            async with asyncio.timeout(3):
                for _ in range(self.random.randint(1, 2)):
                    caller, callee = await self.network.wires.next_call(self.random.choice(methods))
            await asyncio.sleep(self.random.uniform(0, 0.025))
            self._strike(victim := self.random.choice([caller, caller, callee]))
            for other in self.network.responsive:
                if other is not victim and self.random.random() < 0.3:
                    self._begin(self._write, other)

    def _strike(self, machine):
        self._begin(self.random.choice([self.crash, self.freeze, self.isolate, self.firewall]), machine)

    async def _return_later(self, machine):
        await self.lasting()
        if self.random.random() < 0.3:
            machine.contact = replace(machine.contact, port=machine.contact.port + 1)
        await self._start(machine)

    async def _start(self, machine):
        while not await machine.start() and not machine.gone:
            await asyncio.sleep(1)

    def _may_forget(self):
        """Whether one node can lose what it has synced: nothing is promised once a majority is in doubt."""
        network = self.network
        lists = [network.holders(shard) for shard in range(network.log_shard + 1)]
        whole = all(len(holders) >= 3 and not any(m.gone for m in holders) for holders in lists)
        changing = self._leavers or any(m.ledger and m.ledger.votes for m in network.machines if not m.gone)
        if self._has_forgetful_node or changing or not whole:
            return False
        self._has_forgetful_node = True
        return True

    def _all_remember(self, machine, starts, shards=None):
        """Whether the holders of some shards, or of any, have it on disk that it has started so often."""
        network = self.network
        others = {each for shard in shards or range(network.log_shard + 1) for each in network.holders(shard)}
        return all(
            other.contact.id == machine.contact.id or _remembered_starts(other, machine.contact.id) >= starts
            for other in others
        )

    def _links(self):
        return permutations(self.network.machines, 2)

    def _some_links(self, machine):
        end, share = self.random.randrange(2), self.random.choice([0.4, 1])
        return [link for link in self._links() if link[end] is machine and self.random.random() < share]

    async def _sever(self, broken, links):
        broken.update(links)
        await self.lasting()
        broken.difference_update(links)


def _remembered_starts(machine, node):
    if machine not in machine.network.running:
        return 0
    with machine.process.store.snapshot() as snapshot:
        record = snapshot.record(b"membership/profile/" + node)
    return msgpack.unpackb(record)[2] if record else 0
