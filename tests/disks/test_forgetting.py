"""What has been removed for longer than the history leaves every node's disk, and stays away."""

from operator import attrgetter

import pytest

import atlas.aio
from tests.disks.files import contents, files_with, operate
from tests.support.nodes import network, settle, start_node
from tests.support.waiting import until

DATE = "^^<http://www.w3.org/2001/XMLSchema#date>"
# One of each goes into a segment, and one travels in the commit log.
IN_BULK = {b"confidential-in-bulk": "", b"1987-06-05": DATE}
ALONE = {b"confidential-alone": "", b"1912-11-10": DATE}
SECRETS = IN_BULK | ALONE
BALLAST = "".join(f'<urn:s:{n}> <urn:p> "{n * 7919:x}" .\n' for n in range(3_000))


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """Background work comes round five times as often."""
    for name in (
        "replication.REPORT_SECONDS",
        "log.retention.GRACE_SECONDS",
        "log.retention._REPORT_LASTS_SECONDS",
        "data.heartbeats._BEAT_SECONDS",
        "data.upkeep._SYNC_SECONDS",
        "data.upkeep._MAINTAIN_SECONDS",
        "data.upkeep._IDLE_SECONDS",
    ):
        monkeypatch.setattr(f"atlas.shards.{name}", attrgetter(name)(atlas.shards) / 5)


def statements(secrets):
    return "".join(f'<urn:a> <urn:secret> "{text.decode()}"{kind} .\n' for text, kind in secrets.items())


def traces(folder):
    return {text: files for text in SECRETS if (files := files_with(folder, text))}


def size(folder):
    return sum(len(content) for _, content in contents(folder))


async def fill(store):
    await store.publish((BALLAST + statements(IN_BULK)).encode())
    await store.update(f"INSERT DATA {{ {statements(ALONE)} }}")
    await store.paths("urn:a", "urn:s:1", algorithm="bibfs")


@pytest.mark.parametrize(("count", "asked"), [(1, False), (1, True), (3, False), (3, True)])
async def test_removed_texts_leave_every_file_and_drop_all_frees_the_disk(tmp_path, count, asked):
    async def forgotten(holds):
        if asked:
            await operate(nodes[-1], "compact")
            assert holds(), traces(tmp_path)
        else:
            await until(holds)

    async with (
        network(tmp_path, count, shard_bits=3, keep_history=0) as nodes,
        atlas.aio.connect(nodes[0].url) as store,
    ):
        await fill(store)
        assert traces(tmp_path).keys() == SECRETS.keys()
        await store.update("DELETE WHERE { ?s <urn:secret> ?o }")
        await forgotten(lambda: not traces(tmp_path))
        assert len(await store.query("SELECT * { ?s ?p ?o }")) == 3_000

        def stored():
            return sum(len(content) for path, content in contents(tmp_path) if path.suffix == ".segment")

        assert stored() > count * 30_000
        await store.update("DROP ALL")
        await forgotten(lambda: stored() < count * 2_000)  # the predicates' names stay
        assert all(size(node.settings.data / "data") < 200_000 for node in nodes)


async def test_a_node_that_returns_after_the_history_brings_nothing_back(tmp_path):
    async with (
        network(tmp_path, 3, shard_bits=3, keep_history=0) as nodes,
        atlas.aio.connect(nodes[0].url) as store,
    ):
        await fill(store)
        await settle(nodes)
        away = nodes[2].settings.data
        await nodes[2].stop()
        await store.update("DELETE WHERE { ?s <urn:secret> ?o }")
        await operate(nodes[0], "compact")
        assert traces(away) and not traces(nodes[0].settings.data) and not traces(nodes[1].settings.data)

        nodes[2] = await start_node(away, bind=nodes[2].overlay.me.address, keep_history=0)
        await settle(nodes)
        for node in nodes:
            async with atlas.aio.connect(node.url) as through:
                assert not await through.query("ASK { ?s <urn:secret> ?o }")
                assert len(await through.query("SELECT * { ?s ?p ?o }")) == 3_000
        await until(lambda: not traces(tmp_path))
