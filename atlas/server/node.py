"""One node, assembled: folder, ports, overlay, store, replication, engine and HTTP."""

from __future__ import annotations

import asyncio
import logging
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from aiohttp import web

from atlas.engine.engine import Engine
from atlas.errors import CannotStart, Damaged
from atlas.host import usable_memory
from atlas.limits import MemoryPool
from atlas.overlay.address import Address
from atlas.overlay.credentials import Credentials
from atlas.overlay.joining import Reception, confirm_reachable
from atlas.overlay.overlay import Overlay
from atlas.overlay.peers import Contact
from atlas.overlay.tasks import Tasks
from atlas.server import api
from atlas.server.api.listener import Listener
from atlas.server.parts import NodeParts
from atlas.server.requests.workers import Workers
from atlas.server.settings import NodeSettings
from atlas.server.startup import ports
from atlas.server.startup.enrolment import answers_at, enrol, load_credentials, warn_of_foreign_seeds
from atlas.server.startup.folder import Folder, Identity, Phase, describe_network
from atlas.server.upgrade.first_start import begin_log, inherit_lists, open_old_store
from atlas.server.upgrade.old_store import OldStore
from atlas.server.upgrade.upgrading import Upgrade
from atlas.shards.replication import Replication
from atlas.storage.journal import Journal
from atlas.storage.store import LocalStore

log = logging.getLogger(__name__)

_SAVE_CONTACTS_SECONDS = 0.5


class Node(NodeParts):
    """One running member of a network, or a database by itself. It can be started only once."""

    url: str
    socket_path: Path | None  # where an embedded node serves HTTP
    store: LocalStore

    def __init__(self, settings: NodeSettings) -> None:
        self.settings = settings
        self.finished = asyncio.Event()  # set when the node has left or stopped
        self.failure: CannotStart | None = None  # why it must stop, if it has found that it is a copy
        self._serving = False
        self._workers = Workers()
        self._opened = AsyncExitStack()
        self._stopping: asyncio.Task[None] | None = None

    @property
    def ready(self) -> bool:
        return self._serving and self.shards.ready and not self.overlay.refusal

    async def start(self) -> None:
        """Open the folder, join the network and begin to serve. If that fails, nothing is left open.

        It raises `CannotStart`, or `BadInput` for an address that cannot be read.
        """
        try:
            await self._workers.adopt(self._start())
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        self._serving = False
        self._stopping = self._stopping or self._workers.adopt(self._opened.aclose())
        await asyncio.shield(self._stopping)
        self.finished.set()

    async def leave(self) -> None:
        """Hand every shard over, and then set `finished`, so that whoever runs this node stops it."""
        log.info("leaving the network")
        await self.shards.leave()
        self._enter_phase(Phase.LEFT)
        await self.overlay.say_farewell()
        log.info("every shard is handed over")
        self.finished.set()

    async def _start(self) -> None:
        settings = self.settings
        settings.check()
        credentials = load_credentials(settings)
        self._folder = self._opened.enter_context(closing(Folder(Path(settings.data))))
        bound = ports.bind_private() if settings.embedded else ports.bind(settings.bind_address)
        self._opened.callback(bound.close)
        address = Address("localhost", 0) if settings.embedded else settings.advertised(bound.number)
        if old := open_old_store(self._folder, embedded=settings.embedded):
            self._opened.callback(old.close)
        self._identity: Identity
        self._identity, member = await enrol(settings, self._folder, address, credentials)
        self._assemble(address, bound, credentials, old)
        upgrade = Upgrade(self.shards, self._folder, old)
        listener = await self._listen(bound, credentials)

        self._opened.push_async_callback(self.overlay.stop)
        await self.overlay.start([member] if member else self._folder.contacts(), settings.seeds)
        if member:
            await confirm_reachable(self.overlay, member)
            self._folder.save_contacts(self.overlay.acquaintances())
            self._enter_phase(Phase.MEMBER)
        self._opened.push_async_callback(self.shards.stop)
        self._opened.push_async_callback(listener.drain)
        if old and not self.shards.ledger.starts:
            self._folder.mark_as_original()
            await inherit_lists(self.shards.ledger, old.ledger)
        copied = self._folder.is_copy()
        await self.shards.start(self._identity.stage is Phase.FOUNDING, copied=copied)
        if copied:
            self._folder.mark_as_original()
        self._enter_phase(Phase.MEMBER)
        self.overlay.take_calls()
        self._serving = True
        await upgrade.start()
        if settings.embedded:
            await self._confirm_alone()
        else:
            tasks = Tasks()
            self._opened.push_async_callback(tasks.close)
            tasks.spawn(self._remember_contacts())
            tasks.spawn(warn_of_foreign_seeds(settings, self._identity, credentials))

    def _assemble(
        self, address: Address, bound: ports.Ports, credentials: Credentials, old: OldStore | None
    ) -> None:
        self.network, self.network_key = self._identity.network, credentials.key
        self.socket_path, self.scratch = bound.path, self._folder.scratch
        self.url = (
            "http://localhost" if bound.path else f"{'https' if credentials.tls else 'http'}://{address}"
        )
        self._folder.clear_scratch()
        self.store = self._opened.enter_context(closing(self._open_store()))
        journal = self._opened.enter_context(closing(Journal(self._folder.log)))
        if old:
            begin_log(journal)
        else:
            self._folder.delete_old_store()  # one that is empty, or whose deletion was cut short
        self._opened.push_async_callback(self._workers.finish)
        me = Contact(self._identity.id, *address)
        self.overlay = Overlay(me, self.network.salt, credentials, bound.datagrams)
        Reception(self.overlay, describe_network(self.network))
        self.shards = Replication(
            self.overlay,
            self.store,
            journal,
            self.network,
            history_seconds=self.settings.keep_history,
            twin_answers=partial(answers_at, own_address=address, credentials=credentials),
        )
        self.shards.copy_guard.on_twin = self._give_way
        limits = self.settings.limits
        memory = MemoryPool(limits.max_memory or usable_memory() // 2)
        self.engine = Engine(self.shards.access, limits.max_term_size, memory)

    def _open_store(self) -> LocalStore:
        """Open the store. A damaged one is replaced like a lost disk, if other nodes have its shards."""
        folder, network = self._folder, self.network
        try:
            return LocalStore(folder.store, network.shard_bits)
        except Damaged as error:
            alone = self.settings.embedded or not folder.contacts()
            if alone or network.replicas < 2:
                start = "an empty folder" if alone else "an empty folder and --join, run `atlas recover`"
                raise CannotStart(
                    f"{error.detail}, and no other node has a copy: start with {start}, and restore a dump"
                ) from error
            log.warning(
                "%s, so the shards will be copied from other nodes; where this one is needed for a majority, "
                "run `atlas recover`. %s can be deleted once the network has settled",
                error.detail,
                folder.set_store_aside("damaged"),
            )
        return LocalStore(folder.store, network.shard_bits)

    def _give_way(self, failure: CannotStart) -> None:
        self.failure, self._serving = failure, False
        self.finished.set()

    async def _listen(self, bound: ports.Ports, credentials: Credentials) -> Listener:
        app = web.Application()
        api.install(app, self)
        listener = Listener(app, self.overlay.serve, self.settings.limits)
        self._opened.push_async_callback(listener.stop)
        await listener.start(bound.stream, credentials.tls)
        return listener

    def _enter_phase(self, phase: Phase) -> None:
        if self._identity.stage is not phase:
            self._identity = replace(self._identity, stage=phase)
            self._folder.save_identity(self._identity)

    async def _confirm_alone(self) -> None:
        if len((await self.shards.status())["members"]) > 1:
            raise self._folder.not_alone()

    async def _remember_contacts(self) -> None:
        saved = set(self._folder.contacts())
        while True:
            if (known := set(self.overlay.acquaintances())) and known != saved:
                saved = known
                try:
                    await asyncio.to_thread(self._folder.save_contacts, known)
                except OSError as error:
                    log.warning("the list of contacts cannot be saved: %s", error.strerror)
            await asyncio.sleep(_SAVE_CONTACTS_SECONDS)
