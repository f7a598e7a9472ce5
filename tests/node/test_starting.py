import asyncio
import json
import shutil
import socket

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from atlas.errors import CannotStart
from atlas.overlay import joining
from atlas.overlay.datagrams import Datagrams
from tests.support.nodes import settle
from tests.support.processes import free_port
from tests.support.waiting import until


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM], ids=["tcp", "udp"])
async def test_a_port_in_use_is_named_and_the_folder_stays_usable(start, kind):
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", port := free_port()))
        with pytest.raises(CannotStart, match=f"127.0.0.1:{port} is already in use"):
            await start("a", bind=f"127.0.0.1:{port}")
    await start("a", bind=f"127.0.0.1:{port}")


async def test_a_folder_serves_one_node_at_a_time(start):
    first = await start("a")
    with pytest.raises(CannotStart, match="locked by another Atlas node"):
        await start("a", embedded=True)
    await first.stop()
    assert (await start("a")).overlay.me.id == first.overlay.me.id


async def test_a_silent_seed_is_named_and_no_network_is_founded(start, impatient, tmp_path):
    with pytest.raises(CannotStart, match=f"the seed 127.0.0.1:{(port := free_port())} does not answer"):
        await start("a", (f"127.0.0.1:{port}",))
    assert not (tmp_path / "a" / "node.json").exists()


async def test_a_seed_that_is_another_program_is_named(start):
    async with Server(web.Application()) as other:
        with pytest.raises(CannotStart, match="is not an Atlas node"):
            await start("a", (f"127.0.0.1:{other.port}",))


async def test_a_joiner_passes_over_dead_seeds_and_waits_for_one_that_is_starting(start):
    dead, late = (f"127.0.0.1:{free_port()}" for _ in range(2))
    joiner = asyncio.create_task(start("b", (dead, late)))
    await asyncio.sleep(0.2)
    founder = await start("a", bind=late)
    assert (await joiner).network == founder.network


async def test_a_joiner_learns_the_settings_and_refuses_to_differ(start):
    founder = await start("a", replicas=2, keys=7, shard_bits=4, numeric_domain=(0.0, 99.5))
    with pytest.raises(CannotStart, match="--replicas is 3 here but 2 in the network"):
        await start("b", founder, replicas=3)
    with pytest.raises(CannotStart, match=r"--numeric-domain is 0:1 here but 0:99\.5 in the network"):
        await start("b", founder, numeric_domain=(0.0, 1.0))
    assert founder.overlay.contacts() == []
    joiner = await start("b", founder, keys=7)
    assert joiner.network == founder.network
    await joiner.stop()
    with pytest.raises(CannotStart, match="--keys is 3 here but 7"):
        await start("b", keys=3)


async def test_a_joiner_that_cannot_be_called_back_is_told_and_can_be_corrected(start, impatient):
    founder = await start("a")
    with pytest.raises(CannotStart, match=r"cannot reach this one by TCP .*: check --advertise"):
        await start("b", founder, advertise=f"127.0.0.1:{free_port()}")
    with pytest.raises(CannotStart, match="has yet to join"):
        await start("b")
    await settle([founder, await start("b", founder)])


async def test_a_used_folder_rejoins_by_itself_even_at_a_new_port(start):
    founder = await start("a")
    joiner = await start("b", founder)
    await settle([founder, joiner])
    await joiner.stop()
    again = await start("b")
    assert again.overlay.me.id == joiner.overlay.me.id
    await until(lambda: founder.overlay.contacts() == [again.overlay.me])
    await settle([founder, again])


async def test_nodes_that_join_at_once_through_different_seeds_split_the_keys_evenly(start):
    seeds = [founder := await start("a", shard_bits=4), await start("b", founder)]
    joiners = await asyncio.gather(*(start(f"joiner-{n}", seeds[n % 2]) for n in range(6)))
    assert sorted(node.overlay.me.id[0] >> 5 for node in [*seeds, *joiners]) == list(range(8))


async def test_two_networks_do_not_merge(start):
    one, other = await start("a"), await start("b")
    await other.stop()
    with pytest.raises(CannotStart, match="networks cannot merge"):
        await start("b", one)


async def test_a_copy_of_a_running_node_s_folder_is_refused(start, tmp_path):
    original = await start("a")
    shutil.copytree(tmp_path / "a", tmp_path / "copy")
    with pytest.raises(CannotStart, match=f"a copy of the one in use at {original.overlay.me.address}"):
        await start("copy")
    await original.stop()
    assert (await start("copy")).overlay.me.id == original.overlay.me.id


async def test_a_joiner_whose_udp_port_is_closed_is_told_and_takes_no_shards(start, monkeypatch):
    monkeypatch.setattr(joining, "SEED_RETRY_SECONDS", 0)
    founder = await start("a", replicas=1)
    monkeypatch.setattr(Datagrams, "datagram_received", lambda *_: None)
    with pytest.raises(CannotStart, match="cannot reach this one by UDP"):
        await start("b", founder)
    assert (await founder.shards.status())["shards"] == 256


async def test_nodes_can_use_ipv6(start):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    founder = await start("a", bind="[::1]:0")
    await settle([founder, joiner := await start("b", founder, bind="[::1]:0")])
    assert founder.overlay.contacts() == [joiner.overlay.me]


async def test_a_node_that_has_left_stays_out(start):
    founder = await start("a")
    joiner = await start("b", founder)
    await settle([founder, joiner])
    await founder.leave()
    assert founder.finished.is_set()
    await founder.stop()
    assert (await joiner.shards.status())["shards"] == 256
    await until(lambda: joiner.ready)
    with pytest.raises(CannotStart, match="has left its network"):
        await start("a")


def make_newer(folder):
    saved = json.loads((folder / "node.json").read_text())
    (folder / "node.json").write_text(json.dumps({"format": saved["format"] + 1}))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (make_newer, "has format 3, and this Atlas reads only up to 2: upgrade"),
        (lambda folder: (folder / "node.json").write_text("{"), "node.json cannot be read"),
        (lambda folder: (folder / "node.json").unlink(), "a store but no node.json"),
        (lambda folder: shutil.rmtree(folder / "data"), "its store is missing"),
        (lambda folder: shutil.rmtree(folder) or folder.touch(), "a file is in the way"),
    ],
    ids=["newer", "garbled", "no identity", "no store", "a file"],
)
async def test_a_folder_that_cannot_be_trusted_is_refused(start, tmp_path, damage, message):
    await (await start("a")).stop()
    damage(tmp_path / "a")
    with pytest.raises(CannotStart, match=message):
        await start("a")


async def test_damaged_contacts_and_leftover_uploads_do_not_stop_a_node(start, tmp_path):
    first = await start("a")
    await first.stop()
    (tmp_path / "a" / "contacts.json").write_text('[["zz"]')
    (first.scratch / "upload").write_text("half")
    assert list((await start("a")).scratch.iterdir()) == []
