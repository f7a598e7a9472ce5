"""Where rows go for their next step: to the pattern's constant (QC), or each to its own values (SBV)."""

from __future__ import annotations

import numpy as np

from atlas.engine.chains.job import KEY_COLUMN, ChainJob
from atlas.engine.chains.lookups import EVERYWHERE, combined_index
from atlas.engine.chains.messages import RowBatch
from atlas.engine.rows import Rows
from atlas.overlay.peers import Contact
from atlas.rdf.arrays import mix
from atlas.rdf.columns import Ids, as_ids
from atlas.shards.keys import COMBINED, predicate_key, predicate_keys
from atlas.storage.entries import Index, O, P, S

# Rough costs in microseconds. Only their ratios matter.
_PROBE, _SCANNED_ENTRY, _SENT_ROW, _MESSAGE = 6.0, 0.015, 0.05, 250.0
_MAX_COUNTED = 500

Routes = dict[Contact, list[RowBatch]]


async def route(job: ChainJob, number: int, rows: Rows, senders: int = 1) -> Routes:
    """Routes for step `number`, at most one call's worth a node. `senders` nodes are doing the same."""
    shards, alone = job.client.shards, job.is_alone
    index = _probed_index(job, number, rows)
    if (
        index is not None
        and job.plan.algorithm == "auto"
        and not _probing_pays(job, number, index, rows, senders, alone)
    ):
        index = None
    if index is None:
        return {shards.peers.me: [RowBatch(rows, None)]} if alone else await _to_constant(job, number, rows)
    rows = _keyed(job, number, index, rows)
    if alone:
        return {shards.peers.me: [RowBatch(rows, None, index)]}
    shares = await _split(job, rows, keys_of(job, number, index, rows))
    return {peer: [RowBatch(share, held, index)] for peer, held, share in shares}


def keys_of(job: ChainJob, number: int, index: Index, rows: Rows) -> Ids:
    if KEY_COLUMN in rows.columns:
        return rows[KEY_COLUMN]
    return rows[job.plan.steps[number].variables[S if index is Index.SUBJECT else O]]


def _probed_index(job: ChainJob, number: int, rows: Rows) -> Index | None:
    """The index that SBV would probe with the rows' values, or None where a constant is the better key."""
    step = job.plan.steps[number]
    bound = [field for field, name in step.variables.items() if name in rows.columns]
    if not bound or (job.plan.algorithm == "qc" and job.plan.lookup(number).route != EVERYWHERE):
        return None
    if job.plan.combines_keys:
        single = [field for field, terms in step.constants.items() if len(terms) == 1]
        if (index := combined_index([*bound, *single])) is not None:
            return index
    for field, index in ((S, Index.SUBJECT), (O, Index.OBJECT), (P, Index.PREDICATE)):
        if field in step.constants:
            break
        if field in bound:
            return index
    return None


def _probing_pays(job: ChainJob, number: int, index: Index, rows: Rows, senders: int, alone: bool) -> bool:
    lookup, matches = job.plan.lookup(number), job.plan.steps[number].matches
    if lookup.route == EVERYWHERE:
        return True
    probing, scanning = len(rows) * senders * _PROBE, matches * _SCANNED_ENTRY
    if not alone:
        scheme, peers = job.client.shards.scheme, job.client.shards.peers
        # Each sender makes a call to each of its next nodes, and the leader one more to each of those.
        nodes = len(peers.contacts()) + 1
        groups = max(nodes / scheme.settings.replicas, 1)
        holders = min(len(lookup.shards(scheme)), groups)
        reached = min(len(rows), holders) if _splits_by_subject(job, number, rows) else holders
        calls = senders * min(_key_count(job, number, index, rows), groups)
        probing += (calls + min(calls, nodes)) * _MESSAGE
        scanning += (senders * reached + holders) * _MESSAGE + senders * holders * len(rows) * _SENT_ROW
    return probing < scanning


def _key_count(job: ChainJob, number: int, index: Index, rows: Rows) -> int:
    """About how many keys the rows would probe.

    Rows with the same values go to one node, however many they are.
    """
    if len(rows) > _MAX_COUNTED:
        return len(rows)
    fields = COMBINED.get(index) or ({Index.SUBJECT: S, Index.OBJECT: O}.get(index, P),)
    variables = job.plan.steps[number].variables
    columns = (rows[variables[field]].tolist() for field in fields if field in variables)
    return len(set(zip(*columns, strict=True)))


def _splits_by_subject(job: ChainJob, number: int, rows: Rows) -> bool:
    """Whether the rows can be divided among a predicate's four keys by their subjects."""
    step, lookup = job.plan.steps[number], job.plan.lookup(number)
    return (
        lookup.route == "predicate" and len(step.constants[P]) == 1 and step.variables.get(S) in rows.columns
    )


async def _to_constant(job: ChainJob, number: int, rows: Rows) -> Routes:
    step, lookup = job.plan.steps[number], job.plan.lookup(number)
    if _splits_by_subject(job, number, rows):
        keys = predicate_key(as_ids(step.constants[P]), rows[step.variables[S]])
        return {peer: [RowBatch(share, held)] for peer, held, share in await _split(job, rows, keys)}
    readers = await job.client.shards.readers(lookup.shards(job.plan.scheme), job.avoid)
    return {peer: [RowBatch(rows, held)] for peer, held in readers.items()}


def _keyed(job: ChainJob, number: int, index: Index, rows: Rows) -> Rows:
    step = job.plan.steps[number]
    if index in COMBINED:
        columns = [
            rows[step.variables[field]]
            if field in step.variables
            else as_ids(step.constants[field]).repeat(len(rows))
            for field in COMBINED[index]
        ]
        return rows.with_column(KEY_COLUMN, mix(*columns))
    if index is Index.PREDICATE:
        parts = [
            rows.with_column(KEY_COLUMN, rows[step.variables[P]] ^ part) for part in as_ids(predicate_keys(0))
        ]
        return Rows.concat(parts)
    return rows


async def _split(job: ChainJob, rows: Rows, keys: Ids) -> list[tuple[Contact, list[int], Rows]]:
    scheme = job.plan.scheme
    homes = scheme.shards(keys)
    readers = await job.client.shards.readers(np.bincount(homes).nonzero()[0].tolist(), job.avoid)

    def split() -> list[tuple[Contact, list[int], Rows]]:
        reader_of = np.zeros(scheme.shard_count, np.int16)
        for at, held in enumerate(readers.values()):
            reader_of[held] = at
        chosen = reader_of[homes]
        return [(peer, held, rows.filter(chosen == at)) for at, (peer, held) in enumerate(readers.items())]

    return await job.client.budget.run(split, len(rows) // 10)
