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
    shards = range(machines[0].network.settings.shard_count)
    return {
        claim[:3] for machine in machines for index in INDEXES for claim in stored(machine, index, shards)
    }


def _shards_of(statement, network):
    batch = KeyScheme(network.settings).index(Claims.of(Quads.of([statement])))
    keys = np.concatenate([batch.entries[index][KEY] for index in INDEXES])
    return set(shards_of(keys, network.settings.shard_bits).tolist())


async def lose_majority_and_recover(clients, counts):
    """Whatever a survivor has must be kept, and nothing that was removed may come back."""
    network, random = clients.network, clients.random
    if len(network.running) < 2:
        return
    holders = network.holders(random.choice([0, network.log_shard]))
    victims = random.sample(holders, random.randint((len(holders) + 1) // 2, len(holders)))[
        : len(network.running) - 1
    ]
    survivors = [machine for machine in network.running if machine not in victims]
    before, due = left_on(network.running), left_on(survivors)
    shards_left = {shard for machine in survivors for shard in machine.ledger.held}

    late = {(f"<urn:late{number}>", "<urn:p>", "<urn:o>") for number in range(3)}
    writes = [
        update(random.choice(network.running), f"INSERT DATA {{ {' '.join(each)} }}") for each in sorted(late)
    ]
    await asyncio.sleep(random.uniform(0, 0.05))
    for machine in victims:
        network.destroy(machine)
    counts["disasters"] += 1
    await asyncio.sleep(random.uniform(0, 3))
    await _recover(network, Storm(clients, counts))
    await asyncio.gather(*writes, return_exceptions=True)

    found = {claim[:3] for claim in await network.converged()}
    if lost := due - found:
        raise BrokenPromise(f"the recovery lost what a survivor had: {sorted(lost)[:5]}")
    # The log may still have an insertion whose removal was staged only at the victims.
    if strange := [each for each in sorted(found - before - late) if _shards_of(each, network) & shards_left]:
        raise BrokenPromise(f"the recovery brought back what a survivor had removed: {strange[:5]}")
    if set((await select(random.choice(network.running)))[1]) != found:
        raise BrokenPromise("after the recovery a query differs from the stores")

    if random.random() < 0.4:
        # The operator was wrong about one of them.
        returning = random.choice(victims)
        returning.gone = False
        await returning.start()
        if {claim[:3] for claim in await network.converged()} != found:
            raise BrokenPromise(f"{returning} changed the data by coming back")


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
