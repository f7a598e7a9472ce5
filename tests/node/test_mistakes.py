"""An operator's mistakes, and slow or silent surroundings."""

import asyncio
import shutil
import socket
import time

import aiohttp
import pytest

import atlas
import atlas.aio
from atlas.errors import CannotStart
from atlas.overlay import names, overlay, tasks
from atlas.overlay.address import Address
from atlas.server.api import listener
from tests.support.nodes import settle
from tests.support.processes import free_port
from tests.support.waiting import until


async def status_of(url):
    async with aiohttp.ClientSession() as session, session.get(url) as response:
        return response.status


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(overlay, "_RECALL_SECONDS", 0.05)


@pytest.mark.parametrize("replaced", [False, True])
async def test_a_wiped_founder_that_its_old_peers_call_serves_nobody(
    start, tmp_path, eager, impatient, replaced
):
    founder = await start("a", bind=(address := f"127.0.0.1:{free_port()}"), shard_bits=2)
    await settle([founder, *(others := [await start(name, founder) for name in "bc"])])
    await founder.stop()
    if replaced:
        await until(lambda: all(len(node.overlay.contacts()) == 1 for node in others))
        for node in others:
            await node.shards.stop()  # no heartbeat goes to the founder any more
    shutil.rmtree(tmp_path / "a")
    wiped = await start("a", bind=address)
    await until(lambda: not wiped.ready)
    assert [await status_of(wiped.url + path) for path in ("/health", "/ready")] == [200, 503]
    async with atlas.aio.connect(wiped.url) as store:
        for request in (store.query("ASK {}"), store.publish("<a:s> <a:p> 1 ."), store.update("CLEAR ALL")):
            with pytest.raises(atlas.Unavailable, match="empty the folder and start it with --join"):
                await request
        assert not (await store.status())["ready"]
        await store.dump(tmp_path / "saved.atlas")
    with pytest.raises(CannotStart, match="is not ready"):
        await start("d", wiped)
    assert not any(node.overlay.refusal for node in others)


async def test_the_address_of_a_node_that_has_left_is_not_called(start):
    founder = await start("a", shard_bits=2)
    await settle([founder, leaver := await start("b", founder)])
    await leaver.leave()
    await leaver.stop()
    await until(lambda: founder.overlay.acquaintances() == [])


async def test_a_member_warns_of_a_seed_in_another_network(start, tmp_path, caplog):
    founder, stranger = await start("a", shard_bits=2), await start("stranger", shard_bits=2)
    member = await start("b", founder)
    await member.stop()
    member = await start("b", (founder.overlay.me.address, stranger.overlay.me.address))
    await until(lambda: f"the seed {stranger.overlay.me.address} is in another network" in caplog.text)
    assert caplog.text.count("another network") == 1
    await settle([founder, member])
    assert stranger.ready


@pytest.fixture
def name_server(monkeypatch):
    """Stands in for DNS. It knows the names in its `hosts`, and takes `seconds` over each."""
    real = socket.getaddrinfo

    def getaddrinfo(host, *rest, **options):
        if str(host).endswith(".test"):
            time.sleep(getaddrinfo.seconds)
            if isinstance(host := getaddrinfo.hosts[host], OSError):
                raise host
        return real(host, *rest, **options)

    getaddrinfo.hosts, getaddrinfo.seconds = {}, 0
    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return getaddrinfo


async def test_a_name_server_may_be_slower_than_a_peer_may_be_silent(start, name_server, monkeypatch):
    monkeypatch.setattr(tasks, "SILENT_TICKS", 2)
    name_server.hosts, name_server.seconds = {"a.test": "127.0.0.1", "b.test": "127.0.0.1"}, 0.7
    founder = await start("a", advertise="a.test", shard_bits=2)
    await settle([founder, await start("b", founder, advertise="b.test")])


async def test_a_name_follows_its_host_and_outlasts_its_server(name_server, monkeypatch):
    monkeypatch.setattr(names, "_FRESH_SECONDS", 0)
    monkeypatch.setattr(names, "_BRIEF_WAIT_SECONDS", 30)
    for answer, expected in (
        ("127.0.0.1", ["127.0.0.1"]),
        ("127.0.0.2", ["127.0.0.2"]),
        (socket.gaierror(socket.EAI_AGAIN, "down"), ["127.0.0.2"]),
        (socket.gaierror(socket.EAI_NONAME, "gone"), []),
    ):
        name_server.hosts["moving.test"] = answer
        assert [host for _, (host, _) in await names.look_up(Address("moving.test", 1))] == expected


@pytest.mark.parametrize("sent", [b"", b"GET /hea", b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"])
async def test_a_silent_connection_is_closed(start, monkeypatch, sent):
    monkeypatch.setattr(listener, "_IDLE_SECONDS", 0.1)
    reader, writer = await asyncio.open_connection(*Address.parse((await start("a", shard_bits=2)).url))
    writer.write(sent)
    async with asyncio.timeout(30):
        await reader.read()
    assert reader.at_eof()
    writer.close()


async def test_the_probe_for_rollouts_waits_for_settled_once(start):
    founder = await start("a", shard_bits=2)
    await settle([founder, second := await start("b", founder), third := await start("c", founder)])
    assert await status_of(founder.url + "/ready?settled=true") == 200
    await third.stop()
    assert await status_of(second.url + "/ready?settled=true") == 503
    await until(lambda: founder.ready)
    assert await status_of(founder.url + "/ready?settled=true") == 200
    await settle([founder, second, await start("c")])
    assert await status_of(second.url + "/ready?settled=true") == 200
