"""For the released commit: write data folders and dumps, some as a network leaves them when it is killed."""

import asyncio
import json
import shutil
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp
from atlas.shards.moves import Mover
from atlas.shards.quorum import Quorum

import atlas
import atlas.aio
from atlas.storage.entries import Index
from tests.support.nodes import settle, start_node
from tests.support.processes import free_port

OUT = Path(sys.argv[1])


def numbered(name, numbers):
    return "".join(f"<urn:{name}:{n}> <urn:{name}> {n} .\n" for n in numbers)


async def start(folder, seed=None, **settings):
    """At a port that stays free for the tests that start the folder again."""
    return await start_node(folder, seed, bind=f"127.0.0.1:{free_port()}", **settings)


@asynccontextmanager
async def network(folder, size, **settings):
    nodes = [await start(folder / "node-0", **settings)]
    nodes += [await start(folder / f"node-{number}", nodes[0]) for number in range(1, size)]
    await settle(nodes)
    yield nodes
    await asyncio.gather(*(node.stop() for node in nodes))


async def request(node, method, path, body, secret):
    headers = {"Authorization": f"Bearer {secret}"}
    async with aiohttp.request(method, node.url + path, data=body, headers=headers) as response:
        assert response.ok, await response.text()


async def write_alone():
    async with network(OUT / "other", 1) as (node,), atlas.aio.connect(node.url, secret="carol") as store:
        await store.publish(b'<urn:restored> <urn:by> "carol" .')
        await store.dump(OUT / "other.atlas")
    node = await start(OUT / "alone")
    async with atlas.aio.connect(node.url, secret="alice") as alice:
        await alice.restore(OUT / "other.atlas")
        await alice.publish(numbered("n", range(5000)).encode(), format="turtle")
        await alice.update("DELETE { ?s <urn:n> ?n } WHERE { ?s <urn:n> ?n FILTER(?n >= 2500) }")
        await alice.publish(numbered("n", [4999]).encode(), format="turtle")
        document = f"""<urn:a> <urn:knows> <urn:b>, [ <urn:name> "Zoë"@nl ] ; <urn:long> "{"x" * 50_000}" ;
            <urn:born> "2001-02-03"^^<http://www.w3.org/2001/XMLSchema#date> .
            <urn:b> <urn:knows> <urn:c> ."""
        await alice.publish(document.encode(), format="turtle", graph="urn:people")
        async with atlas.aio.connect(node.url, secret="bob") as bob:
            await bob.publish(b"<urn:a> <urn:knows> <urn:b> .", graph="urn:people")
        restriction = {"property": "urn:n", "object": {"filter": {"lessThan": 3}}}
        mashup = {"subject": {"variable": "S", "restrictions": [restriction]}}
        await request(node, "PUT", "/mashups/few", json.dumps(mashup), "alice")
        assert (await alice.paths("urn:a", "urn:c")).count == 1
        await alice.dump(OUT / "alone.atlas")
    await node.stop()


def copy_running(nodes, name):
    """What a kill would leave. LMDB copies its last commit."""
    for node in nodes:
        folder = OUT / name / node.settings.data.name
        shutil.copytree(node.settings.data, folder, ignore=shutil.ignore_patterns("*.mdb", "*.new"))
        node.store._environment.copy(str(folder / "store"))


async def write_network():
    async with (
        network(OUT / "running", 3, shard_bits=4) as nodes,
        atlas.aio.connect(nodes[0].url, secret="alice") as store,
    ):
        await store.publish(numbered("kept", range(3000)).encode(), format="turtle")
        await store.publish(numbered("removed", range(200)).encode(), format="turtle")
        await asyncio.sleep(0.6)  # until the contacts are saved
        await nodes[2].stop()
        shutil.copytree(OUT / "running/node-2", OUT / "differing/node-2")
        await store.update("DELETE WHERE { ?s <urn:removed> ?n }")
        await store.publish(numbered("missed", range(200)).encode(), format="turtle")

        whole_store = Quorum.store

        async def subjects_only(self, batch, *rest):
            if batch.entries and Index.SUBJECT not in batch.entries:
                raise atlas.ShardUnavailable("cut off")
            return await whole_store(self, batch, *rest)

        Quorum.store = subjects_only
        with suppress(atlas.WriteInDoubt):
            await store.publish(numbered("unfinished", range(200)).encode(), format="turtle")
        assert not await store.query("ASK { ?s <urn:unfinished> ?n }")
        copy_running(nodes[:2], "differing")
        Quorum.store = whole_store


async def write_moving():
    """Shards have been given to a second node by a vote, and nobody has been told."""
    async with network(OUT / "growing", 1, shard_bits=4, replicas=2) as nodes:
        async with atlas.aio.connect(nodes[0].url) as store:
            await store.publish(numbered("kept", range(3000)).encode(), format="turtle")
        chosen = asyncio.Event()

        async def never_announce(self, old, new):
            if new:
                chosen.set()
                await asyncio.Event().wait()

        Mover.announce = never_announce
        nodes.append(await start(OUT / "growing/node-1", nodes[0]))
        await chosen.wait()
        await asyncio.sleep(0.6)
        assert nodes[0].shards._ledger.has_chosen(0)
        copy_running(nodes, "moving")


async def main():
    await write_alone()
    await write_network()
    await write_moving()


asyncio.run(main())
