"""Replication on real sockets, threads and disks. The simulation has the rarer runs of events."""

import asyncio
from itertools import count

from atlas.rdf.columns import Quads
from atlas.shards import transactions
from atlas.shards.data import copying
from atlas.shards.view import View
from atlas.storage.entries import REMOVED, Claims, Index
from tests.support.nodes import network, settle, start_node


def claims(numbers, stamp=0):
    return Claims.of(Quads.of((f"<urn:s{n}>", f"<urn:p{n % 9}>", f'"{n}"') for n in numbers), stamp=stamp)


async def write(node, numbers, stamp=0):
    async def work(transaction):
        await transaction.write(claims(numbers, stamp))
        return b""

    return (await node.shards.transactions.run(work)).version


async def served(node, index):
    access = node.shards.access
    with await access.read(View(await access.choose_version()), None) as snapshot:
        return sum(found.length for found in snapshot.table(index).scan([((0,), (2**64 - 1,))]))


async def test_bulk_and_small_writes_survive_joins_and_a_leave(tmp_path, monkeypatch):
    monkeypatch.setattr(transactions, "PART_CLAIMS", 3000)
    monkeypatch.setattr(copying, "PIECE_ENTRIES", 3000)
    async with network(tmp_path, 1, shard_bits=3) as nodes:
        await write(nodes[0], range(10_000))
        numbers, joined = count(10_000), asyncio.Event()

        async def keep_writing():
            while not joined.is_set():
                await write(nodes[0], [next(numbers)])

        writer = asyncio.create_task(keep_writing())
        nodes += await asyncio.gather(*(start_node(tmp_path / name, nodes[0]) for name in "abc"))
        await settle(nodes)
        joined.set()
        await writer
        await write(nodes[1], range(6000), REMOVED)
        await nodes[0].shards.leave()
        await nodes.pop(0).stop()
        await settle(nodes)
        expected = next(numbers) - 6000
        for node in nodes:
            for index in (Index.SUBJECT, Index.PREDICATE, Index.OBJECT):
                assert await served(node, index) == expected


async def test_a_staged_transaction_moves_with_its_shards(tmp_path):
    async with network(tmp_path, 1, shard_bits=3, replicas=1) as nodes:
        with nodes[0].shards.transactions.begin() as transaction:
            await transaction.write(claims(range(1000)))
            nodes += await asyncio.gather(*(start_node(tmp_path / name, nodes[0]) for name in "abc"))
            await settle(nodes)
            await transaction.write(claims(range(300), REMOVED))
            await transaction.commit()
        for node in nodes[1:]:
            await node.shards.leave()
        assert await served(nodes[0], Index.OBJECT) == 700


async def test_a_returning_node_copies_what_it_missed_and_not_the_rest(tmp_path):
    async with network(tmp_path, 3, shard_bits=2) as nodes:
        await write(nodes[0], range(10_000))
        await nodes.pop().stop()
        await write(nodes[0], range(500), REMOVED)
        nodes.append(await start_node(tmp_path / "node-2"))
        await settle(nodes)
        assert await served(nodes[2], Index.OBJECT) == 9500
        assert (await nodes[2].shards.status())["repair"]["entries_copied"] == 1500


async def test_a_write_of_any_size_is_one_version(tmp_path):
    async with network(tmp_path, 1) as (node,):
        assert [await write(node, range(size)) for size in (1, 6000, 2)] == [1, 2, 3]
