"""Copies and moves that break off halfway, and what is then made of the part that was done."""

import asyncio
from unittest.mock import patch

import pytest

from atlas.shards.data import copying
from atlas.shards.data.abandoned import AbandonedStaging
from atlas.shards.data.copying import Copier
from atlas.shards.data.staging import Staging
from atlas.shards.membership.placement import Placement
from tests.simulation.clients import update
from tests.simulation.disaster import left_on
from tests.simulation.loop import in_virtual_time
from tests.simulation.network import simulated
from tests.simulation.test_behaviour import MANY, converged, fill, read, statements, write


async def start_and_break_off(machine, victims, pieces):
    """The victims die when the machine has dropped its copy, and has stored so many pieces of a new one."""
    real, broken = Copier.add, asyncio.Event()

    async def add(copier, batch):
        nonlocal pieces
        if pieces:
            await real(copier, batch)
        if (pieces := pieces - 1) <= 0:
            for victim in victims:
                victim.kill()
            broken.set()
            await asyncio.sleep(0)

    entries = 30 if pieces else copying.PIECE_ENTRIES
    with patch.object(Copier, "add", add), patch.object(copying, "PIECE_ENTRIES", entries):
        await machine.start()
        await broken.wait()


@pytest.mark.parametrize("history_seconds", [1, 600])
@pytest.mark.parametrize("crashes", [False, True])
@in_virtual_time
async def test_a_holder_that_has_dropped_its_copy_does_not_vouch_for_an_older_one(crashes, history_seconds):
    async with simulated(nodes=4, shard_bits=2, repair_after=15, history_seconds=history_seconds) as network:
        await fill(network)
        source, damaged, behind = network.holders(0)
        behind.kill()
        await write(source, range(50), "DELETE")
        await network.on(source, source.shards.compact())
        await damaged.stop()
        for path in damaged.disk.folder.glob("data/*.segment"):
            path.unlink()
            damaged.disk.is_damaged = True
        await start_and_break_off(damaged, [source, damaged] if crashes else [source], 0 if crashes else 1)
        await asyncio.gather(*(each.start() for each in (damaged, behind) if not each.process))
        await asyncio.sleep(40)
        await source.start()
        assert await converged(network) == statements(range(50, 100))


@in_virtual_time
async def test_recovery_puts_half_a_copy_under_all_its_keys():
    async with simulated(shard_bits=2, history_seconds=1) as network:
        await fill(network)
        *others, survivor = network.machines
        survivor.kill()
        await write(others[0], range(50), "DELETE")
        await asyncio.sleep(15)
        await network.on(others[0], others[0].shards.compact())
        await start_and_break_off(survivor, others, 1)
        for machine in others:
            network.destroy(machine)
        await asyncio.sleep(3)
        left = left_on([survivor])
        await network.on(survivor, survivor.shards.recover())
        assert left and await converged(network) == await read(survivor) == left


async def spread_out(network):
    """Three nodes hold the log, a fourth shard 1, and a fifth shards 2 and 3."""
    for first_byte in (0, 1, 2, 64, 160):
        await network.add(bytes([first_byte]) + bytes(19))
    await network.on(founder := network.machines[0], founder.shards.leave())
    network.destroy(founder)
    await network.settle()
    await fill(network)


async def commit_elsewhere(network):
    """A commit that changes no shard, and time for the nodes to say that they have applied it."""
    await update(network.leader, "DELETE DATA { <urn:no> <urn:such> <urn:statement> }", key="elsewhere")
    await asyncio.sleep(4)


@pytest.mark.parametrize("slow", ["the first copy", "another newcomer"])
@in_virtual_time
async def test_the_log_keeps_what_a_new_holder_lacks_though_the_old_one_had_applied_it(slow):
    async with simulated(nodes=1, replicas=1, shard_bits=2, history_seconds=1) as network:
        await spread_out(network)
        (old,) = network.holders(2)
        new, other = (network.new_machine(bytes([first_byte]) + bytes(19)) for first_byte in (128, 192))
        real, delays = Copier._copy_committed, [commit_elsewhere]

        async def copy(copier, *arguments):
            done = await real(copier, *arguments)
            if slow == "the first copy":
                if copier is new.shards._copier and delays:
                    await network.outside(delays.pop()(network))
            elif copier is other.shards._copier and 2 in old.ledger.votes and delays:
                await asyncio.sleep(0.1)
                new.kill()
                await network.outside(delays.pop()(network))
            return done

        with patch.object(Copier, "_copy_committed", copy):
            old.process.frozen = True
            await asyncio.gather(new.start(), other.start())
            old.process.thaw()
            while network.holders(2) != [new]:
                await asyncio.sleep(0.01)
        if new.process:
            new.kill()
        assert not delays
        await asyncio.sleep(20)
        await new.start()
        assert await converged(network) == MANY


@in_virtual_time
async def test_a_committed_transaction_is_not_discarded_while_its_parts_are_being_copied():
    async with simulated(nodes=1, replicas=1, shard_bits=2) as network:
        await spread_out(network)
        (new,), (old,), leader = network.holders(1), network.holders(2), network.leader
        asking, copying_parts, writes = asyncio.Event(), asyncio.Event(), []
        copy, ask, store = Copier._copy_committed, AbandonedStaging._ask_senders, Staging.store

        async def slow_first_copy(*arguments):
            if not writes:
                text = f"INSERT DATA {{ {' . '.join(map(' '.join, sorted(statements(range(100, 400)))))} }}"
                writes.append(update(leader, text, before_commit=copying_parts.wait))
                await asking.wait()
            return await copy(*arguments)

        async def slow_answer(janitor, undecided):
            await ask(janitor, undecided)
            if undecided and janitor._staging is new.shards.staging:
                asking.set()
                await asyncio.sleep(0.5)

        async def slow_store(*arguments):
            if asking.is_set() and not copying_parts.is_set():
                network.wires.cuts.add((leader, old))
                copying_parts.set()
                await asyncio.sleep(1)
            return await store(*arguments)

        with (
            patch.object(Copier, "_copy_committed", slow_first_copy),
            patch.object(AbandonedStaging, "_ask_senders", slow_answer),
            patch.object(Staging, "store", slow_store),
            patch.object(Placement, "_due", lambda _: []),
        ):
            proposer = old.shards._election._proposer
            assert await network.on(old, proposer.move({2: network.newest_list(2)}, {2: [new.contact.id]}))
            network.wires.heal()
            await writes[0]
            await asyncio.sleep(5)
        assert await converged(network) == statements(range(400))
