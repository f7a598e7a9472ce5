"""This node's opinion of the others: who answers, who is leaving, who is gone. Safety never rests on it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from atlas.errors import Unreachable
from atlas.overlay.peers import Body, Contact, Handler, NodeId, Peers
from atlas.shards.holders import Holder
from atlas.shards.ledger import Ledger
from atlas.shards.runtime import Runtime, answers, log

# Long enough for a large commit to be ahead in the queue. A dead or frozen peer is noticed much sooner.
CALL_SECONDS = 60.0
_FORGET_SECONDS = 60.0
_SHUN_SECONDS = 15.0


class Members:
    def __init__(self, peers: Peers, ledger: Ledger, runtime: Runtime) -> None:
        self.me = peers.me.id
        self.leaving = False
        self.version = 0
        self.on_change: list[Callable[[], None]] = []
        self.silent: dict[NodeId, float] = {}  # since when
        self.evicted: set[NodeId] = set()
        self._peers = peers
        self._ledger = ledger
        self._runtime = runtime
        self._met: dict[NodeId, Contact] = {}
        self._hearsay: dict[NodeId, Contact] = {}
        self._profiles: dict[NodeId, tuple[int, bool]] = {}
        self._shunned: dict[NodeId, float] = {}  # until when
        self._greeting: set[NodeId] = set()
        self.handle("hello", self._on_hello)

    def handle(self, method: str, handler: Handler) -> None:
        async def noting_sender(sender: Contact, body: Body) -> Body:
            self._runtime.refuse_if_stopped()
            if sender.id != self.me:
                self.meet(sender)
                # That it can call us does not show that we can call it.
                if sender.id in self.silent:
                    self._greet_soon(sender.id)
            return await handler(sender, body)

        self._peers.handle(f"shards.{method}", noting_sender)

    async def ask(self, node: NodeId, method: str, body: Body, timeout: float | None = CALL_SECONDS) -> Body:
        contact = self.contact(node)
        try:
            reply = await self._peers.call(contact, f"shards.{method}", body, timeout=timeout)
        except Unreachable:
            if node != self.me and node not in self.silent:
                log.info("the node at %s does not answer", contact.address)
                self.silent[node] = self._runtime.now()
                self._changed()
            raise
        if self.silent.pop(node, None) is not None:
            log.info("the node at %s answers again", contact.address)
            self.evicted.discard(node)
            self._changed()
        return reply

    async def ask_each(self, method: str, bodies: Mapping[NodeId, Body]) -> dict[NodeId, Body]:
        """The replies of those that answer."""
        return await answers({node: self.ask(node, method, body) for node, body in bodies.items()})

    def contact(self, node: NodeId) -> Contact:
        if node == self.me:
            return self._peers.me
        if contact := self._met.get(node) or self._hearsay.get(node):
            return contact
        for holders in self._ledger.lists.values():
            self.hear_of(member.contact for member in holders.members)
        if node not in self._hearsay:
            raise Unreachable(f"no address is known for node {node.hex()}")
        return self._hearsay[node]

    def meet(self, contact: Contact) -> None:
        if self._met.get(contact.id) != contact and contact.id != self.me:
            self._met[contact.id] = contact
            self._changed()

    def hear_of(self, contacts: Iterable[Contact]) -> None:
        for contact in contacts:
            self._hearsay.setdefault(contact.id, contact)

    def known(self) -> list[NodeId]:
        """This node, those in its routing table, and those that have called it."""
        for contact in self._peers.contacts():
            if contact.id not in self._met or contact.id in self.silent:
                self.meet(contact)
        return [self.me, *self._met]

    def answering(self, nodes: Iterable[NodeId]) -> list[NodeId]:
        return [node for node in nodes if node not in self.silent]

    def is_leaving(self, node: NodeId) -> bool:
        return self.leaving if node == self.me else self._profiles.get(node, (0, False))[1]

    def is_wiped(self, holder: Holder) -> bool:
        return holder.id != self.me and self._profiles.get(holder.id, (holder.life,))[0] != holder.life

    def volunteers(self) -> list[NodeId]:
        """The nodes that could be given another shard."""
        now = self._runtime.now()
        willing = (node for node in self.answering(self.known()) if not self.is_leaving(node))
        return [node for node in willing if self._shunned.get(node, now) <= now]

    def shun(self, node: NodeId) -> None:
        self._shunned[node] = self._runtime.now() + _SHUN_SECONDS

    def evict(self, node: NodeId) -> None:
        self.evicted.add(node)
        self.silent.setdefault(node, self._runtime.now())
        self._changed()

    def profile(self) -> list[Any]:
        return [self._ledger.life, self.leaving]

    def note_profile(self, node: NodeId, profile: Body) -> None:
        life, leaving = profile
        if self._profiles.get(node) != (life, leaving):
            self._profiles[node] = life, leaving
            self._changed()

    async def greet(self, nodes: Iterable[NodeId]) -> None:
        for node, profile in (await self.ask_each("hello", dict.fromkeys(nodes, self.profile()))).items():
            self.note_profile(node, profile)

    def probe(self, partners: Collection[NodeId]) -> None:
        """Try again the nodes that are silent or leaving. Partners have their heartbeats for that."""
        now = self._runtime.now()
        for node in [*self.silent, *filter(self.is_leaving, self._profiles)]:
            if node in partners or node == self.me:
                continue
            if now - self.silent.get(node, now) < _FORGET_SECONDS:
                self._greet_soon(node)
                continue
            for table in (self.silent, self._met, self._profiles, self._shunned):
                table.pop(node, None)
            self.evicted.discard(node)

    def _greet_soon(self, node: NodeId) -> None:
        if node not in self._greeting:
            self._greeting.add(node)
            task = self._runtime.spawn(self.greet([node]))
            task.add_done_callback(lambda _: self._greeting.discard(node))

    def _changed(self) -> None:
        self.version += 1
        for listener in self.on_change:
            listener()

    async def _on_hello(self, sender: Contact, profile: Body) -> Body:
        self.note_profile(sender.id, profile)
        return self.profile()
