"""Opening a link.

Each side gives a fresh random number in the HTTP upgrade. The keys that sign the link's frames come
from both numbers and the network key, so the key never travels and a recorded link cannot be played
again. The dialler signs first: a stranger gets nothing to test guesses against.
"""

from __future__ import annotations

import asyncio
import secrets
import ssl
from dataclasses import dataclass

import aiohttp
import msgpack
from aiohttp import WSMsgType, hdrs, web

from atlas.errors import BadInput, Unreachable
from atlas.overlay.address import Address
from atlas.overlay.codec import Malformed
from atlas.overlay.credentials import Credentials, Seal
from atlas.overlay.link import MAX_FRAME_BYTES, Link, Socket
from atlas.overlay.names import NameResolver, look_up
from atlas.overlay.peers import Contact
from atlas.overlay.routing import as_contact
from atlas.overlay.tasks import unless_silent

PATH = "/peer"
WIRE_VERSION = 3

_VERSION_HEADER, _NONCE_HEADER = "Atlas-Wire", "Atlas-Nonce"
_WRONG_KEY = 4401
_GREETING_SECONDS = 10


class Silent(Unreachable):
    """Nothing came back, not even a refusal."""


class Incompatible(Unreachable):
    """Something answered, but trying again cannot help until it or this node is set up differently."""


@dataclass(frozen=True, slots=True)
class Greeting:
    contact: Contact
    network: bytes  # empty from a node that has yet to join one


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, use_dns_cache=False, resolver=NameResolver()),
        timeout=aiohttp.ClientTimeout(),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


async def dial(
    session: aiohttp.ClientSession, address: Address, credentials: Credentials, mine: Greeting
) -> tuple[Link, Greeting]:
    """Open a link to an address. The message of its `Unreachable` reads on from that address."""
    await look_up(address)  # before the clock starts, since a slow name server is not a silent peer
    try:
        return await unless_silent(_dial(session, address, credentials, mine))
    except TimeoutError:
        raise Silent("does not answer") from None
    except aiohttp.WSServerHandshakeError as error:
        raise _refusal(error) from error
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", "it is not valid").rstrip(".")
        raise Incompatible(
            f"has a TLS certificate that is not trusted here ({cause}): see --tls-ca, and Certificates in "
            "docs/operations.md"
        ) from error
    except (aiohttp.ClientSSLError, ssl.SSLError) as error:
        raise Incompatible("does not speak TLS: give --tls-cert to every node or to none") from error
    except aiohttp.ClientConnectorDNSError as error:
        raise Unreachable("has a host name that cannot be resolved") from error
    except aiohttp.ClientConnectorError as error:
        raise Unreachable("does not answer") from error
    except (aiohttp.ClientError, OSError, Malformed) as error:
        hint = "" if credentials.tls else " (if it uses TLS, this node needs --tls-cert too)"
        raise Unreachable(f"broke the connection{hint}") from error


async def _dial(
    session: aiohttp.ClientSession, address: Address, credentials: Credentials, mine: Greeting
) -> tuple[Link, Greeting]:
    nonce = secrets.token_hex(16)
    socket = await session.ws_connect(
        f"{'wss' if credentials.tls else 'ws'}://{address}{PATH}",
        headers={_VERSION_HEADER: str(WIRE_VERSION), _NONCE_HEADER: nonce},
        ssl=credentials.tls.client if credentials.tls else True,
        max_msg_size=MAX_FRAME_BYTES,
    )
    try:
        theirs = await socket.receive()
        if theirs.type is not WSMsgType.BINARY:
            raise Malformed("no challenge")
        signing, checking = _seals(credentials, nonce.encode() + theirs.data)
        await _greet(socket, signing, mine)
        greeting = await _greeting(socket, checking)
        if greeting is None:
            if socket.closed and socket.close_code != _WRONG_KEY:
                raise Malformed("no greeting")
            raise Incompatible("does not share this node's network key: give both the same --key-file")
        return Link(socket, (signing, checking) if credentials.key else None), greeting
    except BaseException:
        await Link(socket, None).close()
        raise


def _refusal(error: aiohttp.WSServerHandshakeError) -> Unreachable:
    version = error.headers.get(_VERSION_HEADER, "") if error.headers else ""
    if error.status == web.HTTPUpgradeRequired.status_code and version.isdecimal():
        older = "this node" if int(version) > WIRE_VERSION else "that node"
        return Incompatible(
            f"speaks wire version {version} and this node speaks {WIRE_VERSION}: upgrade Atlas on {older}"
        )
    if error.status == web.HTTPForbidden.status_code and version:
        return Incompatible("has no network key, so it answers only to its own address")
    if error.status >= web.HTTPInternalServerError.status_code:
        return Unreachable("is not ready")
    return Incompatible(f"is not an Atlas node (it answered with HTTP status {error.status})")


def screen(request: web.Request, credentials: Credentials, me: Contact) -> web.Response | None:
    """The refusal of a request that is not from a node of this version, if it is such."""
    headers = {_VERSION_HEADER: str(WIRE_VERSION)}
    # Browsers always send Origin with a WebSocket, and nodes never do.
    if hdrs.ORIGIN in request.headers or not (credentials.key or _is_own_name(request.host, me)):
        return web.Response(status=403, headers=headers, text="This route is for Atlas nodes only.\n")
    if request.headers.get(_VERSION_HEADER) != str(WIRE_VERSION):
        text = f"This route is for Atlas nodes that speak wire version {WIRE_VERSION}.\n"
        return web.Response(status=426, headers=headers, text=text)
    return None


async def accept(
    request: web.Request, socket: web.WebSocketResponse, credentials: Credentials, mine: Greeting
) -> tuple[Link, Greeting] | None:
    """Complete the handshake as the answering side.

    None if the dialler does not prove that it has the key.
    """
    nonce = secrets.token_bytes(16)
    theirs = request.headers.get(_NONCE_HEADER, "").encode(errors="replace")
    checking, signing = _seals(credentials, theirs + nonce)
    try:
        async with asyncio.timeout(_GREETING_SECONDS):
            await socket.send_bytes(nonce)
            greeting = await _greeting(socket, checking)
            if greeting is None:
                await socket.close(code=_WRONG_KEY)
                return None
            await _greet(socket, signing, mine)
    except (OSError, Malformed):
        Link(socket, None).abort()
        return None
    return Link(socket, (signing, checking) if credentials.key else None), greeting


def _is_own_name(host: str, me: Contact) -> bool:
    try:
        address = Address.parse(host)
    except BadInput:
        return False
    return address.is_loopback or address.host == me.host


def _seals(credentials: Credentials, nonces: bytes) -> tuple[Seal, Seal]:
    return Seal(credentials.derive(b"dialler " + nonces)), Seal(credentials.derive(b"answerer " + nonces))


async def _greet(socket: Socket, seal: Seal, mine: Greeting) -> None:
    me = mine.contact
    await socket.send_bytes(seal.sign(msgpack.packb(((me.id, me.host, me.port), mine.network))))


async def _greeting(socket: Socket, seal: Seal) -> Greeting | None:
    received = await socket.receive()
    frame = seal.check(received.data) if received.type is WSMsgType.BINARY else None
    if frame is None:
        return None
    try:
        contact, network = msgpack.unpackb(frame)
        return Greeting(as_contact(contact), b"" + network)
    except (TypeError, ValueError) as error:
        raise Malformed("not a greeting") from error
