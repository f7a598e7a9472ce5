"""A document's way from a file into the network: checked whole, then written a batch at a time."""

from __future__ import annotations

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from atlas.engine.engine import Engine
from atlas.engine.source import Caller
from atlas.limits import Budget
from atlas.rdf.reading import ReadOptions, StagedDocument, stage

# An upload has no deadline: its size is what is limited.
_UNHURRIED_SECONDS = 7 * 24 * 3600.0


class Publisher:
    """Has threads of its own, so that documents and queries never queue behind one another."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._threads = ThreadPoolExecutor(6, "atlas-publish")

    async def stage(self, path: Path, options: ReadOptions) -> StagedDocument:
        budget = Budget(_UNHURRIED_SECONDS)
        staging = self._threads.submit(stage, path, replace(options, check=budget.check))
        try:
            return await asyncio.wrap_future(staging)
        except asyncio.CancelledError:
            budget.abandon()
            staging.add_done_callback(_discard)
            raise

    async def store(self, document: StagedDocument, caller: Caller) -> None:
        budget = Budget(_UNHURRIED_SECONDS)
        sink, batches = self._engine.sink(caller, budget), document.batches()
        try:
            while batch := await asyncio.wrap_future(self._threads.submit(next, batches, None)):
                await sink.change(insert=batch)
        finally:
            budget.abandon()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _discard(staging: Future[StagedDocument]) -> None:
    if not staging.cancelled() and staging.exception() is None:
        staging.result().close()
