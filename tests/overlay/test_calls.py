import asyncio
import time
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest

from atlas.errors import AtlasError, BadQuery, Unreachable
from atlas.overlay import handshake
from atlas.overlay.address import Address
from atlas.overlay.calls import RpcClient
from atlas.overlay.credentials import Credentials
from atlas.overlay.dialler import Dialler
from atlas.overlay.link import FrameKind
from atlas.overlay.peers import Contact, Traffic
from tests.support.relay import relay_to
from tests.support.waiting import until

KEY = "k" * 32


@pytest.fixture(params=[None, KEY], ids=["no key", "key"])
async def pair(request, overlays):
    one = await overlays.start(key=request.param)
    return one, await overlays.start(one, key=request.param)


@asynccontextmanager
async def through_relay(overlays, key=None):
    """A server, the relay in front of it, and a way to call it through the relay."""
    server = await overlays.start(key=key)
    mine = handshake.Greeting(Contact(b"c" * 20, "127.0.0.1", server.me.port), b"test")
    dialler = Dialler(mine, Credentials(key), Traffic(), lambda _: None, lambda _: None)
    async with relay_to(server.me.port) as relay:

        async def call(method, body=None):
            caller = await dialler.caller(Contact(server.me.id, "127.0.0.1", relay.port))
            return await caller.call(method, body)

        try:
            yield server, relay, call
        finally:
            await dialler.close()


class Stuck:
    """A handler that runs until it is cancelled."""

    started = cancelled = False

    async def __call__(self, sender, body):
        self.started = True
        try:
            await asyncio.Event().wait()
        finally:
            self.cancelled = True


async def test_a_handler_sees_the_sender_and_traffic_is_counted(pair):
    one, other = pair

    async def who(sender, body):
        return sender.id, sender.port, body

    other.handle("who", who)
    traffic = Traffic()
    assert await one.call(other.me, "who", "x" * 1000, traffic=traffic) == [
        one.me.id,
        one.me.port,
        "x" * 1000,
    ]
    assert traffic.messages == 2
    assert 2000 < traffic.bytes < 2200


async def test_a_call_to_oneself_is_not_encoded_or_counted(overlays):
    one, body, traffic = await overlays.start(), object(), Traffic()
    assert await one.call(one.me, "echo", body, traffic=traffic) is body
    assert traffic == Traffic()


async def test_long_messages_arrive_whole_and_short_ones_pass_them(pair):
    one, other = pair
    await one.call(other.me, "echo", None)
    columns = [np.random.default_rng(seed).integers(0, 2**63, 1_500_001) for seed in range(3)]
    long = asyncio.gather(*(one.call(other.me, "echo", column) for column in columns))
    await asyncio.sleep(0)
    assert await one.call(other.me, "echo", "short") == "short"
    assert not long.done()
    np.testing.assert_array_equal(await long, columns)


async def test_errors_cross_as_their_own_class(pair, caplog):
    one, other = pair

    async def fail(sender, body):
        if body == "cancelled":
            raise asyncio.CancelledError
        raise BadQuery("no such prefix", line=2, column=5) if body == "query" else KeyError("private")

    other.handle("fail", fail)
    with pytest.raises(BadQuery, match="line 2, column 5: no such prefix"):
        await one.call(other.me, "fail", "query")
    with pytest.raises(AtlasError, match="KeyError") as raised:
        await one.call(other.me, "fail", "bug")
    assert "private" not in str(raised.value)
    assert "private" in caplog.text
    with pytest.raises(Unreachable, match="gave up"):
        await one.call(other.me, "fail", "cancelled")
    with pytest.raises(Unreachable, match="does not answer 'unknown'"):
        await one.call(other.me, "unknown", None)


@pytest.mark.parametrize("ending", ["cancelled", "timed out", "caller stops", "answerer stops"])
async def test_a_handler_ends_with_its_call(overlays, ending, no_errors_logged):
    one, other = await overlays.start(), await overlays.start()
    other.handle("stuck", stuck := Stuck())
    await one.call(other.me, "echo", None)
    call = asyncio.create_task(
        one.call(other.me, "stuck", None, timeout=0.3 if ending == "timed out" else None)
    )
    await until(lambda: stuck.started)
    if ending == "cancelled":
        call.cancel()
    elif ending != "timed out":
        await overlays.stop(one if ending == "caller stops" else other)
    with pytest.raises(asyncio.CancelledError if ending == "cancelled" else Unreachable):
        await call
    await until(lambda: stuck.cancelled)


async def test_a_half_sent_call_can_be_cancelled(pair):
    one, other = pair
    other.handle("stuck", stuck := Stuck())
    await one.call(other.me, "echo", None)
    call = asyncio.create_task(one.call(other.me, "stuck", np.zeros(5_000_000)))
    for _ in range(5):
        await asyncio.sleep(0)
    call.cancel()
    assert await one.call(other.me, "echo", 1) == 1
    assert not stuck.started


async def test_a_frozen_peer_is_noticed_even_during_an_upload_and_is_used_again_when_it_thaws(overlays):
    async with through_relay(overlays) as (_, relay, call):
        await call("echo")
        relay.flowing.clear()
        failures = await asyncio.gather(
            call("echo"), call("echo", np.zeros(5_000_000)), return_exceptions=True
        )
        assert all("has stopped answering" in failure.detail for failure in failures)
        with pytest.raises(Unreachable, match="does not answer"):
            await call("echo")
        relay.flowing.set()

        async def answers():
            with suppress(Unreachable):
                return await call("echo", True)

        await until(answers)


async def test_slow_work_a_slow_line_and_a_pause_of_ones_own_are_not_taken_for_a_freeze(overlays):
    async def slow(sender, body):
        await asyncio.sleep(0.3)
        time.sleep(2.2)
        await asyncio.sleep(2.3)
        return "done"

    async with through_relay(overlays) as (server, _, call), through_relay(overlays) as (other, line, upload):
        server.handle("slow", slow)
        other.handle("length", lambda sender, body: asyncio.sleep(0, len(body)))
        line.seconds_per_64k = 0.05
        assert await asyncio.gather(call("slow"), upload("length", bytes(3_500_000))) == ["done", 3_500_000]


async def test_a_node_is_called_at_its_new_address_and_a_stranger_at_the_old_one_is_not(overlays):
    one = await overlays.start()
    old = await overlays.start(one)
    await one.call(old.me, "echo", None)
    await overlays.stop(old)
    stranger = await overlays.start(port=old.me.port)
    stranger.handle("echo", stuck := Stuck())
    with pytest.raises(Unreachable):
        await one.call(old.me, "echo", None)
    with pytest.raises(Unreachable, match="another node has its address"):
        await one.call(old.me, "echo", None)
    assert not stuck.started

    moved = await overlays.start(one, id=old.me.id)
    await until(lambda: moved.me in one.contacts())
    assert await one.call(old.me, "echo", "found") == "found"


async def test_a_node_is_reached_by_the_name_that_it_advertises(overlays):
    named = await overlays.start(advertise="localhost")
    other = await overlays.start(named)
    assert [contact.host for contact in other.contacts()] == ["localhost"]
    assert await other.call(named.me, "echo", 1) == 1


async def test_malformed_frames_are_dropped_quietly(overlays, no_errors_logged):
    server = await overlays.start()
    mine = handshake.Greeting(Contact(b"c" * 20, "127.0.0.1", server.me.port), b"test")
    async with handshake.new_session() as session:
        link, _ = await handshake.dial(session, Address("127.0.0.1", server.me.port), Credentials(), mine)
        caller = RpcClient(link, server.me, Traffic())
        running = asyncio.create_task(caller.run())
        for number, kind in enumerate([*FrameKind, 0, 200], 1000):
            await link.send(kind, number, [b"\xc1 not msgpack"])
        assert await caller.call("echo", 1) == 1
        await link._socket.send_bytes(b"short")
        await running


async def test_with_a_key_nothing_altered_or_recorded_is_acted_on(overlays, no_errors_logged):
    served = []
    async with through_relay(overlays, KEY) as (server, relay, call):
        server.handle("note", lambda sender, body: asyncio.sleep(0, served.append(body)))
        await call("note", "first")
        recording = bytes(relay.sent)
        assert KEY.encode() not in recording

        await call("note", "once")
        again = bytes(relay.sent[len(recording) :])
        relay.alter = lambda data: again
        with pytest.raises(Unreachable):
            await call("echo")
        relay.alter = lambda data: data
        await call("echo")
        relay.alter = lambda data: data[:-30] + bytes([data[-30] ^ 1]) + data[-29:]
        with pytest.raises(Unreachable):
            await call("note", "x" * 50)

        upgrade, _, frames = recording.partition(b"\r\n\r\n")
        reader, writer = await asyncio.open_connection("127.0.0.1", server.me.port)
        writer.write(upgrade + b"\r\n\r\n")
        assert b" 101 " in await reader.readuntil(b"\r\n\r\n")
        writer.write(frames)
        await reader.read()
        writer.close()
    assert served == ["first", "once"]
