"""A majority of some holders is lost for good, and the operator runs `recover` until it succeeds."""

import asyncio
from contextlib import suppress

import numpy as np

from atlas.errors import Unavailable
from atlas.rdf.columns import Quads
from atlas.shards.keys import KeyScheme
from atlas.storage.entries import KEY, Claims, shards_of
from tests.simulation.clients import select, update
from tests.simulation.invariants import INDEXES, stored
from tests.simulation.storm import Storm
from tests.support.history import BrokenPromise

_RECOVERY_CALLS = ("CopyLog", "Salvage", "TakeOver", "Rebuild", "StoreRebuilt", "Reopen", "ExchangeLists")
_MAX_ATTEMPTS = 8


def left_on(machines):
    """The statements that the machines have under any key."""
    return {
        claim[:3]
        for machine in machines
        for index in INDEXES
        for claim in stored(machine, index, range(machine.network.log_shard))
    }


def _by_shard(machine):
    return {
        shard: {claim[:3] for index in INDEXES for claim in stored(machine, index, [shard])}
        for shard in range(machine.network.log_shard)
    }


def _staying(machine, statements):
    """Those in the shards that are not moving away from it. It may drop the others at any moment."""
    network, staying = machine.network, set()
    for shard, own in statements.items():
        votes = [each.ledger.votes.get(shard) for each in network.running]
        choices = [vote.choice for vote in votes if vote and vote.choice]
        if machine in network.holders(shard) and all(machine.contact.id in choice.ids for choice in choices):
            staying |= own
    return staying


def _shards_of(statement, network):
    batch = KeyScheme(network.settings).index(Claims.of(Quads.of([statement])))
    keys = np.concatenate([batch.entries[index][KEY] for index in INDEXES])
    return set(shards_of(keys, network.settings.shard_bits).tolist())


async def lose_majority_and_recover(clients, counts):
    """Whatever a survivor has must be kept, and nothing that a survivor has removed may come back."""
    network, random = clients.network, clients.random
    holders = network.holders(random.choice([0, network.log_shard - 1, network.log_shard]))
    victims = random.sample(holders, random.randint((len(holders) + 1) // 2, len(holders)))
    if not (victims := victims[: len(network.running) - 1]):
        return
    counts["disasters"] += 1
    survivors = [machine for machine in network.running if machine not in victims]
    laggard, outdated = random.choice(survivors), {}
    if random.random() < 0.5 and _can_do_without(laggard):
        outdated = await _fall_behind(clients, laggard)
    current = [machine for machine in survivors if machine.process]
    before = left_on(network.running)
    had = {laggard: outdated} | {machine: _by_shard(machine) for machine in current}
    # A removal that has left the history cannot stop an older copy that is all that is left of a shard.
    excused = set().union(*outdated.values()) if network.history_seconds < 100 else set()
    shards_left = {shard for machine in current for shard in machine.ledger.held}

    late = [(f"<urn:late{number}>", "<urn:p>", "<urn:o>") for number in range(3)]
    writes = [update(random.choice(network.running), f"INSERT DATA {{ {' '.join(each)} }}") for each in late]
    await asyncio.sleep(random.uniform(0, 0.05))
    due = before & set().union(*(_staying(machine, own) for machine, own in had.items()))
    for machine in victims:
        network.destroy(machine)
    if not laggard.process:
        await laggard.start()
    await asyncio.sleep(random.uniform(0, 3))
    await _recover(network, Storm(clients, counts))
    await asyncio.gather(*writes, return_exceptions=True)

    found = {claim[:3] for claim in await network.converged()}
    if lost := due - found:
        raise BrokenPromise(f"the recovery lost what a survivor had: {sorted(lost)[:5]}")
    # A survivor's log may still have an insertion whose removal was staged only at the victims.
    strange = sorted(found.difference(before, late, excused))
    if strange := [each for each in strange if _shards_of(each, network) & shards_left]:
        raise BrokenPromise(f"the recovery brought back what a survivor had removed: {strange[:5]}")
    if set((await select(random.choice(network.running)))[1]) != found:
        raise BrokenPromise("after the recovery a query differs from the stores")

    if random.random() < 0.4:
        # The operator was wrong about one of them.
        returning = random.choice(victims)
        returning.gone = False
        await returning.start()
        with suppress(Unavailable):
            if set((await select(returning))[1]) != found:
                raise BrokenPromise(f"{returning} answers from before the recovery")
        if {claim[:3] for claim in await network.converged()} != found:
            raise BrokenPromise(f"{returning} changed the data by coming back")


def _can_do_without(machine):
    network = machine.network
    lists = [network.holders(shard) for shard in range(network.log_shard + 1)]
    return all(len(holders) > 2 for holders in lists if machine in holders)


async def _fall_behind(clients, laggard):
    """It is down while the others write. Returns the statements that it has, by shard."""
    network, has = clients.network, _by_shard(laggard)
    await laggard.stop()
    for make in (clients.requests.transfer, clients.requests.replace):
        await clients.write(network.random.choice(network.running), make(network.random))
    await asyncio.sleep(network.random.choice([1.5, 1.5, 14]))
    return has


async def _recover(network, storm):
    async def recover(machine):
        await network.on(machine, machine.shards.recover())

    async def crash_meanwhile(_):
        with suppress(TimeoutError):
            async with asyncio.timeout(10):
                machines = await network.wires.next_call(network.random.choice(_RECOVERY_CALLS))
            await asyncio.sleep(network.random.uniform(0, 0.02))
            storm.begin(storm.faults.crash, network.random.choice(machines))

    if network.random.random() < 0.4:
        storm.begin(crash_meanwhile, network.running[0])
        storm.begin(recover, network.random.choice(network.running))
        await storm.pass_over()
    for attempt in range(_MAX_ATTEMPTS, 0, -1):
        try:
            await recover(network.random.choice(network.running))
            break
        except Unavailable:
            if attempt == 1:
                raise
            await asyncio.sleep(1)
    await storm.mend()
