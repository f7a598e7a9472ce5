"""One situation at a time, in virtual seconds, so that pauses can be measured on any machine."""

import asyncio
from dataclasses import replace

import polars as pl
import pytest

from atlas.errors import BadInput, DiskFull, NotFound, ShardUnavailable, TermCollision, Unavailable
from atlas.rdf.columns import Terms
from atlas.shards.holders import nearest
from atlas.storage.entries import STAMP, Claims, Index
from tests.simulation import statements
from tests.simulation.loop import in_virtual_time
from tests.simulation.network import simulated

MANY = set(range(100))


async def fill(network):
    await network.write(network.running[0], sorted(MANY))
    await asyncio.sleep(4)


@in_virtual_time
async def test_nodes_that_join_at_once_get_the_shards_nearest_to_them():
    async with simulated(nodes=1, shard_bits=5) as network:
        await fill(network)
        await asyncio.gather(*(network.add() for _ in range(6)))
        status = await network.settle(seconds=3)
        ids = [machine.contact.id for machine in network.machines]
        for shard in range(32):
            key = network.running[0].shards.scheme.network_key(shard)
            assert set(network.newest_list(shard).ids) == set(nearest(key, ids, 3))
        assert await network.check_converged() == MANY
        stored = 0
        for machine in network.machines:
            with machine.store.snapshot() as snapshot:
                stored += snapshot.sizes()[0].sum()
        assert stored == sum(member["entries"] for member in status["members"]) == 9 * len(MANY)


@pytest.mark.parametrize("fault", ["kill", "freeze"])
@pytest.mark.parametrize("seed", range(3))
@in_virtual_time
async def test_one_failure_pauses_reads_and_writes_for_at_most_five_seconds(fault, seed):
    async with simulated(seed, nodes=3 + seed) as network:
        await fill(network)
        await asyncio.sleep(network.random.random())
        victim, client = network.random.sample(network.machines, 2)
        victim.kill() if fault == "kill" else setattr(victim.process, "frozen", True)
        began = network.now
        for number in range(100, 110):
            await asyncio.gather(network.write(client, [number]), network.query(client, "object"))
        assert network.now - began < 5
        network.history.check()


@in_virtual_time
async def test_a_planned_stop_pauses_nothing():
    async with simulated() as network:
        await fill(network)
        client, _, stopping = network.machines
        await network.on(stopping, stopping.shards.stop())
        began = network.now
        await network.write(client, [100])
        assert network.now - began < 0.5
        network.history.check()


@in_virtual_time
async def test_a_holder_that_one_writer_cannot_reach_is_waited_out_once():
    async with simulated() as network:
        await fill(network)
        writer, _, hidden = network.machines
        network.wires.firewalls.add((writer.contact.id, hidden.contact.id))
        await network.write(writer, [100])
        began = network.now
        for number in range(101, 121):
            await network.write(writer, [number])
        assert network.now - began < 2
        network.history.check()


@in_virtual_time
async def test_a_returning_node_catches_up_before_it_answers():
    async with simulated() as network:
        await fill(network)
        client, _, absent = network.machines
        absent.kill()
        await network.write(client, range(50), removal=True)
        assert [member["alive"] for member in (await network.status())["members"]].count(False) == 1
        absent.contact = replace(absent.contact, port=7500)
        await absent.start()
        assert not absent.shards.ready and not absent.shards.serves([0])
        assert await network.query(absent) == set(range(50, 100))
        status = await network.settle(seconds=5)
        assert absent.contact.address in [member["address"] for member in status["members"]]
        assert status["tombstones"] == 3 * 50
        await network.check_converged()


@in_virtual_time
async def test_a_node_that_stays_away_is_replaced_but_not_early():
    async with simulated(nodes=5, repair_after=30) as network:
        await fill(network)
        absent = network.holders(0)[0]
        absent.kill()
        await asyncio.sleep(25)
        assert absent in network.holders(0) and (await network.status())["repair"]["short"] > 0
        await network.settle(seconds=15)
        await network.write(network.running[0], range(50), removal=True)
        await absent.start()
        assert await network.check_converged() == set(range(50, 100))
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
            assert await network.query(reborn) == await network.check_converged() == MANY
        else:
            await asyncio.sleep(100)
            with pytest.raises(ShardUnavailable, match="shard 0"):
                await network.query(reborn, shards=[0])


@in_virtual_time
async def test_the_minority_side_of_a_partition_refuses():
    async with simulated(repair_after=5) as network:
        await fill(network)
        alone, together, _ = network.machines
        network.split([alone])
        await network.write(together, [100])
        for request in (network.query(alone), network.write(alone, [101])):
            with pytest.raises(ShardUnavailable):
                await request
        assert not alone.shards.ready
        network.wires.heal()
        assert await network.check_converged() == MANY | {100}


@in_virtual_time
async def test_the_whole_network_restarts():
    async with simulated(nodes=6) as network:
        await fill(network)
        for machine in network.machines:
            machine.kill()
        for machine in network.machines:
            await machine.start(founding=machine is network.machines[0])
        await network.settle(seconds=5)
        assert await network.check_converged() == MANY


@pytest.mark.parametrize("replicas", [1, 3])
@in_virtual_time
async def test_nodes_leave_down_to_the_last(replicas):
    async with simulated(nodes=4, replicas=replicas) as network:
        await fill(network)
        *leavers, last = network.machines
        for machine in leavers:
            await network.on(machine, machine.shards.leave())
            network.destroy(machine)
            assert await network.query(last) == MANY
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


@pytest.mark.parametrize(("nodes", "replicas", "lost"), [(3, 3, 2), (7, 3, 2), (7, 3, 3), (5, 1, 1)])
@in_virtual_time
async def test_recovery_keeps_every_statement_that_is_left_under_any_key(nodes, replicas, lost):
    async with simulated(nodes=nodes, replicas=replicas) as network:
        await fill(network)
        await network.write(network.running[0], range(20), removal=True)
        victims = network.holders(0)[:lost]
        for machine in victims:
            network.destroy(machine)
        left, operator = set(), network.running[0]
        for machine in network.running:
            with machine.store.snapshot() as snapshot:
                left.update(*(statements.scan(snapshot, v, s) for v in statements.VIEWS for s in range(8)))
        await asyncio.sleep(4)
        with pytest.raises(ShardUnavailable):
            await network.query(operator)
        if lost < replicas:
            with pytest.raises(Unavailable, match="atlas recover"):
                await network.on(operator, operator.shards.evict(victims[0].contact.id))

        assert (await network.on(operator, operator.shards.recover()))["recovered"] > 0
        for view in statements.VIEWS:
            assert await network.query(operator, view) == left
        assert len(left) > 60 and left <= set(range(20, 100))
        await network.settle()
        await network.write(operator, [0])
        assert (await network.on(operator, operator.shards.recover()))["recovered"] == 0


@pytest.mark.parametrize(("nodes", "full"), [(1, 1), (3, 2), (3, 3)])
@in_virtual_time
async def test_full_disks_refuse_writes_and_go_on_serving_reads(nodes, full):
    async with simulated(nodes=nodes) as network:
        await fill(network)
        for machine in network.machines[:full]:
            machine.full = True
        with pytest.raises(DiskFull):
            await network.write(network.machines[-1], [100])
        await asyncio.sleep(20)
        for machine in network.machines:
            assert await network.query(machine) == MANY
            machine.full = False
        await network.write(network.machines[-1], [101])
        await network.check_converged()


@in_virtual_time
async def test_one_full_disk_of_three_stops_nothing():
    async with simulated() as network:
        network.machines[0].full = True
        await fill(network)
        began = network.now
        for number in range(100, 110):
            await network.write(network.machines[0], [number])
        assert network.now - began < 5
        assert await network.query(network.machines[0]) == set(range(110))


@pytest.mark.parametrize("nodes", [1, 5])
@in_virtual_time
async def test_a_term_collision_is_refused_before_anything_is_stored(nodes):
    async with simulated(nodes=nodes) as network:
        await network.write(network.running[0], [0])
        await asyncio.sleep(3)

        def generations():
            for machine in network.machines:
                with machine.store.snapshot() as snapshot:
                    yield snapshot.generation

        before, honest = list(generations()), statements.claims(range(30))
        texts = pl.Series(["<urn:twin>" if text == "<urn:o0>" else text for text in honest.terms.texts])
        for machine in network.machines:
            with pytest.raises(TermCollision, match="urn:twin"):
                await network.on(
                    machine, machine.shards.write(Claims(honest.entries, Terms(honest.terms.ids, texts)))
                )
        assert list(generations()) == before


@pytest.mark.parametrize("nodes", [1, 5])
@in_virtual_time
async def test_a_watcher_can_wait_until_a_write_is_under_all_its_keys(nodes):
    async with simulated(nodes=nodes) as network:
        watcher, *others = network.holders(statements.homes(3)["subject"][7])
        writer = next((m for m in network.machines if m not in (watcher, *others)), watcher)
        waits = []

        def listener(news):
            if Index.SUBJECT in news.entries:
                stamps = news.entries[Index.SUBJECT][STAMP].tolist()
                waits.append(asyncio.create_task(watcher.shards.finished(stamps)))
                if nodes > 1 and writer.process:
                    writer.kill()

        watcher.shards.watch(listener)
        await asyncio.wait([asyncio.create_task(network.write(writer, [7]))])
        await asyncio.sleep(0.1)
        await waits[0]
        assert await network.query(watcher, "object") == {7}


@in_virtual_time
async def test_digests_find_and_mend_a_copy_that_differs():
    async with simulated() as network:
        await fill(network)
        await network.machines[0].ledger.commit(drop=[statements.homes(3)["subject"][0]])
        await asyncio.sleep(10)
        assert await network.check_converged() == MANY


@in_virtual_time
async def test_an_idle_network_sends_only_heartbeats():
    async with simulated(nodes=16, shard_bits=6) as network:
        await fill(network)
        network.wires.calls.clear()
        await asyncio.sleep(10)
        assert list(network.wires.calls) == ["shards.beat"]
        assert network.wires.calls.total() < 16 * 10 * 8
