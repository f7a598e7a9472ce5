"""A flipped bit, or a cut or missing file, gives no wrong answer, and is repaired where that can be done."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import pytest

import atlas
import atlas.aio
from atlas.engine.holders import client as shard_client
from atlas.shards import recovery
from atlas.shards.data import upkeep
from atlas.shards.data.copying import Copier
from atlas.shards.log import client
from atlas.storage.store import LocalStore
from tests.disks.files import HARMS, KINDS, harm, operate
from tests.support.nodes import network, settle, start_node
from tests.support.waiting import until

# The first are enough for a segment. The last three stay in the logs.
LINKS = [(f"urn:s:{n}", f"urn:s:{n + 1}") for n in range(3003)]
LOG_FILES = ("commit log", "manifest")


async def fill(node):
    lines = [f"<{start}> <urn:next> <{end}> .\n" for start, end in LINKS]
    async with atlas.aio.connect(node.url) as store:
        for document in ["".join(lines[:-3]), *lines[-3:]]:
            await store.publish(document.encode())
    await check(node)


async def check(node):
    async with atlas.aio.connect(node.url) as store:
        for query in ("SELECT ?s ?o { ?s ?p ?o }", "SELECT ?s ?o { ?s <urn:next> ?o }"):
            assert sorted((str(s), str(o)) for s, o in await store.query(query)) == sorted(LINKS)
        assert (await store.paths("urn:s:1", "urn:s:4", algorithm="bibfs")).count == 1


async def restart(node, meanwhile=lambda: None):
    await node.stop()
    meanwhile()
    return await start_node(node.settings.data, bind=node.overlay.me.address)


def is_logged(caplog, kind, path):
    return {"mark": "copied or moved", "write-ahead log": str(path.parent)}.get(
        kind, "commit log" if kind in LOG_FILES else str(path)
    ) in caplog.text


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    async def write(folder):
        async with network(folder, 1, shard_bits=3) as (node,):
            await fill(node)
        return folder / "node-0"

    return asyncio.run(write(tmp_path_factory.mktemp("original")))


@pytest.fixture
def alone(original, tmp_path, monkeypatch):
    """Gives a node that has been harmed, while it ran or before it started."""
    # Nobody else could answer, so waiting changes nothing.
    monkeypatch.setattr(shard_client, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(client, "FAILOVER_SECONDS", 0.3)
    monkeypatch.setattr(recovery, "LEASE_SECONDS", 0)

    @asynccontextmanager
    async def harmed(kind, how, running):
        folder = shutil.copytree(original, tmp_path / "node")
        path = None if running else harm(folder, kind, how)
        node = await start_node(folder)
        try:
            yield node, path or harm(folder, kind, how)
        finally:
            await node.stop()

    return harmed


@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
async def test_alone_a_damaged_segment_is_an_error_with_a_remedy(alone, how, running, caplog):
    async with alone("segment", how, running) as (node, path):
        verified = await operate(node, "verify")
        assert verified["unrepaired"] and not verified["repaired"] and str(path) in caplog.text
        status = await node.shards.status()
        assert status["repair"]["damaged"] and not status["settled"]
        if running and how == "delete":
            await check(node)  # the file is still open
            return
        with pytest.raises(atlas.ShardUnavailable, match="restore a dump into a new network"):
            await check(node)


@pytest.mark.parametrize("how", HARMS)
async def test_alone_a_damaged_write_ahead_log_stops_the_start(alone, how):
    with pytest.raises(atlas.CannotStart, match=r"data/log is .* restore a dump"):
        async with alone("write-ahead log", how, running=False):
            pass


@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize("kind", LOG_FILES)
async def test_alone_a_damaged_commit_log_is_recovered(alone, kind, how):
    async with alone(kind, how, running=False) as (node, _):
        with pytest.raises(atlas.ShardUnavailable, match="run `atlas recover`"):
            await check(node)
        assert (await node.shards.status())["log"]["state"] != "ok"
        assert (await operate(node, "recover"))["log_recovered"]
        await check(node)


async def test_verify_counts_a_write_ahead_log_that_it_wrote_again(alone, monkeypatch):
    monkeypatch.setattr(LocalStore, "scrub", lambda _: None)  # which could otherwise repair it first
    async with alone("write-ahead log", "flip", running=True) as (node, _):
        verified = await operate(node, "verify")
        assert verified["damaged"] and verified["repaired"] and not verified["unrepaired"]


@pytest.mark.parametrize("how", HARMS)
async def test_a_write_ahead_log_that_is_damaged_just_before_a_stop_is_written_again(alone, how):
    async with alone("write-ahead log", how, running=True) as (node, _):
        again = await restart(node)
        try:
            await check(again)
        finally:
            await again.stop()


@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize(
    ("kind", "running"),
    [(kind, True) for kind in KINDS if kind != "segment"]
    + [(kind, False) for kind in ("marker", "mark", "path table", "path image")],
)
async def test_alone_what_is_known_elsewhere_is_written_again(alone, kind, running, how, caplog):
    async with alone(kind, how, running) as (node, path):
        await check(node)
        assert not (await operate(node, "verify"))["unrepaired"]
        again = await restart(node)
        try:
            await check(again)
        finally:
            await again.stop()
    assert kind == "mark" or (kind, how) == ("path image", "delete") or is_logged(caplog, kind, path)


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
async def test_among_three_every_kind_of_damage_is_repaired(tmp_path, running, caplog):
    caplog.set_level("INFO", "atlas")
    async with network(tmp_path, 3, shard_bits=3) as nodes:
        await fill(nodes[0])
        await until(lambda: all((node.settings.data / "contacts.json").exists() for node in nodes))
        cases = [(kind, how) for kind in KINDS if not kind.startswith("path") for how in HARMS]
        for number, (kind, how) in enumerate(cases):
            at, folder = number % 3, nodes[number % 3].settings.data
            caplog.clear()
            if not running:
                await nodes[at].stop()
            elif kind == "write-ahead log":
                # Otherwise a checkpoint that is due could replace the file before anything has read it.
                await operate(nodes[at], "compact")
            path = harm(folder, kind, how)
            if not running:
                nodes[at] = await restart(nodes[at])
            await check(nodes[at])
            assert not (await operate(nodes[at - 1], "verify"))["unrepaired"], (kind, how)
            assert is_logged(caplog, kind, path) or (running and kind == "mark"), (kind, how)
            await settle(nodes)
        await operate(nodes[0], "compact")
        caplog.clear()
        assert not (await operate(nodes[0], "verify"))["damaged"] and "checksum" not in caplog.text
        # Each answers from its own copy, which has been read from the disk again.
        for at in range(3):
            nodes[at] = await restart(nodes[at])
            await settle(nodes)
            await check(nodes[at])


@pytest.mark.parametrize("finder", ["scrub", "read"])
async def test_damage_is_repaired_without_being_asked(tmp_path, finder, monkeypatch, caplog):
    monkeypatch.setattr(upkeep, "_SCRUB_SECONDS", 0.05 if finder == "scrub" else 3600)
    async with network(tmp_path, 3, shard_bits=3) as nodes:
        await fill(nodes[0])
        await settle(nodes)
        copied = (await nodes[0].shards.status())["repair"]["entries_copied"]
        path = harm(nodes[1].settings.data, "segment", "cut")
        if finder == "read":
            await check(nodes[1])
        await until(lambda: str(path) in caplog.text)
        await settle(nodes)
        assert (await nodes[0].shards.status())["repair"]["entries_copied"] > copied
        assert not (await operate(nodes[0], "verify"))["damaged"]


async def test_a_network_is_not_settled_while_a_repair_is_copying(tmp_path, monkeypatch):
    add, copying, go_on = Copier.add, asyncio.Event(), asyncio.Event()

    async def add_slowly(self, batch):
        copying.set()
        await go_on.wait()
        await add(self, batch)

    async with network(tmp_path, 3, shard_bits=3) as nodes:
        await fill(nodes[0])
        await settle(nodes)
        monkeypatch.setattr(Copier, "add", add_slowly)
        harm(nodes[1].settings.data, "segment", "cut")
        await copying.wait()
        assert (await nodes[0].shards.status())["repair"]["catching_up"]
        go_on.set()
        await settle(nodes)


async def test_a_holder_that_lost_its_whole_commit_log_knows_it(tmp_path, caplog):
    async with network(tmp_path, 3, shard_bits=3) as nodes:
        await fill(nodes[1])
        nodes[1] = await restart(nodes[1], lambda: shutil.rmtree(nodes[1].settings.data / "log"))
        assert "copy of the commit log is damaged" in caplog.text
        await settle(nodes)
        await check(nodes[1])


async def test_of_two_nodes_one_with_a_damaged_store_needs_the_recovery_that_it_names(tmp_path, caplog):
    async with network(tmp_path, 2, shard_bits=3) as nodes:
        await fill(nodes[0])
        folder = nodes[1].settings.data
        await until((folder / "contacts.json").exists)
        nodes[1] = await restart(nodes[1], lambda: harm(folder, "write-ahead log", "flip"))
        assert "run `atlas recover`" in caplog.text
        await operate(nodes[1], "recover")
        await settle(nodes)
        await check(nodes[1])
