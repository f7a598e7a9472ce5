import asyncio
import random
import socket
from collections import Counter

import msgpack
import pytest

from atlas.overlay import datagrams, membership
from atlas.overlay.identifiers import Registrar
from atlas.overlay.peers import Contact
from atlas.overlay.routing import distance
from tests.support.waiting import until


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(datagrams, "_ATTEMPT_SECONDS", 0.03)
    monkeypatch.setattr(membership, "_ROUND_SECONDS", 0.02)


def truly_nearest(members, key, count):
    return sorted((member.router.me for member in members), key=lambda me: distance(me.id, key))[:count]


async def test_look_ups_agree_with_sorting_every_node(wire):
    chance = random.Random(1)
    members = [await wire.join(chance.randbytes(20)) for _ in range(120)]
    assert max(len(member.router.contacts()) for member in members) < 100
    for number in range(150):
        asker, count = chance.choice(members), chance.choice([1, 3, 20])
        key = [chance.randbytes(20), asker.router.me.id, chance.choice(members).router.me.id][number % 3]
        found = await asker.look_up(key, count)
        assert found.nearest == truly_nearest(members, key, count)
        assert found.hops <= 3


async def test_chosen_ids_share_the_shards_evenly(wire):
    members = []
    for size in range(1, 65):
        members.append(await wire.join())
        keys = [bytes([shard]) + bytes(19) for shard in range(256)]
        load = Counter(holder for key in keys for holder in truly_nearest(members, key, 1))
        assert max(load.values()) == 256 >> (size.bit_length() - 1)


async def test_ids_promised_to_nodes_that_have_yet_to_arrive_are_counted(wire):
    founder = await wire.join()

    async def nearest(key, count):
        return [founder.router.me]

    registrar = Registrar(nearest)
    ids = await asyncio.gather(*(registrar.new_id() for _ in range(7)))
    assert sorted(identifier[0] >> 5 for identifier in ids) == list(range(1, 8))


async def test_one_lost_packet_evicts_nobody(wire, impatient):
    one, other = await wire.join(), await wire.join()
    losses = iter([True, True])
    wire.drop = lambda source, target: source == 2 and next(losses, False)
    assert await other.datagrams.ask(one.router.me) == []
    assert other.router.contacts() == [one.router.me]


async def test_a_dead_node_is_waited_for_once(wire, impatient):
    *living, dead = [await wire.join() for _ in range(6)]
    wire.drop = lambda source, target: dead.router.me.port in (source, target)
    key = dead.router.me.id
    first, second = await living[0].look_up(key, 20), await living[0].look_up(key, 20)
    assert first.nearest == second.nearest == truly_nearest(living, key, 20)
    assert (first.requests, second.requests) == (5, 4)


async def test_the_sides_of_a_partition_find_each_other_again(wire, impatient):
    members = [await wire.join() for _ in range(6)]
    for member in members:
        member.datagrams.tasks.spawn(member.maintain([]))
    wire.drop = lambda source, target: source % 2 != target % 2
    await until(lambda: all(len(member.router.contacts()) == 2 for member in members))
    wire.drop = lambda source, target: False
    await until(lambda: all(len(member.router.contacts()) == 5 for member in members))


async def test_a_cancelled_look_up_leaves_nothing_behind(wire, impatient, no_errors_logged):
    asker, *_ = [await wire.join() for _ in range(4)]
    wire.drop = lambda source, target: target == 2
    for turns in range(12):
        looking = asyncio.create_task(asker.look_up(bytes(20), 3))
        for _ in range(turns):
            await asyncio.sleep(0)
        looking.cancel()
    await until(lambda: not asker.datagrams._outstanding)


async def test_a_new_id_at_an_old_address_replaces_the_old_one(overlays):
    one = await overlays.start()
    old = await overlays.start(one)
    await until(lambda: one.contacts() == [old.me])
    await overlays.stop(old)
    wiped = await overlays.start(one, port=old.me.port)
    await until(lambda: one.acquaintances() == [wiped.me])


async def test_a_replayed_request_does_not_bring_back_an_old_address(wire, impatient):
    one, other = await wire.join(), await wire.join()
    await until(one.router.contacts)
    recorded = []
    receive, one.datagrams.datagram_received = one.datagrams.datagram_received, lambda *d: recorded.append(d)
    await other.datagrams.ask(one.router.me)
    one.datagrams.datagram_received = receive

    wire.drop = lambda source, target: 2 in (source, target)
    moved = await wire.join(other.router.me.id)
    await until(lambda: one.router.contacts() == [moved.router.me])
    receive(*recorded[0])
    await until(lambda: not one.datagrams._checking)
    assert one.router.contacts() == [moved.router.me]


@pytest.mark.parametrize("difference", [{"key": "another" * 6}, {"network": b"another"}])
async def test_datagrams_from_outside_the_network_get_no_answer(overlays, impatient, difference):
    member = await overlays.start(key="k" * 32)
    outsider = await overlays.start(member, **{"key": "k" * 32, **difference})
    assert member.acquaintances() == outsider.contacts() == []


async def test_malformed_datagrams_and_the_value_store_get_no_answer(overlays, caplog):
    node = await overlays.start()
    protocol, chance = node.membership.datagrams, random.Random(2)
    me = [b"i" * 20, "127.0.0.1", node.me.port]
    bodies = [None, 7, [], ["ping"], ["ping", [None]], ["ping", [[b"short", "h", 1]]], ["stun", []]]
    bodies += [
        ["find_node", [me, b"short"]],
        ["store", [me, b"k" * 20, "v"]],
        ["find_value", [me, b"k" * 20]],
    ]
    framed = [kind + bytes(20) + msgpack.packb(body) for body in bodies for kind in (b"\0", b"\1", b"\2")]
    noise = [chance.randbytes(chance.randrange(1, 200)) for _ in range(50)]
    ping = b"\0" + b"p" * 20 + msgpack.packb(["ping", [me]])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.connect(("127.0.0.1", node.me.port))
        for datagram in [*noise, ping]:
            sender.send(datagram)
        for datagram in [*framed, *(b"\0" + bytes(20) + junk for junk in noise), ping]:
            sender.send(datagram + datagrams._tag(protocol._key, datagram))
        assert (await asyncio.get_running_loop().sock_recv(sender, 9000)).startswith(b"\1" + b"p" * 20)
        with pytest.raises(BlockingIOError):
            sender.recv(9000)
    assert Contact(*me) not in node.contacts()
    assert caplog.text == ""
