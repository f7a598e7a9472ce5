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

from atlas.engine.chains.job import ChainJob
from atlas.engine.chains.joining import StepJoin, counted
from atlas.engine.chains.lookups import ROUTE_NAMES
from atlas.engine.chains.matching import Matcher
from atlas.engine.chains.messages import DeliverRows, Hop, ParkRows, Receipt, RowBatch, RunStep, StepReply
from atlas.engine.chains.routing import Routes, route
from atlas.engine.chains.summaries import summarized
from atlas.engine.expressions import Context
from atlas.engine.holders.client import HolderFailed, gather_or_cancel
from atlas.engine.holders.texts import Texts
from atlas.engine.lexicon import Lexicon
from atlas.engine.rows import Rows
from atlas.errors import Damaged
from atlas.limits import MemoryPool
from atlas.overlay.messages import serve
from atlas.overlay.peers import Contact
from atlas.shards.access import NotServing, ShardAccess


class ChainRunner:
    """Starts the chains of this node's requests, and takes this node's steps in those of others."""

    def __init__(self, shards: ShardAccess, texts: Texts, memory: MemoryPool | None) -> None:
        self._memory = memory
        self.texts = texts
        self._shards = shards
        self._parked: dict[tuple[bytes, int], tuple[list[list[RowBatch]], asyncio.TimerHandle]] = {}
        self._delivered: dict[bytes, Receipt] = {}
        serve(shards.peers, RunStep, self._on_step)
        serve(shards.peers, ParkRows, self._on_park)
        serve(shards.peers, DeliverRows, self._on_deliver)

    async def run(self, job: ChainJob, rows: Rows) -> Receipt:
        """Start a chain here. The receipt has all its results."""
        delivered = self._delivered[job.name] = Receipt()
        try:
            receipt = await self._lead(job, 0, await route(job, 0, rows))
        finally:
            del self._delivered[job.name]
        receipt.absorb(delivered)
        return receipt

    async def _lead(self, job: ChainJob, number: int, batches: Routes) -> Receipt:
        receipt, me = Receipt(), self._shards.peers.me
        while len(batches) == 1:
            [(peer, load)] = batches.items()
            if peer.id != me.id:
                receipt.absorb(await self._send(job, peer, number, load, None, 0))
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

    async def _work(
        self, job: ChainJob, number: int, load: list[RowBatch], workers: int, parked: int
    ) -> Receipt:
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

    async def _join(self, job: ChainJob, number: int, load: Sequence[RowBatch], receipt: Receipt) -> Rows:
        plan, budget, me = job.plan, job.client.budget, self._shards.peers.me
        parts = []
        for batch in _merged(load):
            started = time.perf_counter()
            matcher, join = Matcher(job, number, batch), StepJoin(job, number, batch.rows)
            try:
                joined = await matcher.joined(join.at_once)
            except (NotServing, Damaged) as error:
                raise HolderFailed.of(me.id, error) from error
            parts.append(await join.finish(joined))
            way = plan.lookup(number).route if batch.probe is None else f"bound {ROUTE_NAMES[batch.probe]}"
            receipt.hops.append(Hop(number, me, way, batch.shards, join.made, time.perf_counter() - started))
            receipt.capped |= matcher.capped or join.capped
        if plan.counting and number + 1 == len(plan.steps):
            return await budget.run(lambda: _total(parts), sum(part.weight for part in parts if part.columns))
        rows = Rows.concat(parts)
        if plan.distinct:
            rows = await budget.run(rows.distinct, rows.weight)
        return await _finished(job, rows, receipt) if number + 1 == len(plan.steps) else rows

    async def _send(
        self,
        job: ChainJob,
        peer: Contact,
        number: int,
        load: list[RowBatch],
        workers: int | None,
        parked: int,
    ) -> Receipt:
        if workers and peer.id == self._shards.peers.me.id:
            return await self._work(job, number, load, workers, parked)
        reply = await job.client.call(peer, RunStep(job.ticket(), number, load, workers, parked))
        job.client.traffic.messages += reply.messages
        job.client.traffic.bytes += reply.size
        if reply.failure:
            raise HolderFailed(*reply.failure)
        return reply.receipt or Receipt()

    async def _on_step(self, sender: Contact, step: RunStep) -> StepReply:
        job = ChainJob.of(step.job, self._shards, self.texts)
        job.budget.pool = self._memory
        traffic = job.client.traffic
        try:
            if step.workers is None:
                receipt = await self._lead(job, step.number, {self._shards.peers.me: step.batches})
            else:
                receipt = await self._work(job, step.number, step.batches, step.workers, step.parked)
            if receipt.results and sender.id != job.origin.id:
                await job.client.call(job.origin, DeliverRows(job.name, receipt.results, receipt.terms))
                receipt.results, receipt.terms = [], []
        except HolderFailed as failure:
            return StepReply(None, (failure.node, failure.reason), traffic.messages, traffic.bytes)
        finally:
            job.client.budget.abandon()
        return StepReply(receipt, None, traffic.messages, traffic.bytes)

    async def _on_deliver(self, _: Contact, delivery: DeliverRows) -> None:
        if delivery.job in self._delivered:
            self._delivered[delivery.job].absorb(Receipt(results=delivery.results, terms=delivery.terms))

    async def _park(self, job: ChainJob, peer: Contact, number: int, load: list[RowBatch]) -> None:
        await job.client.call(peer, ParkRows(job.name, number, load, job.client.budget.seconds_left))

    async def _on_park(self, _: Contact, parking: ParkRows) -> None:
        key = parking.job, parking.number
        if key not in self._parked:
            self._parked[key] = (
                [],
                asyncio.get_running_loop().call_later(parking.seconds, self._parked.pop, key),
            )
        self._parked[key][0].append(parking.batches)

    def _collect(self, name: bytes, number: int, expected: int) -> list[RowBatch]:
        loads: list[list[RowBatch]] = []
        if (name, number) in self._parked:
            loads, expiry = self._parked.pop((name, number))
            expiry.cancel()
        if len(loads) != expected:  # this node restarted between two rounds
            raise HolderFailed(self._shards.peers.me.id, "rows left for a step were lost")
        return [batch for load in loads for batch in load]


async def _finished(job: ChainJob, rows: Rows, receipt: Receipt) -> Rows:
    """What a leaf sends of its rows."""
    if job.plan.summary and rows:
        rows, terms = await summarized(job.plan.summary, rows, Context(Lexicon(job), job.budget))
        receipt.terms.append(terms)
    return rows if job.limit is None else rows.slice(0, job.limit)


def _total(parts: Sequence[Rows]) -> Rows:
    counts = list(map(counted, parts))
    return counts[0] if len(counts) == 1 else counted(Rows.concat(counts))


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
