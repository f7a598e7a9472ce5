"""Commits off the event loop, with concurrent changes sharing one sync."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from atlas.storage.entries import Batch
from atlas.storage.store import Store
from atlas.storage.transaction import Change


class Committer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, "atlas-commit")
        self._waiting: list[tuple[Change, asyncio.Future[Batch]]] = []
        self._draining: asyncio.Task[None] | None = None

    def commit(self, change: Change) -> asyncio.Future[Batch]:
        """Resolves, once the change is on disk, to its entries that were news.

        Changes are applied in the order of these calls, even if their futures are cancelled.
        """
        done = asyncio.get_running_loop().create_future()
        self._waiting.append((change, done))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return done

    async def close(self) -> None:
        if self._draining:
            await self._draining
        self._thread.shutdown()

    async def _drain(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting, []
            changes = [change for change, _ in group]
            outcomes = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, changes)
            for (_, done), outcome in zip(group, outcomes, strict=True):
                if done.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    done.set_exception(outcome)
                else:
                    done.set_result(outcome)

    def _commit(self, changes: Sequence[Change]) -> Sequence[Batch | Exception]:
        try:
            return self._store.commit(changes)
        except Exception as error:
            if len(changes) == 1:
                return [error]
            # One refused change must not take its neighbours with it.
            return [self._commit([change])[0] for change in changes]
