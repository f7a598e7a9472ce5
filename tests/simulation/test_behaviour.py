"""One situation at a time, in virtual seconds, so that pauses can be measured on any machine."""

import asyncio
from dataclasses import replace

import polars as pl
import pytest

from atlas.errors import (
    BadInput,
    DiskFull,
    NotFound,
    ShardUnavailable,
    TermCollision,
    Unavailable,
    VersionGone,
)
from atlas.rdf.columns import Quads, Terms
from atlas.shards.membership.holders import nearest
from atlas.storage.entries import Claims
from tests.simulation.clients import Clients, select, update
from tests.simulation.disaster import left_on
from tests.simulation.loop import in_virtual_time
from tests.simulation.network import simulated


def statements(numbers):
    return {(f"<urn:s{n // 2}>", f"<urn:p{n % 6}>", f"<urn:o{n}>") for n in numbers}


def write(machine, numbers, verb="INSERT"):
    return update(machine, f"{verb} DATA {{ {' . '.join(map(' '.join, sorted(statements(numbers))))} }}")


async def read(machine, **options):
    return set((await select(machine, **options))[1])


async def converged(network):
    return {claim[:3] for claim in await network.converged()}


async def fill(network):
    await write(network.running[0], range(100))
    await asyncio.sleep(3)


def is_leader(role):
    return lambda machine: (machine is machine.network.leader) == (role == "leader")


async def longest_request(clients, machines, seconds):
    """Of clients that read and write without a break on each machine. No request may fail."""
    network, end = clients.network, clients.network.now + seconds

    async def keep(act, machine):
        longest = 0
        while (began := network.now) < end:
            await act(machine)
            longest = max(longest, network.now - began)
            await asyncio.sleep(seconds / 12)
        return longest

    async def keyed_write(machine):
        await clients.write(machine, clients.requests.replace(network.random), keyed=True)

    return max(await asyncio.gather(*(keep(act, m) for m in machines for act in (clients.read, keyed_write))))


MANY = statements(range(100))


@in_virtual_time
async def test_nodes_that_join_at_once_get_the_shards_nearest_to_them():
    async with simulated(nodes=1, shard_bits=5) as network:
        await fill(network)
        await asyncio.gather(*(network.add() for _ in range(6)))
        await network.settle(seconds=3)
        ids = [machine.contact.id for machine in network.machines]
        for shard in range(network.log_shard + 1):
            key = network.running[0].shards.scheme.network_key(shard)
            assert set(network.newest_list(shard).ids) == set(nearest(key, ids, 3))
        assert await converged(network) == MANY
        assert sum(member["entries"] for member in (await network.status())["members"]) == 9 * len(MANY)


@pytest.mark.parametrize("fault", ["kill", "power cut", "freeze"])
@pytest.mark.parametrize(("nodes", "role"), [(3, "leader"), (3, "other"), (5, "leader"), (5, "other")])
@in_virtual_time
async def test_one_failure_pauses_requests_for_at_most_five_seconds(fault, nodes, role):
    async with simulated(nodes=nodes) as network:
        clients = await Clients.on(network)
        await asyncio.sleep(2)
        victim = network.random.choice(list(filter(is_leader(role), network.machines)))
        others = network.random.sample([machine for machine in network.machines if machine is not victim], 2)
        requests = asyncio.create_task(longest_request(clients, others, 2))
        await asyncio.sleep(network.random.uniform(0, 0.3))
        if fault == "freeze":
            victim.process.frozen = True
        else:
            victim.kill(power_cut=fault == "power cut")
        assert await requests < 5
        assert await longest_request(clients, others, 0.1) < 0.5


@pytest.mark.parametrize(("nodes", "role"), [(3, "leader"), (3, "other"), (5, "leader"), (5, "other")])
@in_virtual_time
async def test_a_planned_stop_pauses_nothing(nodes, role):
    async with simulated(nodes=nodes) as network:
        clients = await Clients.on(network)
        stopping = network.random.choice(list(filter(is_leader(role), network.machines)))
        others = network.random.sample(
            [machine for machine in network.machines if machine is not stopping], 2
        )
        requests = asyncio.create_task(longest_request(clients, others, 1))
        await asyncio.sleep(network.random.uniform(0, 0.3))
        await stopping.stop()
        assert await requests < 0.4


@in_virtual_time
async def test_a_query_of_many_chains_waits_for_a_frozen_node_only_once():
    async with simulated(nodes=12, shard_bits=5) as network:
        await fill(network)
        frozen = network.holders(31)[0]
        frozen.process.frozen = True
        chains = " UNION ".join(f"{{ <urn:s{n}> ?p ?o . ?s ?p ?any }}" for n in range(0, 50, 4))
        began, asked = network.now, [each for each in network.machines if each is not frozen][:6]
        await asyncio.gather(*(select(each, f"SELECT * {{ {chains} }}") for each in asked))
        assert network.now - began < 3.5


@pytest.mark.parametrize("nodes", [1, 3, 5])
@in_virtual_time
async def test_sixteen_clients_on_one_counter_all_finish(nodes):
    async with simulated(nodes=nodes) as network:
        clients = await Clients.on(network)

        async def count_twice(machine):
            for _ in range(2):
                await clients.write(machine, clients.requests.increment(network.random, ["counter0"]))

        await asyncio.gather(*(count_twice(network.machines[number % nodes]) for number in range(16)))
        await clients.check()
        assert await read(network.leader, text="SELECT * { ?s <urn:value> 32 }") == {("<urn:counter0>",)}


@pytest.mark.parametrize("nodes", [1, 5])
@in_virtual_time
async def test_a_long_update_finishes_beside_a_stream_of_small_conflicting_ones(nodes):
    async with simulated(nodes=nodes) as network:
        clients, attempts = await Clients.on(network), []

        async def dawdle():
            attempts.append(len(clients.versions))
            await asyncio.sleep(4)

        long = clients.requests.increment(network.random, ["counter0"])
        running = asyncio.create_task(clients.write(network.machines[0], long, before_commit=dawdle))
        while not running.done():
            await clients.write(
                network.machines[-1], clients.requests.increment(network.random, ["counter0"])
            )
            await asyncio.sleep(0.3)
        await running
        assert len(attempts) == 2 and attempts[1] > attempts[0] + 5
        await clients.check()


@in_virtual_time
async def test_a_holder_that_one_writer_cannot_reach_is_waited_for_once():
    async with simulated(nodes=5) as network:
        await fill(network)
        writer, hidden = list(filter(is_leader("other"), network.machines))[:2]
        network.wires.firewalls.add((writer, hidden))
        await write(writer, range(100, 120))
        began = network.now
        for number in range(120, 130):
            await write(writer, [number])
        assert network.now - began < 2
        assert await read(hidden) == statements(range(130))


@pytest.mark.parametrize("nodes", [3, 5])
@in_virtual_time
async def test_a_returning_node_catches_up_before_it_answers(nodes):
    async with simulated(nodes=nodes) as network:
        await fill(network)
        client, *_, absent = network.machines
        absent.kill()
        await write(client, range(50), "DELETE")
        assert [member["alive"] for member in (await network.status())["members"]].count(False) == 1
        absent.contact = replace(absent.contact, port=7500)
        await absent.start()
        assert await read(absent) == statements(range(50, 100))
        status = await network.settle(seconds=5)
        assert absent.contact.address in [member["address"] for member in status["members"]]
        assert await converged(network) == statements(range(50, 100))


@in_virtual_time
async def test_a_node_that_returns_after_the_history_brings_nothing_back():
    async with simulated(history_seconds=1) as network:
        await fill(network)
        client, _, absent = network.machines
        absent.kill()
        version, _ = await write(client, range(50), "DELETE")
        await asyncio.sleep(15)
        await network.on(client, client.shards.compact())
        assert (await network.status(client))["tombstones"] == 0
        with pytest.raises(VersionGone):
            await select(client, at=version - 1)
        await absent.start()
        assert await read(absent) == await converged(network) == statements(range(50, 100))


@in_virtual_time
async def test_a_move_that_is_given_up_does_not_hold_the_history_back():
    async with simulated(nodes=5, history_seconds=1) as network:
        await fill(network)
        await asyncio.sleep(10)
        newcomer = next(each for each in network.machines if each not in network.holders(0))

        async def begin_move():
            await newcomer.ledger.expect([0])
            await newcomer.shards._take_over(network.holders(0)[0].contact.id, [0])

        await network.on(newcomer, begin_move())
        version, _ = await write(network.leader, range(50), "DELETE")
        await asyncio.sleep(15)
        assert network.leader.shards.log.base.version >= version
        assert await converged(network) == statements(range(50, 100))


@in_virtual_time
async def test_a_node_that_stays_away_is_replaced_but_not_early():
    async with simulated(nodes=5, repair_after=15) as network:
        await fill(network)
        absent = network.leader
        absent.kill()
        await asyncio.sleep(12)
        assert absent in network.holders(0) and (await network.status())["repair"]["short"] > 0
        await network.settle(seconds=15)
        await write(network.running[0], range(50), "DELETE")
        await absent.start()
        assert await converged(network) == statements(range(50, 100))
        assert absent in network.holders(0)


@pytest.mark.parametrize("replicas", [1, 3])
@in_virtual_time
async def test_a_node_that_lost_its_disk_never_answers_empty(replicas):
    async with simulated(replicas=replicas) as network:
        await fill(network)
        lost = network.holders(0)[0]
        network.destroy(lost)
        reborn = await network.add(lost.contact.id)
        if replicas == 3:
            assert await read(reborn) == await converged(network) == MANY
        else:
            await asyncio.sleep(15)
            with pytest.raises(ShardUnavailable, match="shard 0"):
                await read(reborn)


@pytest.mark.parametrize("role", ["leader", "other"])
@in_virtual_time
async def test_the_minority_side_of_a_partition_refuses(role):
    async with simulated(repair_after=5) as network:
        await fill(network)
        alone = next(filter(is_leader(role), network.machines))
        network.split([alone])
        await write(next(machine for machine in network.machines if machine is not alone), [100])
        await asyncio.sleep(3)
        for request in (read(alone), write(alone, [101])):
            with pytest.raises(ShardUnavailable):
                await request
        assert not alone.shards.ready
        network.wires.heal()
        assert await converged(network) == statements(range(101))


@pytest.mark.parametrize("role", ["leader", "other"])
@in_virtual_time
async def test_of_two_nodes_either_reads_alone_and_neither_writes(role):
    async with simulated(nodes=2) as network:
        await fill(network)
        (dead := next(filter(is_leader(role), network.machines))).kill()
        assert await read(network.running[0]) == MANY
        await asyncio.sleep(2)
        with pytest.raises(ShardUnavailable):
            await write(network.running[0], [100])
        await dead.start()
        await write(dead, [101])
        assert await converged(network) == MANY | statements([101])


@in_virtual_time
async def test_with_two_holders_down_requests_fail_until_one_returns():
    async with simulated() as network:
        await fill(network)
        client, *down = network.machines
        for machine in down:
            machine.kill()
        await asyncio.sleep(2)
        with pytest.raises(ShardUnavailable, match="commit log"):
            await read(client)
        await down[0].start()
        await write(client, [100])
        assert await read(down[0]) == statements(range(101))


@in_virtual_time
async def test_the_whole_network_restarts():
    async with simulated(nodes=6) as network:
        await write(network.machines[-1], range(100))
        for machine in network.machines:
            machine.kill(power_cut=True)
        for machine in network.machines:
            await machine.start(founding=machine is network.machines[0])
        await network.settle(seconds=5)
        assert await converged(network) == MANY


@in_virtual_time
async def test_the_whole_network_moves_to_copies_of_its_folders():
    async with simulated(nodes=4) as network:
        await fill(network)
        for machine in network.machines:
            machine.kill()
            machine.copied = True
        await asyncio.gather(*(machine.start() for machine in network.machines))
        await network.settle(seconds=5)
        assert await converged(network) == MANY


@in_virtual_time
async def test_a_folder_from_when_its_node_was_alone_learns_of_the_network_before_it_answers():
    async with simulated(nodes=1) as network:
        (founder,) = network.machines
        await write(founder, range(50))
        old = founder.copy_folder()
        await asyncio.gather(*(network.add() for _ in range(4)))
        await network.settle()
        await write(founder, range(50, 100))
        founder.kill()
        founder.disk, founder.copied = old, True
        await founder.start()
        assert await read(founder) == await converged(network) == MANY


@in_virtual_time
async def test_such_a_folder_that_takes_a_write_before_it_hears_of_the_network_is_refused_for_good():
    async with simulated(nodes=1) as network:
        (founder,) = network.machines
        old = founder.copy_folder()
        await write(founder, range(100))
        await asyncio.gather(*(network.add() for _ in range(2)))
        await network.settle()
        founder.kill()
        founder.disk, founder.copied = old, True
        network.split([founder])
        await founder.start()
        await write(founder, [100])
        network.invariants.violations.clear()  # nothing could have told it that its version 1 is taken
        network.wires.heal()
        await asyncio.sleep(5)
        assert "old copy" in str(founder.refusal)
        founder.gone, founder.refusal = False, None
        await founder.start()
        assert "old copy" in str(founder.refusal)
        assert await read(network.running[0]) == MANY


@in_virtual_time
async def test_an_old_copy_of_a_shards_only_holder_is_refused_until_recovery():
    async with simulated(nodes=4, replicas=1) as network:
        holder = network.holders(7)[0]
        old = holder.copy_folder()
        await fill(network)
        holder.kill()
        holder.disk, holder.copied = old, True
        await holder.start()
        with pytest.raises(ShardUnavailable):
            await read(holder)
        await network.on(holder, holder.shards.recover())
        found = await read(holder)
        assert len(found) > 80 and found == await converged(network) <= MANY


@pytest.mark.parametrize("replicas", [1, 3])
@in_virtual_time
async def test_nodes_leave_down_to_the_last(replicas):
    async with simulated(nodes=4, replicas=replicas) as network:
        await fill(network)
        *leavers, last = network.machines
        for machine in leavers:
            await network.on(machine, machine.shards.leave())
            network.destroy(machine)
            assert await read(last) == MANY
        with pytest.raises(BadInput, match="no other node"):
            await network.on(last, last.shards.leave())
        assert len((await network.settle())["members"]) == 1


@in_virtual_time
async def test_only_a_dead_member_is_evicted():
    async with simulated(repair_after=900) as network:
        await fill(network)
        operator, _, dead = network.machines
        for node, error in ((dead.contact.id, BadInput), ("00" * 20, NotFound), ("node 3", BadInput)):
            with pytest.raises(error):
                await network.on(operator, operator.shards.evict(node))
        network.destroy(dead)
        await network.on(operator, operator.shards.evict(dead.contact.id.hex()))
        assert len((await network.settle(seconds=5))["members"]) == 2


@pytest.mark.parametrize(
    ("nodes", "replicas", "shard", "lost"), [(3, 3, 0, 2), (7, 3, 0, 3), (7, 3, 7, 3), (5, 1, 7, 1)]
)
@in_virtual_time
async def test_recovery_keeps_every_statement_that_is_left_under_any_key(nodes, replicas, shard, lost):
    async with simulated(nodes=nodes, replicas=replicas) as network:
        await fill(network)
        await write(network.running[0], range(20), "DELETE")
        await network.converged()
        victims = network.holders(shard)[:lost]
        for machine in victims:
            network.destroy(machine)
        left, operator = left_on(network.running), network.running[0]
        await asyncio.sleep(3)
        with pytest.raises(ShardUnavailable):
            await read(operator)
        if lost < replicas:
            with pytest.raises(Unavailable, match="atlas recover"):
                await network.on(operator, operator.shards.evict(victims[0].contact.id))

        assert (await network.on(operator, operator.shards.recover()))["recovered"] > 0
        assert await read(operator) == left
        assert len(left) > 60 and left <= statements(range(20, 100))
        assert await converged(network) == left
        await write(operator, [0])
        assert (await network.on(operator, operator.shards.recover()))["recovered"] == 0


@pytest.mark.parametrize(("nodes", "full"), [(1, 1), (3, 2), (3, 3), (4, 4)])
@in_virtual_time
async def test_full_disks_refuse_writes_and_go_on_serving_reads(nodes, full):
    async with simulated(nodes=nodes) as network:
        await fill(network)
        for machine in network.machines[:full]:
            machine.disk.full = True
        # The first write finds out, and may be in doubt.
        with pytest.raises(Unavailable):
            await write(network.machines[-1], [100])
        with pytest.raises(DiskFull):
            await write(network.machines[-1], [101])
        await asyncio.sleep(10)
        for machine in network.machines:
            assert await read(machine) == MANY
        for machine in network.machines:
            machine.disk.full = False
        await asyncio.sleep(2)
        await write(network.machines[-1], [102])
        assert await converged(network) - statements([100]) == MANY | statements([102])


@pytest.mark.parametrize(("nodes", "role"), [(3, "leader"), (3, "other"), (5, "leader")])
@in_virtual_time
async def test_one_full_disk_of_three_stops_nothing(nodes, role):
    async with simulated(nodes=nodes) as network:
        (full := next(filter(is_leader(role), network.machines))).disk.full = True
        await fill(network)
        began = network.now
        for number in range(100, 110):
            await write(full, [number])
        assert await read(full) == statements(range(110))
        assert network.now - began < 5


@pytest.mark.parametrize("nodes", [1, 3, 5])
@in_virtual_time
async def test_a_term_collision_is_refused_and_changes_nothing(nodes):
    async with simulated(nodes=nodes) as network:
        await write(network.running[0], [0])
        honest = Claims.of(Quads.of(sorted(statements(range(30)))))
        texts = pl.Series(["<urn:twin>" if text == "<urn:o0>" else text for text in honest.terms.texts])

        async def collide(transaction):
            await transaction.write(Claims(honest.entries.copy(), Terms(honest.terms.ids, texts)))
            return b""

        for machine in network.machines:
            with pytest.raises(TermCollision, match="urn:twin"):
                await network.on(machine, machine.shards.transactions.run(collide))
        assert await converged(network) == statements([0])


@in_virtual_time
async def test_an_idle_network_sends_only_a_few_periodic_calls():
    async with simulated(nodes=12, shard_bits=5) as network:
        await asyncio.sleep(7)
        network.wires.calls.clear()
        await asyncio.sleep(5)
        assert set(network.wires.calls) == {"Heartbeat", "Follow", "ReportNeeds"}
        assert network.wires.calls.total() < 12 * 5 * 10
