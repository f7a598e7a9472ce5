"""Breaking any safeguard makes the simulation fail.

Random seeds soon find some. The others would take many seeds, so what they need is staged here.
"""

import asyncio
from contextlib import suppress

import pytest

from atlas.errors import ShardUnavailable
from tests.simulation import statements
from tests.simulation.loop import run
from tests.simulation.network import simulated
from tests.simulation.sabotage import SABOTAGE
from tests.simulation.scenario import run_seed
from tests.support.history import BrokenPromise


async def the_mover_is_cut_off_once_it_has_a_majority():
    async with simulated() as network:
        await network.add(bytes(20))
        mover, _ = await network.wires.next_call("shards.choose")
        while (await network.wires.next_call("shards.lists"))[0] != mover:
            pass
        network.split([machine for machine in network.machines if machine.contact.id == mover])
        await asyncio.sleep(10)


async def a_holder_cannot_be_told_of_a_move():
    async with simulated() as network:
        deaf = network.holders(0)[-1]
        await network.add(bytes(20))
        network.wires.firewalls = {(machine.contact.id, deaf.contact.id) for machine in network.machines}
        await asyncio.sleep(10)
        assert deaf not in network.holders(0)


async def the_grantors_restart_while_a_holder_is_frozen():
    async with simulated() as network:
        *grantors, sleeper = network.machines
        while (await network.wires.next_call("shards.beat"))[0] != sleeper.contact.id:
            pass
        await asyncio.sleep(0.02)
        sleeper.process.frozen = True
        for machine in grantors:
            machine.kill()
            await machine.start()
        await network.write(grantors[0], [0])
        network.history.check()


async def a_wiped_node_meets_the_holder_that_missed_a_write():
    async with simulated() as network:
        informed, wiped, ignorant = network.machines
        ignorant.kill()
        await network.write(informed, [0])
        informed.kill()
        network.destroy(wiped)
        await network.add(wiped.contact.id)
        await ignorant.start()
        await asyncio.sleep(10)
        network.read_everywhere("subject", statements.homes(3)["subject"][0])
        network.history.check()


async def a_shard_moves_in_the_middle_of_a_write():
    async with simulated(nodes=4, replicas=1) as network:
        (holder,) = network.holders(statements.homes(3)["subject"][0])
        writer = next(machine for machine in network.machines if machine is not holder)
        holder.shards.watch(lambda _: writer.process and writer.kill())
        await asyncio.wait([asyncio.create_task(network.write(writer, [0]))])
        await writer.start()
        await network.on(holder, holder.shards.leave())
        network.destroy(holder)
        await network.check_converged()


async def a_holder_sleeps_through_a_removal():
    async with simulated() as network:
        writer, _, sleeper = network.machines
        await network.write(writer, [0])
        sleeper.kill()
        await network.write(writer, [0], removal=True)
        await sleeper.start()
        await network.settle()
        await network.query(sleeper)
        await network.check_converged()


async def nodes_join_while_writes_pour_in():
    async with simulated(nodes=1, replicas=1, shard_bits=2) as network:
        writes = []
        for number in range(40):
            if number % 10 == 0:
                await network.add(bytes([number // 10 * 64]) + bytes(19))
            writes.append(asyncio.create_task(network.write(network.machines[0], [number])))
            await asyncio.sleep(0.01)
        await asyncio.gather(*writes)
        await network.check_converged()


async def one_holder_of_three_is_cut_off():
    async with simulated() as network:
        network.split(network.machines[:1])
        with suppress(ShardUnavailable):
            await network.write(network.machines[0], [0])


STAGED = {
    "a lease needs no catching up": a_holder_sleeps_through_a_removal,
    "a sealed list takes writes": nodes_join_while_writes_pour_in,
    "nothing is copied after the seal": nodes_join_while_writes_pour_in,
    "a minority acknowledges": one_holder_of_three_is_cut_off,
    "tombstones are not copied": a_holder_sleeps_through_a_removal,
    "interrupted writes are not finished": a_shard_moves_in_the_middle_of_a_write,
    "a half-made choice is ignored": the_mover_is_cut_off_once_it_has_a_majority,
    "a move does not wait out leases": a_holder_cannot_be_told_of_a_move,
    "a restart forgets its grants": the_grantors_restart_while_a_holder_is_frozen,
    "a wiped node counts as its old self": a_wiped_node_meets_the_holder_that_missed_a_write,
    "unfinished writes are not copied": a_shard_moves_in_the_middle_of_a_write,
}


@pytest.mark.parametrize("fault", STAGED)
def test_a_staged_story_needs_the_safeguard(fault):
    run(STAGED[fault]())
    with SABOTAGE[fault](), pytest.raises(BrokenPromise):
        run(STAGED[fault]())


@pytest.mark.parametrize("fault", [fault for fault in SABOTAGE if fault not in STAGED])
def test_random_seeds_find_the_broken_safeguard(fault):
    with SABOTAGE[fault](), pytest.raises(BrokenPromise):
        for seed in range(200):
            run_seed(seed)
