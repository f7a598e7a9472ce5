import asyncio
import logging
import ssl

import aiohttp
import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from atlas.errors import CannotStart, Unreachable
from atlas.overlay import joining
from atlas.overlay.address import Address
from atlas.overlay.credentials import Credentials
from atlas.overlay.handshake import WIRE_VERSION
from atlas.overlay.keyfile import write_key
from tests.support.nodes import settle

OURS, NEWER = str(WIRE_VERSION), str(WIRE_VERSION + 1)


@pytest.fixture
def key(tmp_path):
    def key(name):
        if not (tmp_path / name).exists():
            write_key(tmp_path / name)
        return {"key_file": tmp_path / name}

    return key


def certified(folder, authority, host="127.0.0.1"):
    folder.mkdir()
    issued = authority.issue_cert(host)
    files = {
        "tls_cert": issued.cert_chain_pems[0],
        "tls_key": issued.private_key_pem,
        "tls_ca": authority.cert_pem,
    }
    for name, pem in files.items():
        pem.write_to_path(folder / name)
    return {name: folder / name for name in files}


async def test_only_holders_of_the_key_join(start, key):
    keyed, keyless = await start("a", **key("right")), await start("keyless")
    for seed, settings in ((keyed, key("wrong")), (keyed, {}), (keyless, key("right"))):
        with pytest.raises(CannotStart, match="does not share this node's network key"):
            await start("b", seed, **settings)
    assert keyed.overlay.acquaintances() == keyless.overlay.acquaintances() == []
    await settle([keyed, await start("b", keyed, **key("right"))])


async def test_a_node_that_has_not_joined_can_call_nothing_else(start):
    node = await start("a")
    address = Address.parse(node.url)
    async with joining.first_seed([address], address, Credentials(), patience=30) as seed:
        assert node.overlay.guest_handlers.keys() == {"DescribeNetwork", "AssignId"}
        for method in node.overlay.member_handlers.keys() - node.overlay.guest_handlers.keys():
            with pytest.raises(Unreachable, match="does not answer"):
                await seed._caller.call(method, None)


async def test_tls_covers_clients_and_peers(start, key, tmp_path, impatient):
    authority = trustme.CA()
    trusted = certified(tmp_path / "trusted", authority) | key("key")
    founder = await start("a", **trusted)
    joiner = await start("b", founder, **trusted)
    await settle([founder, joiner])

    context = ssl.create_default_context(cafile=trusted["tls_ca"])
    async with aiohttp.ClientSession() as session:
        assert joiner.url.startswith("https://")
        async with session.get(joiner.url + "/ready", ssl=context) as response:
            assert response.status == 200
        with pytest.raises(aiohttp.ClientError):
            await session.get(joiner.url.replace("https", "http") + "/ready")

    with pytest.raises(CannotStart, match="needs --tls-cert too"):
        await start("c", founder, **key("key"))
    with pytest.raises(CannotStart, match="certificate that is not trusted"):
        await start("c", founder, **certified(tmp_path / "foreign", trustme.CA()), **key("key"))
    with pytest.raises(CannotStart, match="does not speak TLS"):
        await start("c", await start("plain", **key("key")), **trusted)
    misnamed = certified(tmp_path / "misnamed", authority, "other.example")
    with pytest.raises(CannotStart, match="certificate that is not trusted"):
        await start("c", founder, **misnamed, **key("key"))


async def test_nodes_that_share_one_certificate_need_no_authority(start, tmp_path):
    shared = certified(tmp_path / "tls", trustme.CA()) | {"tls_ca": None}
    founder = await start("a", **shared)
    await settle([founder, await start("b", founder, **shared)])


async def test_wrong_tls_files_are_named(start, tmp_path):
    one, other = (certified(tmp_path / name, trustme.CA()) for name in ("one", "other"))
    for mistake, message in (
        ({"tls_key": other["tls_key"]}, "not a PEM certificate and its private key"),
        ({"tls_ca": one["tls_key"]}, "holds no PEM certificate"),
        ({"tls_cert": tmp_path / "missing"}, "missing cannot be read"),
    ):
        with pytest.raises(CannotStart, match=message):
            await start("a", **one | mistake)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://site.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "rebound.example:7400"}, 403),
        ({"Atlas-Wire": NEWER}, 426),
        ({"Atlas-Wire": "1"}, 426),
    ],
)
async def test_pages_and_newer_nodes_cannot_open_the_peer_channel(start, headers, status):
    node = await start("a", cors=("*",))
    async with aiohttp.ClientSession() as session:
        await (await session.ws_connect(node.url + "/peer", headers={"Atlas-Wire": OURS})).close()
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await session.ws_connect(node.url + "/peer", headers={"Atlas-Wire": OURS, **headers})
    assert refusal.value.status == status


async def test_a_seed_with_a_newer_wire_version_is_refused_by_name(start):
    async def newer(request):
        return web.Response(status=426, headers={"Atlas-Wire": NEWER})

    app = web.Application()
    app.router.add_get("/peer", newer)
    async with Server(app) as seed:
        with pytest.raises(
            CannotStart, match=f"version {NEWER} and this node speaks {OURS}: upgrade Atlas on this node"
        ):
            await start("a", (f"127.0.0.1:{seed.port}",))


async def test_what_is_not_http_leaves_no_error_in_the_log(start, caplog):
    node = await start("a")
    reader, writer = await asyncio.open_connection(*Address.parse(node.url))
    writer.write(b"\x16\x03\x01 not HTTP\r\n\r\n")
    assert b" 400 " in await reader.read()
    writer.close()
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []
