"""One seed's story: the network's size and settings, a storm, and sometimes a disaster and a second storm."""

import asyncio
from collections import Counter
from contextlib import ExitStack, suppress
from random import Random
from unittest.mock import patch

from atlas.engine.holders import shard_scans
from atlas.errors import DiskFull
from atlas.shards import recovery, transactions
from atlas.shards.data import applying, copying, upkeep
from atlas.shards.data.messages import CompactStore
from atlas.shards.log import pages
from atlas.shards.membership import placement
from atlas.storage import history
from tests.simulation.clients import Clients
from tests.simulation.disaster import lose_majority_and_recover
from tests.simulation.loop import run
from tests.simulation.network import simulated
from tests.simulation.storm import Storm

_STORM_SECONDS = (4, 6, 8, 14)
_LONGEST_SECONDS = 400
_PIECEMEAL_SHARE = 0.1
# So that these few statements fill several segments and blocks.
_SMALL_STORE = {"block_entries": 4, "large_batch": 40, "memory_entries": 100, "log_bytes": 8000}


def run_seed(seed):
    """Raises if a promise is broken. Returns counts of what happened."""
    random = Random(seed)
    settings = {
        "nodes": random.choice([1, 2, 3, 3, 3, 3, 4, 4, 5, 5]),
        "replicas": random.choice([1, 2, 3, 3, 3, 3, 3, 3, 4, 5]),
        "shard_bits": random.choice([2, 2, 2, 3]),
        "repair_after": random.choice([2.0, 5.0, 60.0]),
        "history_seconds": random.choice([0.0, 3.0, 600.0, 600.0]),
        "store_sizes": _SMALL_STORE if random.random() < 0.1 else {},
    }
    with ExitStack() as stack:
        # Reading every file again and again would take most of the time, so `verify` finds the damage.
        stack.enter_context(patch.object(upkeep, "_SCRUB_SECONDS", 60))
        if random.random() < 0.4:
            stack.enter_context(patch.object(transactions, "SMALL_CLAIMS", random.choice([0, 5])))
        if random.random() < 0.2:
            # So that transactions, copies, moves and the log come in several pieces.
            stack.enter_context(patch.object(transactions, "PART_CLAIMS", 6))
            stack.enter_context(patch.object(copying, "PIECE_ENTRIES", 30))
            stack.enter_context(patch.object(placement, "_MOVE_ENTRIES", 60))
            stack.enter_context(patch.object(pages, "PAGE_RECORDS", 2))
            stack.enter_context(patch.object(applying, "_RECORDS_AT_ONCE", 2))
        if is_piecemeal := random.random() < _PIECEMEAL_SHARE:
            settings["history_seconds"] = 0.0
            for each in _piecemeal(random):
                stack.enter_context(each)
        return run(_story(seed, settings, ends_with_join=is_piecemeal))


def _piecemeal(random):
    """Patches by which pieces and pages are tiny, and a source may pause and compact between two pieces."""

    def compacting(name):
        serve = getattr(copying.Copier, name)

        async def serve_later(copier, sender, request):
            if request.resume and random.random() < 0.2:
                await asyncio.sleep(random.choice([0, 0, 0.1, 0.5]))
                with suppress(DiskFull):
                    await copier._members.ask(copier._members.me, CompactStore(0))
            return await serve(copier, sender, request)

        return patch.object(copying.Copier, name, serve_later)

    entries = random.choice([7, 15])
    return [
        # Otherwise little would be left for those compactions to forget.
        patch.object(upkeep, "_MAINTAIN_SECONDS", 60),
        patch.object(transactions, "PART_CLAIMS", 4),
        patch.object(copying, "PIECE_ENTRIES", entries),
        patch.object(recovery, "PIECE_ENTRIES", entries),
        patch.object(history, "PIECE_TEXT_BYTES", 150),
        patch.multiple(shard_scans, PAGE_CLAIMS=2, _PAGE_TEXT_BYTES=40, _FIRST_SLICE=1),
        compacting("_on_copy_committed"),
        compacting("_on_copy_staged"),
    ]


async def _story(seed, settings, ends_with_join):
    async with simulated(seed, **settings) as network, asyncio.timeout(_LONGEST_SECONDS):
        random, counts = network.random, Counter()
        network.wires.encodes = random.random() < 0.1
        for machine in network.machines if random.random() < 0.5 else ():
            machine.set_clock_wrong()
        if len(network.machines) > 1 and random.random() < 0.12:
            await lose_majority_and_recover(await _weather(network, counts, "v", 2), counts)
        await _weather(network, counts, "w", random.choice(_STORM_SECONDS), ends_with_join)
        return counts + Counter(messages=network.wires.calls.total(), seconds=round(network.now))


async def _weather(network, counts, prefix, seconds, ends_with_join=False):
    clients = await Clients.on(network, prefix)
    storm = Storm(clients, counts)
    await storm.rage(seconds)
    await storm.mend()
    if ends_with_join:
        await asyncio.sleep(4)  # for the storm's removals to leave the history
        await storm.faults.join(None)
    await network.settle()
    await clients.increment(network.random.choice(network.running))
    await clients.check()
    writes = clients.requests.writes.values()
    counts.update(
        writes=len(writes), acknowledged=sum(bool(w.reply) for w in writes), reads=len(clients.requests.reads)
    )
    return clients
