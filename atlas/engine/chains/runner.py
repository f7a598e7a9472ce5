"""Carrying a chain from node to node.

While one node has all the rows, it forwards them and the chain with them. Where they spread, the
node that spread them leads rounds: each worker joins what it was sent and leaves one batch at each
next node, and the leader then starts those. So a step costs at most one batch for each pair of
nodes, however many rows there are.

Rows only travel forward, and the leaves send theirs straight to the origin. Receipts travel back
along the calls, so the origin knows exactly when every leaf has replied. Cancelling the first call
cancels them all.
"""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from atlas.engine.chains.job import Hop, Job, Receipt, RowBatch, rows_to_wire
from atlas.engine.chains.lookups import ROUTE_NAMES
from atlas.engine.chains.matching import Matcher
from atlas.engine.chains.plan import COUNT
from atlas.engine.chains.routing import Routes, route
from atlas.engine.chains.shortcut import shortcut
from atlas.engine.expressions import Context, holds
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.engine.shard_client import HolderFailed, gather_or_cancel
from atlas.engine.texts import Texts
from atlas.overlay.peers import Body, Contact
from atlas.rdf.columns import run_starts
from atlas.shards.access import NotServing, ShardAccess

_STEP, _PARK, _DELIVER = "chain.step", "chain.park", "chain.deliver"

# In place of a number of fellow workers: the receiver has all the rows, and carries the chain on.
_FORWARDED = 0


class Runner:
    def __init__(self, shards: ShardAccess, texts: Texts) -> None:
        self.texts = texts
        self._shards = shards
        self._parked: dict[tuple[bytes, int], tuple[list[list[RowBatch]], asyncio.TimerHandle]] = {}
        self._delivered: dict[bytes, list[Rows]] = {}
        shards.peers.handle(_STEP, self._on_step)
        shards.peers.handle(_PARK, self._on_park)
        shards.peers.handle(_DELIVER, self._on_deliver)

    async def run(self, job: Job, rows: Rows) -> Receipt:
        """Start a chain here. The receipt has all its results."""
        hops: list[Hop] = []
        number = 0
        if job.is_alone:
            with suppress(NotServing):
                number, rows = shortcut(job, rows, hops)
        if not rows or number == len(job.plan.steps):
            return Receipt(hops, [await _finished(job, rows)] if rows else [])
        delivered = self._delivered[job.name] = []
        try:
            receipt = await self._lead(job, number, await route(job, number, rows))
        finally:
            del self._delivered[job.name]
        receipt.hops[:0] = hops
        receipt.results += delivered
        return receipt

    async def _lead(self, job: Job, number: int, batches: Routes) -> Receipt:
        receipt, me = Receipt(), self._shards.peers.me
        while len(batches) == 1:
            [(peer, load)] = batches.items()
            if peer.id != me.id:
                receipt.absorb(await self._send(job, peer, number, load, _FORWARDED, 0))
                return receipt
            rows = await self._join(job, number, load, receipt)
            number += 1
            if not rows:
                return receipt
            if number == len(job.plan.steps):
                receipt.results.append(rows)
                return receipt
            batches = await route(job, number, rows)
        work = {peer: (load, 0) for peer, load in batches.items()}
        while work:
            calls = (
                self._send(job, peer, number, load, len(work), parked)
                for peer, (load, parked) in work.items()
            )
            for part in await gather_or_cancel(calls):
                receipt.absorb(part)
            addresses = {peer.id: peer for peer in receipt.parked}
            calls_made = Counter(peer.id for peer in receipt.parked)
            work = {addresses[node]: ([], count) for node, count in calls_made.items()}
            receipt.parked = []
            number += 1
        return receipt

    async def _work(self, job: Job, number: int, load: list[RowBatch], workers: int, parked: int) -> Receipt:
        """One worker's share of a round."""
        receipt = Receipt()
        rows = await self._join(job, number, load + self._collect(job.name, number, parked), receipt)
        if rows and number + 1 == len(job.plan.steps):
            receipt.results.append(rows)
        elif rows:
            batches = await route(job, number + 1, rows, workers)
            await gather_or_cancel(self._park(job, peer, number + 1, part) for peer, part in batches.items())
            receipt.parked += batches
        return receipt

    async def _join(self, job: Job, number: int, load: Sequence[RowBatch], receipt: Receipt) -> Rows:
        plan, budget, me = job.plan, job.client.budget, self._shards.peers.me
        step, parts = plan.steps[number], []
        for batch in _merged(load):
            started = time.perf_counter()
            matcher = Matcher(job, number, batch)
            try:
                rows = await matcher.joined()
            except NotServing as error:
                raise HolderFailed(me.id, error.detail) from error
            for constraint in step.tests:
                if rows:
                    rows = rows.filter(await holds(constraint, rows, Context(Lexicon(job), budget)))
            parts.append(rows)
            way = plan.lookup(number).route if batch.probe is None else f"bound {ROUTE_NAMES[batch.probe]}"
            receipt.hops.append(Hop(number, me, way, batch.shards, len(rows), time.perf_counter() - started))
            receipt.capped |= matcher.capped
        rows = Rows.concat([part.select(step.keep) for part in parts])
        if plan.distinct:
            rows = await budget.run(rows.distinct, len(rows))
        return await _finished(job, rows) if number + 1 == len(plan.steps) else rows

    async def _send(
        self, job: Job, peer: Contact, number: int, load: list[RowBatch], workers: int, parked: int
    ) -> Receipt:
        if peer.id == self._shards.peers.me.id:
            return await self._work(job, number, load, workers, parked)
        body = [job.to_wire(), number, [batch.to_wire() for batch in load], workers, parked]
        failure, receipt, messages, size = await job.client.call(peer, _STEP, body)
        job.client.traffic.messages += messages
        job.client.traffic.bytes += size
        if failure:
            raise HolderFailed(*failure)
        return Receipt.from_wire(receipt)

    async def _on_step(self, sender: Contact, body: Body) -> Body:
        wire, number, batches, workers, parked = body
        job, load = (
            Job.from_wire(wire, self._shards, self.texts),
            [RowBatch.from_wire(batch) for batch in batches],
        )
        traffic = job.client.traffic
        try:
            if workers == _FORWARDED:
                receipt = await self._lead(job, number, {self._shards.peers.me: load})
            else:
                receipt = await self._work(job, number, load, workers, parked)
            if receipt.results and sender.id != job.origin.id:
                await job.client.call(job.origin, _DELIVER, [job.name, [*map(rows_to_wire, receipt.results)]])
                receipt.results = []
        except HolderFailed as failure:
            return [[failure.node, failure.reason], None, traffic.messages, traffic.bytes]
        finally:
            job.client.budget.abandon()
        return [None, receipt.to_wire(), traffic.messages, traffic.bytes]

    async def _on_deliver(self, _: Contact, body: Body) -> Body:
        name, results = body
        if name in self._delivered:
            self._delivered[name] += [Rows(*rows) for rows in results]

    async def _park(self, job: Job, peer: Contact, number: int, load: list[RowBatch]) -> None:
        body = [job.name, number, [batch.to_wire() for batch in load], job.client.budget.seconds_left]
        await job.client.call(peer, _PARK, body)

    async def _on_park(self, _: Contact, body: Body) -> Body:
        name, number, batches, seconds = body
        if (name, number) not in self._parked:
            expiry = asyncio.get_running_loop().call_later(seconds, self._parked.pop, (name, number))
            self._parked[name, number] = [], expiry
        self._parked[name, number][0].append([RowBatch.from_wire(batch) for batch in batches])

    def _collect(self, name: bytes, number: int, expected: int) -> list[RowBatch]:
        loads: list[list[RowBatch]] = []
        if (name, number) in self._parked:
            loads, expiry = self._parked.pop((name, number))
            expiry.cancel()
        if len(loads) != expected:  # this node restarted between two rounds
            raise HolderFailed(self._shards.peers.me.id, "rows left for a step were lost")
        return [batch for load in loads for batch in load]


async def _finished(job: Job, rows: Rows) -> Rows:
    """What a leaf sends of its rows."""
    if job.plan.counting:
        return await job.budget.run(lambda: counted(rows), len(rows) if rows.columns else 0)
    return rows if job.limit is None else rows.slice(0, job.limit)


def _merged(load: Sequence[RowBatch]) -> Sequence[RowBatch]:
    """Routes that can share one reading of the store, joined into one."""
    if len(load) == 1:
        return load
    alike: dict[object, list[RowBatch]] = {}
    for batch in load:
        shards = batch.shards and tuple(batch.shards)
        alike.setdefault((batch.probe, shards if batch.probe is None else shards is None), []).append(batch)
    return [
        RowBatch(
            Rows.concat([batch.rows for batch in group]),
            group[0].shards and sorted({shard for batch in group for shard in batch.shards or ()}),
            group[0].probe,
        )
        for group in alike.values()
    ]


def counted(rows: Rows) -> Rows:
    """Each distinct row once, with COUNT: how many there were, or the sum of their COUNTs."""
    keys = rows.select(name for name in rows.columns if name != COUNT)
    if not rows or (not rows.columns):
        return rows.slice(0, 1).with_column(COUNT, np.full(min(len(rows), 1), len(rows), np.uint64))
    if len(rows.columns) == len(keys.columns) == 1:
        [(name, column)] = keys.columns.items()
        column = np.sort(column)
        starts = run_starts(column).nonzero()[0]
        return Rows(
            {name: column[starts], COUNT: np.diff(starts, append=len(rows)).astype(np.uint64)}, len(starts)
        )
    first, numbers = keys.groups()
    totals = np.zeros(len(first), np.uint64)
    np.add.at(totals, numbers, rows.columns.get(COUNT, np.uint64(1)))
    return keys.take(first).with_column(COUNT, totals)
