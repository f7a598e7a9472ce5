"""Finding out who a node is: the one that its folder remembers, a founder, or a newcomer."""

from __future__ import annotations

import secrets
from contextlib import suppress

from atlas.errors import BadInput, CannotStart, Unreachable
from atlas.overlay import joining
from atlas.overlay.address import Address
from atlas.overlay.credentials import Credentials, Tls
from atlas.overlay.identifiers import founder_id
from atlas.overlay.keyfile import read_key
from atlas.overlay.peers import Contact
from atlas.server.folder import Folder, Identity, Stage, read_network
from atlas.server.settings import NodeSettings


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
    identity = folder.identity()
    seeds = [] if settings.embedded else [seed for seed in settings.seeds if seed != address]
    if identity:
        settings.check_against(identity.network)
        if identity.stage is not Stage.JOINING:
            await _check_same_network(identity, folder, seeds, address, credentials)
            return identity, None
    if seeds:
        identity, member = await _join(settings, identity, seeds, address, credentials)
    elif identity or settings.join:
        raise CannotStart(
            f"the node in {folder.path} has yet to join its network: --join must name another node"
        )
    else:
        identity, member = (
            Identity(founder_id(), settings.new_network(secrets.token_bytes(16)), Stage.FOUNDING),
            None,
        )
    folder.save_identity(identity)
    return identity, member


async def _join(
    settings: NodeSettings,
    begun: Identity | None,
    seeds: list[Address],
    address: Address,
    credentials: Credentials,
) -> tuple[Identity, Contact]:
    try:
        async with joining.first_seed(seeds, address, credentials, joining.SEED_PATIENCE_SECONDS) as seed:
            network = read_network(await seed.describe())
            settings.check_against(network)
            if begun and begun.network != network:
                raise _other_network(seed.address, settings.data)
            return begun or Identity(await seed.assign_id(), network, Stage.JOINING), seed.contact
    except Unreachable as error:
        raise CannotStart(error.detail) from error


async def _check_same_network(
    identity: Identity, folder: Folder, seeds: list[Address], address: Address, credentials: Credentials
) -> None:
    """A member needs no seed, but should not seem to have joined a network that it has not."""
    salt = identity.network.salt
    if seeds:
        with suppress(Unreachable, CannotStart):
            async with joining.first_seed(seeds, address, credentials, patience=0) as seed:
                salt = read_network(await seed.describe()).salt
    # A member with contacts of its own outranks a seed that has lost its folder and founded anew.
    if salt != identity.network.salt and not folder.contacts():
        raise _other_network(seed.address, folder.path)


def _other_network(seed: Address, folder: object) -> CannotStart:
    return CannotStart(
        f"the seed {seed} is in another network than the node in {folder}, and networks cannot merge: "
        "leave out --join, or use an empty folder"
    )
