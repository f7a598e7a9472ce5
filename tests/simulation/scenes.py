"""Short stories that each need some safeguard. Random seeds would take long to tell most of them."""

import asyncio
import functools
from contextlib import suppress
from unittest.mock import patch

from atlas.errors import Forbidden, Unavailable
from atlas.shards import transactions
from atlas.shards.staging_client import StagingClient
from tests.simulation.clients import Clients
from tests.simulation.loop import run
from tests.simulation.network import simulated


def scene(*, staged=False, **settings):
    """The story is given the clients and the machines, the log's holders first, and is then judged."""

    def decorate(story):
        async def told():
            async with simulated(**{"shard_bits": 2, **settings}) as network, asyncio.timeout(300):
                clients, first = await Clients.on(network), network.holders(network.log_shard)
                await network.converged()
                await story(clients, *first, *(each for each in network.machines if each not in first))
                await clients.check(seconds=20)

        @functools.wraps(story)
        def tell():
            with patch.object(transactions, "SMALL_CLAIMS", 0 if staged else transactions.SMALL_CLAIMS):
                run(told())

        return tell

    return decorate


def _increment(clients):
    return clients.requests.increment(clients.random, ["counter0"])


async def _interrupted(clients, machine, write, interruption):
    """The write's first attempt waits before its commit, until the interruption has ended."""
    pending = [interruption]

    async def before_commit():
        if pending:
            await clients.network.outside(pending.pop()())

    await clients.write(machine, write, before_commit=before_commit, seconds=100)


@scene(nodes=1)
async def two_increments_overlap(clients, node):
    await _interrupted(clients, node, _increment(clients), lambda: clients.write(node, _increment(clients)))


@scene(nodes=1)
async def two_claims_overlap(clients, node):
    first, second = (clients.requests.claim(clients.random) for _ in range(2))
    await _interrupted(clients, node, first, lambda: clients.write(node, second))


@scene(nodes=1)
async def two_replacements_overlap(clients, node):
    first, second = (clients.requests.replace(clients.random, ["graph0"], may_move=False) for _ in range(2))
    await _interrupted(clients, node, first, lambda: clients.write(node, second))


@scene(nodes=1)
async def a_secret_comes_before_a_removal_commits(clients, node):
    removal, claim = clients.requests.trespass(clients.random), clients.requests.claim(clients.random)
    with suppress(Forbidden):
        await _interrupted(clients, node, removal, lambda: clients.write(node, claim))


@scene(history_seconds=0)
async def a_writer_sleeps_through_the_history(clients, leader, _, writer):
    async def sleep():
        writer.process.frozen = True
        await clients.write(leader, _increment(clients))
        await asyncio.sleep(15)
        writer.process.thaw()

    await _interrupted(clients, writer, _increment(clients), sleep)


@scene()
async def a_write_is_repeated_at_a_new_leader(clients, leader, other, _):
    await clients.write(leader, write := _increment(clients), keyed=True)
    await leader.stop()
    await clients.write(other, write, keyed=True)
    await leader.start()


@scene(staged=True)
async def a_holder_sleeps_through_a_write(clients, leader, _, sleeper):
    sleeper.kill()
    await clients.write(leader, _increment(clients))
    await sleeper.start()
    await clients.read(sleeper, clients.requests.read_of(["counter0"]))


@scene(history_seconds=0)
async def a_holder_sleeps_through_a_compaction(clients, leader, _, sleeper):
    await sleeper.stop()
    await clients.write(leader, _increment(clients))
    await asyncio.sleep(12)
    await clients.network.on(leader, leader.shards.compact())
    await sleeper.start()


@scene(staged=True)
async def a_holder_misses_the_second_of_three_parts(clients, leader, _, holder):
    write = clients.requests.transfer(clients.random, in_steps=True)
    interruptions = [holder.stop, lambda: _come_back(holder)]
    real = StagingClient.stage

    async def stage(*arguments):
        shards = await real(*arguments)
        if interruptions:
            await clients.network.outside(interruptions.pop(0)())
        return shards

    with patch.object(StagingClient, "stage", stage):
        await clients.write(leader, write)


async def _come_back(machine):
    await machine.start()
    await machine.network.settle()


@scene(staged=True)
async def the_power_fails_everywhere_after_each_write(clients, *machines):
    for _ in range(2):
        await clients.write(machines[0], _increment(clients))
        for machine in machines:
            machine.kill(power_cut=True)
        await asyncio.gather(*(machine.start() for machine in machines))
        await clients.network.settle(seconds=20)


@scene(nodes=1, replicas=1, staged=True)
async def shards_move_between_staging_and_commit(clients, founder):
    async def grow():
        for first_byte in (0, 64, 128, 192):
            await clients.network.add(bytes([first_byte]) + bytes(19))
        await clients.network.settle()

    await _interrupted(clients, founder, _increment(clients), grow)


@scene(nodes=1, replicas=1, staged=True)
async def nodes_join_while_writes_pour_in(clients, founder):
    writes = []
    for number in range(32):
        if number % 8 == 0:
            await clients.network.add(bytes([number * 8]) + bytes(19))
        writes.append(asyncio.create_task(clients.write(founder, clients.requests.note(clients.random))))
        await asyncio.sleep(0.02)
    await asyncio.gather(*writes)


@scene()
async def the_mover_is_cut_off_once_it_has_a_majority(clients, *_):
    network = clients.network
    await network.add(bytes(20))
    mover, _ = await network.wires.next_call("Accept")
    while (await network.wires.next_call("ExchangeLists"))[0] is not mover:
        pass
    network.split([mover])
    await asyncio.sleep(8)
    network.wires.heal()


@scene(nodes=4, replicas=1, staged=True)
async def a_writer_is_cut_off_between_staging_and_commit(clients, *machines):
    async def cut_off():
        clients.network.split(machines[-1:])
        await asyncio.sleep(10)
        clients.network.wires.heal()

    await _interrupted(clients, machines[-1], clients.requests.transfer(clients.random), cut_off)


@scene(nodes=4, replicas=1, staged=True, history_seconds=0)
async def the_only_holder_dies_between_staging_and_commit(clients, leader, *_):
    holders = (clients.network.holders(shard)[0] for shard in range(4))
    holder = next(each for each in holders if each is not leader)
    await _interrupted(clients, leader, clients.requests.transfer(clients.random), holder.stop)
    await asyncio.sleep(15)
    await holder.start()


@scene()
async def the_leader_is_cut_off(clients, leader, other, _):
    clients.network.split([leader])
    await asyncio.gather(
        *(_unless_refused(clients.write(each, _increment(clients))) for each in (leader, other))
    )
    clients.network.wires.heal()


async def _unless_refused(request):
    with suppress(Unavailable):
        await request


@scene()
async def the_leader_is_deposed_while_it_has_a_lease(clients, leader, usurper, grantor):
    network, shard = clients.network, clients.network.log_shard
    network.wires.firewalls.add((usurper, leader))
    await asyncio.sleep(3)
    network.split([leader])
    grantor.kill()
    # The lease would run out while it waited for the leader's greeting.
    with patch("atlas.shards.membership.copies._GREETING_SECONDS", 0.01):
        await grantor.start()
    await network.on(usurper, usurper.shards.members.greet([grantor.contact.id]))
    target = [each.contact.id for each in (usurper, grantor, leader)]
    proposer = usurper.shards._election._proposer
    await network.on(usurper, proposer.move({shard: network.newest_list(shard)}, {shard: target}))
    await clients.write(usurper, _increment(clients))
    network.wires.heal()


@scene()
async def the_leader_dies_with_a_committed_record_unsaved(clients, leader, *_):
    leader.disk.full = True
    await clients.write(leader, _increment(clients))
    leader.kill()
    leader.disk.full = False
    await leader.start()
    await clients.write(leader, _increment(clients))


@scene()
async def the_next_leader_has_missed_a_commit(clients, leader, ignorant, informed):
    ignorant.kill()
    await clients.write(leader, _increment(clients))
    leader.kill()
    informed.kill()
    await asyncio.gather(ignorant.start(), informed.start())
    await clients.write(ignorant, _increment(clients))
    await leader.start()


async def _forget_a_write(clients, informed, forgetful, ignorant, forget):
    """Two holders confirm a write. One forgets it, and meets the third while the other is away."""
    ignorant.kill()
    await clients.write(informed, _increment(clients))
    informed.kill()
    forgetful.kill()
    await ignorant.start()
    await forget()
    await _unless_refused(clients.write(ignorant, _increment(clients)))
    await informed.start()


async def _put_back(machine, disk, copied):
    machine.disk, machine.copied = disk, copied
    await machine.start()


@scene()
async def an_old_copy_meets_the_holder_that_missed_a_write(clients, *holders):
    old = holders[1].copy_folder()
    await _forget_a_write(clients, *holders, lambda: _put_back(holders[1], old, copied=True))


@scene()
async def a_rolled_back_folder_meets_the_holder_that_missed_a_write(clients, *holders):
    old = holders[1].copy_folder()
    await holders[1].stop()
    await _come_back(holders[1])
    await asyncio.sleep(1)
    await _forget_a_write(clients, *holders, lambda: _put_back(holders[1], old, copied=False))


@scene()
async def a_wiped_node_meets_the_holder_that_missed_a_write(clients, *holders):
    async def wipe():
        clients.network.destroy(holders[1])
        await clients.network.add(holders[1].contact.id)

    await _forget_a_write(clients, *holders, wipe)
