"""Replication on real sockets, threads and disks. The simulation has the rarer runs of events."""

import asyncio
from itertools import count

from atlas.rdf.columns import Quads
from atlas.shards import copying, parcels
from atlas.storage.entries import REMOVED, Claims, Index
from tests.support.nodes import network, settle, start_node


def claims(numbers, stamp=0):
    return Claims.of(Quads.of((f"<urn:s{n}>", f"<urn:p{n % 9}>", f'"{n}"') for n in numbers), stamp=stamp)


def served(node, index):
    with node.shards.read(None) as snapshot:
        return snapshot.table(index).count([((0,), (2**64 - 1,))])


async def test_bulk_and_small_writes_survive_joins_and_a_leave(tmp_path, monkeypatch):
    for module in (parcels, copying):
        monkeypatch.setattr(module, "PARCEL_ENTRIES", 3000)
    async with network(tmp_path, 1, shard_bits=3) as nodes:
        await nodes[0].shards.write(claims(range(10_000)))
        numbers, joined = count(10_000), asyncio.Event()

        async def keep_writing():
            while not joined.is_set():
                await nodes[0].shards.write(claims([next(numbers)]))

        writer = asyncio.create_task(keep_writing())
        nodes += await asyncio.gather(*(start_node(tmp_path / name, nodes[0]) for name in "abc"))
        await settle(nodes)
        joined.set()
        await writer
        await nodes[1].shards.write(claims(range(6000), REMOVED))
        await nodes[0].shards.leave()
        await nodes.pop(0).stop()
        await settle(nodes)
        expected = next(numbers) - 6000
        for node in nodes:
            assert [served(node, index) for index in (Index.SUBJECT, Index.PREDICATE, Index.OBJECT)] == [
                expected
            ] * 3


async def test_a_returning_node_copies_what_it_missed_and_not_the_rest(tmp_path):
    async with network(tmp_path, 3, shard_bits=2) as nodes:
        await nodes[0].shards.write(claims(range(10_000)))
        await nodes.pop().stop()
        await nodes[0].shards.write(claims(range(5), REMOVED))
        nodes.append(await start_node(tmp_path / "node-2"))
        await settle(nodes)
        assert served(nodes[2], Index.OBJECT) == 9995
        assert 15 <= (await nodes[2].shards.status())["repair"]["entries_copied"] < 3000


async def test_a_write_to_a_single_node_is_one_commit(tmp_path):
    async with network(tmp_path, 1) as (node,):
        commits = []
        node.shards.watch(commits.append)
        with node.shards.local() as before:
            await node.shards.write(claims(range(6000)))
            with node.shards.local() as after:
                assert after.generation == before.generation + 1
        assert [len(news) for news in commits] == [18_000]
