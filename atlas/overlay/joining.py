"""Both sides of a join: a newcomer learns about the network from a seed, and is given an id."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from atlas.errors import CannotStart, Unreachable
from atlas.overlay import handshake
from atlas.overlay.address import Address
from atlas.overlay.calls import RpcClient
from atlas.overlay.credentials import Credentials
from atlas.overlay.handshake import Greeting, Incompatible
from atlas.overlay.identifiers import REGISTRAR_KEY, Registrar
from atlas.overlay.messages import Request, method_of, send
from atlas.overlay.overlay import Overlay
from atlas.overlay.peers import Body, Contact, NodeId, Traffic
from atlas.overlay.routing import ID_BYTES

SEED_RETRY_SECONDS = 10.0
_RETRY_SECONDS = 0.1


@dataclass(frozen=True, slots=True)
class DescribeNetwork(Request[Body]):
    """Asks for the network's settings. Any caller that has the network key may."""


@dataclass(frozen=True, slots=True)
class AssignId(Request[NodeId]):
    """A newcomer asks its seed for an id."""


@dataclass(frozen=True, slots=True)
class RegisterId(Request[NodeId]):
    """The seed passes that on to the registrar, which chooses the ids of all newcomers in turn."""


@dataclass(frozen=True, slots=True)
class CallBack(Request[str | None]):
    """Asks to be called at one's advertised address. The reply says how that failed, if it did."""


class Reception:
    """A member's side of a join. `description` is what every newcomer is told about the network."""

    def __init__(self, overlay: Overlay, description: Body) -> None:
        self._overlay = overlay
        self._description = description
        self._registrar = Registrar(overlay.nearest)
        overlay.guest_handlers.update(
            {method_of(DescribeNetwork): self._describe, method_of(AssignId): self._assign}
        )
        overlay.member_handlers.update(
            {
                method_of(DescribeNetwork): self._describe,
                method_of(RegisterId): self._register,
                method_of(CallBack): self._call_back,
            }
        )

    async def _describe(self, sender: Contact, _: DescribeNetwork) -> Body:
        return self._description

    async def _assign(self, sender: Contact, _: AssignId) -> NodeId:
        (registrar,) = await self._overlay.nearest(REGISTRAR_KEY, 1)
        with suppress(Unreachable):
            return await send(self._overlay, registrar, RegisterId())
        return await self._registrar.new_id()

    async def _register(self, sender: Contact, _: RegisterId) -> NodeId:
        return await self._registrar.new_id()

    async def _call_back(self, sender: Contact, _: CallBack) -> str | None:
        try:
            await send(self._overlay, sender, DescribeNetwork())
        except Unreachable as error:
            return f"by TCP ({error.detail})"
        return "by UDP" if await self._overlay.membership.datagrams.ask(sender) is None else None


class Seed:
    """A newcomer's open link to a member."""

    def __init__(self, caller: RpcClient, address: Address) -> None:
        self.address = address
        self.contact = caller.peer
        self._caller = caller

    async def describe(self) -> Body:
        return await self._caller.call(method_of(DescribeNetwork), DescribeNetwork())

    async def assign_id(self) -> NodeId:
        return bytes(await self._caller.call(method_of(AssignId), AssignId()))


@asynccontextmanager
async def first_seed(
    seeds: Sequence[Address], me: Address, credentials: Credentials, patience: float
) -> AsyncIterator[Seed]:
    """A link to the first seed that answers.

    Raises `Unreachable` after `patience` seconds, or `CannotStart`.
    """
    guest = Greeting(Contact(bytes(ID_BYTES), *me), network=b"")
    deadline = time.monotonic() + patience
    failures: dict[Address, Unreachable] = {}
    async with handshake.new_session() as session:
        while True:
            for address in seeds:
                try:
                    link, theirs = await handshake.dial(session, address, credentials, guest)
                except Unreachable as error:
                    failures[address] = error
                    continue
                caller = RpcClient(link, theirs.contact, Traffic())
                running = asyncio.create_task(caller.run())
                try:
                    yield Seed(caller, address)
                    return
                finally:
                    caller.abort()
                    await running
            story = "; ".join(f"the seed {address} {error.detail}" for address, error in failures.items())
            if all(isinstance(error, Incompatible) for error in failures.values()):
                raise CannotStart(story)
            if time.monotonic() >= deadline:
                raise Unreachable(f"{story}: check --join, and that a node is running there")
            await asyncio.sleep(_RETRY_SECONDS)


async def confirm_reachable(overlay: Overlay, member: Contact) -> None:
    """Refuse to become a member that others cannot call, which would be given shards that it never gets."""
    deadline = time.monotonic() + SEED_RETRY_SECONDS
    while True:
        try:
            failure = await send(overlay, member, CallBack())
            if failure is None:
                return
            problem = f"the node at {member.address} cannot reach this one {failure}"
        except Unreachable as error:
            problem = error.detail
        if time.monotonic() >= deadline:
            raise CannotStart(f"{problem}: check --advertise, and that the port is open for both TCP and UDP")
        await asyncio.sleep(_RETRY_SECONDS)
