"""Finding out who a node is: the one that its folder remembers, a founder, or a newcomer."""

from __future__ import annotations

import asyncio
import logging
import secrets
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import replace

from atlas.errors import BadInput, CannotStart, Unreachable
from atlas.overlay import joining
from atlas.overlay.address import Address
from atlas.overlay.credentials import Credentials, Tls
from atlas.overlay.identifiers import founder_id
from atlas.overlay.joining import Seed
from atlas.overlay.keyfile import read_key
from atlas.overlay.peers import Contact
from atlas.server.settings import NodeSettings
from atlas.server.startup.folder import Folder, Identity, Phase, read_network

log = logging.getLogger(__name__)

_SEED_RETRY_SECONDS = 30


def load_credentials(settings: NodeSettings) -> Credentials:
    try:
        key = read_key(settings.key_file) if settings.key_file else None
    except BadInput as error:
        raise CannotStart(error.detail) from error
    if settings.embedded or not settings.tls_cert:
        return Credentials(key)
    return Credentials(key, Tls.load(settings.tls_cert, settings.tls_key, settings.tls_ca))


async def enrol(
    settings: NodeSettings, folder: Folder, address: Address, credentials: Credentials
) -> tuple[Identity, Contact | None]:
    """The node's identity, and the member that let it in if it is new. A refusal saves nothing."""
    saved = folder.identity()
    enrolment = _Enrolment(settings, address, credentials)
    identity, member = saved, None
    if identity:
        settings.check_against(identity.network)
        await enrolment.refuse_a_copy(identity)
    if identity and identity.stage is not Phase.JOINING:
        # A member with contacts of its own outranks a seed that has lost its folder and founded anew.
        if not folder.contacts():
            await enrolment.refuse_a_merger(identity)
    elif identity or settings.join:
        identity, member = await enrolment.join(identity)
    else:
        identity = Identity(
            founder_id(), settings.new_network(secrets.token_bytes(16)), Phase.FOUNDING, address
        )
    if not settings.embedded:
        identity = replace(identity, address=address)
    # Only when it has changed, so that a node with a full disk can still start.
    if identity != saved or folder.is_outdated:
        folder.save_identity(identity)
    return identity, member


async def warn_of_foreign_seeds(settings: NodeSettings, identity: Identity, credentials: Credentials) -> None:
    """Ask each seed, once it answers, which network it is in. A member goes on without a wrong one."""

    async def check(address: Address) -> None:
        while True:
            try:
                async with joining.first_seed([address], identity.address, credentials, 0) as seed:
                    if read_network(await seed.describe()) == identity.network:
                        return
                problem = f"the seed {address} is in another network, and networks cannot merge"
            except CannotStart as error:
                problem = error.detail
            except Unreachable:
                await asyncio.sleep(_SEED_RETRY_SECONDS)
                continue
            log.warning("%s. This node stays in its own network: check --join", problem)
            return

    await asyncio.gather(*(check(seed) for seed in settings.seeds if seed != identity.address))


async def answers_at(node: Contact, own_address: Address, credentials: Credentials) -> bool:
    """Whether a node with that id is running at that address, which is not this node's own."""
    address = Address(node.host, node.port)
    if address != own_address and node.port:
        with suppress(Unreachable, CannotStart):
            async with joining.first_seed([address], own_address, credentials, 0) as there:
                return there.contact.id == node.id
    return False


class _Enrolment:
    """The calls that a starting node makes to its seeds, to get an id or to check the one that it has."""

    def __init__(self, settings: NodeSettings, address: Address, credentials: Credentials) -> None:
        self._settings = settings
        self._address = address
        self._credentials = credentials
        self._seeds = [] if settings.embedded else [seed for seed in settings.seeds if seed != address]

    async def join(self, begun: Identity | None) -> tuple[Identity, Contact]:
        if not self._seeds:
            raise CannotStart(
                f"the node in {self._settings.data} has yet to join: --join must name another node"
            )
        try:
            async with self._first(self._seeds, joining.SEED_RETRY_SECONDS) as seed:
                network = read_network(await seed.describe())
                self._settings.check_against(network)
                if begun and begun.network != network:
                    raise self._other_network(seed)
                identity = begun or Identity(await seed.assign_id(), network, Phase.JOINING, self._address)
                return identity, seed.contact
        except Unreachable as error:
            raise CannotStart(error.detail) from error

    async def refuse_a_copy(self, identity: Identity) -> None:
        """Refuse to start if a node with this id is running, since each would vote in the other's name."""
        if self._settings.embedded:
            return
        if await answers_at(Contact(identity.id, *identity.address), self._address, self._credentials):
            raise CannotStart(
                f"the data folder {self._settings.data} is a copy of the one in use at {identity.address}: "
                "a new node needs an empty folder and --join"
            )

    async def refuse_a_merger(self, identity: Identity) -> None:
        """Refuse a seed of another network. The node would seem to have joined that, and would not have."""
        if not self._seeds:
            return
        network = identity.network
        with suppress(Unreachable, CannotStart):
            async with self._first(self._seeds) as seed:
                network = read_network(await seed.describe())
        if network != identity.network:
            raise self._other_network(seed)

    def _first(self, addresses: list[Address], patience: float = 0) -> AbstractAsyncContextManager[Seed]:
        return joining.first_seed(addresses, self._address, self._credentials, patience)

    def _other_network(self, seed: Seed) -> CannotStart:
        return CannotStart(
            f"the seed {seed.address} is in another network than the node in {self._settings.data}, and "
            "networks cannot merge: leave out --join, or use an empty folder"
        )
