"""Where one request reads: at one version, chosen when it first reads, or inside a transaction."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime

from atlas.limits import Budget
from atlas.overlay.peers import NodeId
from atlas.shards.access import ShardAccess
from atlas.shards.log.footprints import Footprint
from atlas.shards.transactions import Transaction
from atlas.shards.view import View


class ReadPoint:
    """With neither `at` nor a `transaction`, the version is the latest."""

    __slots__ = ("at", "failed", "transaction", "view")

    def __init__(self, at: int | datetime | None = None, transaction: Transaction | None = None) -> None:
        self.at = at
        self.transaction = transaction
        self.view: View | None = None
        self.failed: list[NodeId] = []  # the holders that it now avoids

    async def prepare(self, shards: ShardAccess, budget: Budget, reads: Callable[[], Footprint]) -> View:
        """The view for the next read. Only a transaction needs to know what that `reads`."""
        earlier = self.view
        if self.transaction:
            self.view = await self.transaction.view(reads())
        elif self.view is None:
            view = View(await shards.choose_version(self.at))
            # Two branches of a query can arrive here together, and must leave with one version.
            self.view = self.view or view
            shards.keep(self.view.version, budget)
        if earlier is None:
            await shards.catch_up(self.view)
        return self.view
