"""A cache keyed by a version must never hold less than that version stands for."""

import asyncio

from atlas.limits import Budget
from atlas.shards.quorum import Quorum
from atlas.storage.entries import Index
from tests.chains.asked import insert
from tests.support.nodes import network


async def test_a_half_done_write_gives_no_settled_version(tmp_path, monkeypatch):
    store, halfway, carry_on = Quorum.store, asyncio.Event(), asyncio.Event()

    async def pausing(self, batch, *arguments, **options):
        if Index.PREDICATE in batch.entries:
            halfway.set()
            await carry_on.wait()
        return await store(self, batch, *arguments, **options)

    async with network(tmp_path, nodes=3, replicas=1) as nodes:
        source = nodes[1].engine.source(Budget())
        monkeypatch.setattr(Quorum, "store", pausing)
        write = asyncio.create_task(insert(nodes[0], [("<urn:s>", "<urn:p>", "<urn:o>")]))
        await halfway.wait()
        plain, settled = await source.versions(), await source.versions(settled=True)
        carry_on.set()
        await write

        assert plain == await source.versions()
        assert settled != plain
