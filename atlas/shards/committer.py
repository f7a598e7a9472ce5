"""The one way into a node's store. Changes keep their order, and those that wait together share a sync."""

from __future__ import annotations

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from atlas.errors import AtlasError, DiskFull
from atlas.shards.runtime import Runtime
from atlas.storage.changes import StoreChange
from atlas.storage.store import LocalStore


class Committer:
    """A queue of changes to the store, which one thread commits in groups."""

    def __init__(self, store: LocalStore, runtime: Runtime) -> None:
        self.store = store
        self.full = False  # whether the last attempt to sync was refused for lack of room
        self._runtime = runtime
        self._waiting: list[tuple[StoreChange, asyncio.Future[None]]] = []
        self._unsaved: dict[bytes, bytes] = {}
        self._draining: asyncio.Task[None] | None = None

    def commit(self, change: StoreChange) -> asyncio.Future[None]:
        """Queue a change.

        It takes its place in the order at once, and goes ahead even if nobody waits for it.
        """
        self._runtime.refuse_if_stopped()
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        is_idle = self._draining is None or self._draining.done()
        if is_idle and not self._unsaved and self._commit_at_once(change):
            done.set_result(None)
            return done
        done.add_done_callback(lambda _: done.cancelled() or done.exception())
        self._waiting.append((change, done))
        if is_idle:
            self._draining = self._runtime.spawn(self._drain())
        return done

    def save(self, records: Mapping[bytes, bytes]) -> asyncio.Future[None]:
        """Commit records that are in force already. If that fails, each later change carries them along."""
        self._unsaved.update(records)
        return self.commit(StoreChange())

    def _commit_at_once(self, change: StoreChange) -> bool:
        """Commit a small change on the event loop, since a thread would cost more than the change."""
        try:
            return self.store.commit_at_once(change)
        except AtlasError:
            return False  # nothing was changed, and the thread will meet the same error and report it

    async def _drain(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting, []
            carried = dict(self._unsaved)
            changes = [change for change, _ in group]
            if carried:
                changes = [replace(change, records={**carried, **change.records}) for change in changes]
            try:
                errors = await self._runtime.on_disk("store", partial(self._commit, changes))
            except BaseException:
                for _, done in group + self._waiting:
                    done.cancel()
                raise
            for (change, done), error in zip(group, errors, strict=True):
                if change.sync:
                    self.full = isinstance(error, DiskFull)
                    if not error:
                        self._forget(carried)
                if not done.cancelled():
                    done.set_exception(error) if error else done.set_result(None)

    def _forget(self, saved: Mapping[bytes, bytes]) -> None:
        for key, value in saved.items():
            if self._unsaved.get(key) is value:
                del self._unsaved[key]

    def _commit(self, changes: Sequence[StoreChange]) -> list[Exception | None]:
        try:
            self.store.commit(changes)
        except Exception as error:
            # One refused change must not take its neighbours with it.
            return [error] if len(changes) == 1 else [self._commit([change])[0] for change in changes]
        return [None] * len(changes)
