"""What the engine sees of replication: who can answer for a shard, a vouched-for read, and a write."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Protocol

from atlas.errors import ShardUnavailable
from atlas.overlay.peers import Contact, NodeId, Peers
from atlas.shards.keys import KeyScheme
from atlas.storage.entries import Batch, Claims
from atlas.storage.snapshot import Snapshot


class NotServing(ShardUnavailable):
    """This node cannot vouch for the shard now: it has moved, or the lease ran out. Ask another holder."""


class ShardAccess(Protocol):
    peers: Peers
    scheme: KeyScheme

    def serves(self, shards: Collection[int] | None = None) -> bool:
        """Whether this node may answer for all of `shards` (None: every shard) now. Every query asks."""

    def read(self, shards: Collection[int] | None) -> Snapshot:
        """A snapshot with every write to `shards` that was acknowledged before now, or `NotServing`.

        Call it on the event loop. The snapshot can then go to a thread, and is closed by `with`.
        """

    def local(self) -> Snapshot:
        """Whatever this node has, vouched for or not. A term's text is right wherever it is found."""

    async def readers(
        self, shards: Collection[int], avoid: Collection[NodeId] = ()
    ) -> dict[Contact, list[int]]:
        """One holder for each shard: this node where it serves, otherwise few and live ones.

        The nodes in `avoid` have just failed this request. Their shards' holder lists are fetched
        anew, and they are chosen again only where there is no other holder. Raises `ShardUnavailable`.
        """

    async def write(self, claims: Claims) -> None:
        """Stamp the claims, whose stamps hold only the REMOVED bit, and store them under all their keys.

        No claim appears twice. It returns once the write is durable and visible through every node.
        """

    async def finished(self, stamps: Collection[int] | None = None) -> None:
        """Wait until the writes that have subject entries on this node are stored under all their keys.

        With `stamps`, which are even, it waits only for the writes that have one of them.
        """

    def watch(self, listener: Callable[[Batch], None]) -> None:
        """Be told, on the event loop and after each commit here, of the entries that changed something.

        They include copies from other holders. The batch may lack some of their terms; `local` has all.
        """
