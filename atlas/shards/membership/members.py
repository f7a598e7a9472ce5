"""This node's opinion of the others: who answers, who is leaving, and which run of each is the latest."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import msgpack

from atlas.errors import Unreachable
from atlas.overlay.messages import Request, send, serve
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.committer import Committer
from atlas.shards.membership.holders import Holder
from atlas.shards.membership.ledger import Ledger
from atlas.shards.membership.messages import Hello, Profile, Welcome
from atlas.shards.runtime import Runtime, answers, logger

T = TypeVar("T")
R = TypeVar("R", bound=Request[Any])

# Long enough for a large write to be ahead in the queue. A dead or frozen peer is noticed much sooner.
CALL_SECONDS = 60.0
_FORGET_SECONDS = 60.0
_SHUN_SECONDS = 15.0
_PROFILE = b"membership/profile/"


class Members:
    """Sends replication's calls, and notes from their outcomes which nodes are alive."""

    def __init__(self, peers: Peers, ledger: Ledger, committer: Committer, runtime: Runtime) -> None:
        self.me = peers.me.id
        self.run = runtime.random.getrandbits(62) + 1
        self.leaving = False
        self.revision = 0
        self.on_change: list[Callable[[], None]] = []
        self.silent: dict[NodeId, float] = {}  # since when
        self.evicted: set[NodeId] = set()
        # A later run of this node's own folder that another node has seen, which makes this one a copy.
        self.later_self: Profile | None = None
        self._peers = peers
        self._ledger = ledger
        self._committer = committer
        self._runtime = runtime
        self._met: dict[NodeId, Contact] = {}
        self._hearsay: dict[NodeId, Contact] = {}
        self._shunned: dict[NodeId, float] = {}  # until when
        self._greeting: set[NodeId] = set()
        with committer.store.snapshot() as snapshot:
            saved = [msgpack.unpackb(value) for _, value in snapshot.records(_PROFILE)]
        self._profiles: dict[NodeId, Profile] = {at[0]: Profile(Contact(*at), *rest) for at, *rest in saved}
        self.serve(Hello, self._on_hello)

    def serve(self, kind: type[R], handler: Callable[[Contact, R], Awaitable[object]]) -> None:
        async def noting_sender(sender: Contact, request: R) -> object:
            self._runtime.refuse_if_stopped()
            if sender.id != self.me:
                self.meet(sender)
                # That it can call us does not show that we can call it.
                if sender.id in self.silent:
                    self.greet_soon(sender.id)
            return await handler(sender, request)

        serve(self._peers, kind, noting_sender)

    async def ask(self, node: NodeId, request: Request[T], timeout: float | None = CALL_SECONDS) -> T:
        if node == self.me:
            return await send(self._peers, self._peers.me, request)
        contact = self.contact(node)
        try:
            reply = await send(self._peers, contact, request, timeout=timeout)
        except Unreachable:
            if node not in self.silent:
                logger.info("the node at %s does not answer", contact.address)
                self.silent[node] = self._runtime.now()
                self._changed()
            raise
        if self.silent.pop(node, None) is not None:
            logger.info("the node at %s answers again", contact.address)
            self.evicted.discard(node)
            self._changed()
        return reply

    async def ask_each(self, requests: Mapping[NodeId, Request[T]]) -> dict[NodeId, T]:
        """The replies of those that answer."""
        return await answers({node: self.ask(node, request) for node, request in requests.items()})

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
        return self.leaving if node == self.me else node in self._profiles and self._profiles[node].leaving

    def is_wiped(self, holder: Holder) -> bool:
        profile = self._profiles.get(holder.id)
        return profile is not None and profile.incarnation != holder.incarnation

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

    def disk_full(self) -> bool:
        return self._committer.full

    def profile(self) -> Profile:
        return Profile(self._peers.me, self._ledger.incarnation, self._ledger.starts, self.run, self.leaving)

    def accepts(self, profile: Profile) -> bool:
        """Note a node's profile. False if a later run of its folder has been seen, so that it is a copy."""
        node = profile.contact.id
        known = self._profiles.get(node)
        if node == self.me or known == profile:
            return True
        if known and known.incarnation == profile.incarnation and _outdates(known, profile):
            return False
        self._profiles[node] = profile
        if known is None or (known.run, known.starts) != (profile.run, profile.starts):
            record = [profile.contact.to_wire(), profile.incarnation, profile.starts, profile.run]
            self._committer.save({_PROFILE + node: msgpack.packb(record)})
        self._changed()
        return True

    def welcome(self, profile: Profile) -> Welcome:
        """The reply to a node that has sent its profile."""
        self.accepts(profile)
        return Welcome(self.profile(), self._profiles.get(profile.contact.id, profile))

    def note_welcome(self, welcome: Welcome) -> None:
        self.accepts(welcome.profile)
        if _outdates(welcome.remembered, self.profile()):
            self.later_self = welcome.remembered
            self._changed()

    async def greet(self, nodes: Iterable[NodeId]) -> None:
        for welcome in (await self.ask_each(dict.fromkeys(nodes, Hello(self.profile())))).values():
            self.note_welcome(welcome)

    def greet_soon(self, node: NodeId) -> None:
        if node not in self._greeting:
            self._greeting.add(node)
            task = self._runtime.spawn(self.greet([node]))
            task.add_done_callback(lambda _: self._greeting.discard(node))

    def probe(self, partners: Collection[NodeId]) -> None:
        """Try again the nodes that are silent or leaving. Partners have their heartbeats for that."""
        now = self._runtime.now()
        for node in [*self.silent, *filter(self.is_leaving, self._profiles)]:
            if node in partners or node == self.me:
                continue
            if now - self.silent.get(node, now) < _FORGET_SECONDS:
                self.greet_soon(node)
                continue
            for table in (self.silent, self._met, self._shunned):
                table.pop(node, None)
            if self.is_leaving(node):
                del self._profiles[node]
            self.evicted.discard(node)

    def _changed(self) -> None:
        self.revision += 1
        for listener in self.on_change:
            listener()

    async def _on_hello(self, _: Contact, hello: Hello) -> Welcome:
        return self.welcome(hello.profile)


def _outdates(one: Profile, other: Profile) -> bool:
    return one.run != other.run and one.starts >= other.starts
