"""What the rest of a node sees of the network: contacts, look-ups and calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

NodeId: TypeAlias = bytes  # 160 bits

# Whatever msgpack carries (a tuple arrives as a list), NumPy arrays, Polars series of text, and the
# dataclasses of `messages.py`.
Body: TypeAlias = Any


@dataclass(frozen=True, slots=True)
class Contact:
    id: NodeId
    host: str
    port: int

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def to_wire(self) -> list[Any]:
        """The fields as a list, for files and for records in the store."""
        return [self.id, self.host, self.port]


Handler: TypeAlias = Callable[[Contact, Body], Awaitable[Body]]


@dataclass(slots=True)
class Traffic:
    """Requests and replies that crossed a socket, and their size."""

    messages: int = 0
    bytes: int = 0


class Peers(Protocol):
    """The network as the layers above see it.

    `Overlay` implements it on sockets, and the simulation in memory.
    """

    me: Contact

    async def nearest(self, key: bytes, count: int) -> list[Contact]:
        """By Kademlia look-up, the live nodes nearest a 160-bit key, nearest first. This node may be one."""

    def contacts(self) -> list[Contact]:
        """The other nodes in the routing table: all of them only in a small network."""

    def handle(self, method: str, handler: Handler) -> None:
        """Answer calls of `method`. The handler is given the sender and the body."""

    async def call(
        self,
        peer: Contact,
        method: str,
        body: Body,
        *,
        timeout: float | None = None,
        traffic: Traffic | None = None,
    ) -> Body:
        """Run a handler on the node with `peer`'s id, at the latest address known for it.

        A call to oneself skips the socket and the encoding, so neither side may change a body.
        Raises the handler's `AtlasError`, or `Unreachable` when the peer is gone, frozen for about
        two seconds, or past `timeout`. Cancelling the call cancels the handler.
        """
