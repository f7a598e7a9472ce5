import asyncio
import os
import signal
import stat
import subprocess
import threading

import aiohttp
import pytest
from aiohttp import web

from atlas.errors import CannotStart
from atlas.server import api
from atlas.server.api import listener
from tests.support.nodes import settle
from tests.support.processes import ATLAS, NodeProcess, environment
from tests.support.waiting import until


@pytest.fixture
def route(monkeypatch):
    """Gives the next node a route /test."""

    def route(handler):
        monkeypatch.setattr(api, "install", lambda app, node: app.router.add_get("/test", handler))

    return route


async def get(url, **session):
    async with aiohttp.ClientSession(**session) as client, client.get(url) as response:
        return response.status


async def test_a_handler_is_cancelled_when_its_client_goes_away(start, route):
    events = []

    async def endless(request):
        events.append("started")
        try:
            await asyncio.Event().wait()
        finally:
            events.append("cancelled")

    route(endless)
    node = await start("a")
    asking = asyncio.create_task(get(node.url + "/test"))
    await until(lambda: events)
    asking.cancel()
    await until(lambda: "cancelled" in events)


async def test_running_requests_finish_and_new_ones_are_sent_elsewhere(start, route):
    entered, release = asyncio.Event(), asyncio.Event()

    async def slow(request):
        entered.set()
        await release.wait()
        return web.Response()

    route(slow)
    node = await start("a")
    asking = asyncio.create_task(get(node.url + "/test"))
    await entered.wait()
    stopping = asyncio.create_task(node.stop())

    async def refused():
        return await get(node.url + "/other") == 503

    await until(refused)
    release.set()
    assert await asking == 200
    await stopping


async def test_the_store_outlives_the_threads_that_read_it(start, route, monkeypatch):
    monkeypatch.setattr(listener, "_GRACE_SECONDS", 0)
    entered, release, read = threading.Event(), threading.Event(), []

    def work():
        entered.set()
        release.wait(60)
        with node.store.snapshot() as snapshot:
            read.append(int(snapshot.stored().sum()))

    async def heavy(request):
        await asyncio.to_thread(work)

    route(heavy)
    node = await start("a")
    # Not aiohttp, which would send the request again when its connection is cut.
    reader, writer = await asyncio.open_connection(node.overlay.me.host, node.overlay.me.port)
    writer.write(b"GET /test HTTP/1.1\r\nHost: localhost\r\n\r\n")
    await until(entered.is_set)
    stopping = asyncio.create_task(node.stop())
    assert await reader.read() == b""
    writer.close()
    assert not (await asyncio.wait([stopping], timeout=0.3))[0]
    release.set()
    await stopping
    assert len(read) == 1


async def test_a_stopped_node_leaves_no_task_or_file_open(start):
    founder = await start("a")
    await (await start("warm-up", embedded=True)).stop()
    await founder.stop()
    before = asyncio.all_tasks(), len(os.listdir("/dev/fd"))
    founder = await start("a")
    await settle(nodes := [founder, await start("b", founder)])
    for node in nodes:
        await node.stop()
    await until(lambda: asyncio.all_tasks() == before[0] and len(os.listdir("/dev/fd")) <= before[1], 10)


async def test_an_embedded_node_has_only_a_private_socket_and_its_folder_can_later_be_served(start):
    node = await start("a", embedded=True)
    assert node.overlay.me.port == 0
    assert stat.S_IMODE(node.socket_path.parent.stat().st_mode) == 0o700
    assert await get(node.url + "/ready", connector=aiohttp.UnixConnector(str(node.socket_path))) == 200
    await node.stop()
    assert not node.socket_path.parent.exists()
    served = await start("a")
    await settle([served, await start("b", served)])


async def test_a_member_of_a_network_cannot_be_embedded(start):
    founder = await start("a")
    await settle([founder, joiner := await start("b", founder)])
    await joiner.stop()
    with pytest.raises(CannotStart, match="network of several nodes"):
        await start("b", embedded=True)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_process_stops_cleanly_and_a_second_one_gets_one_sentence(tmp_path, number):
    node = NodeProcess(tmp_path / "a")
    try:
        node.start()
        clash = {signal.SIGTERM: (node.folder, "locked"), signal.SIGINT: (tmp_path / "b", "in use")}[number]
        command = [*ATLAS, "node", "--data", clash[0], "--bind", node.address]
        second = subprocess.run(command, capture_output=True, text=True, env=environment(), timeout=60)
        assert second.returncode != 0
        assert clash[1] in second.stderr
        assert len(second.stderr.splitlines()) == 1
        node.process.send_signal(number)
        assert node.process.wait(60) == 0
    finally:
        node.kill()
    assert node.log().splitlines()[-1].endswith("stopped")
    assert "Traceback" not in node.log()
