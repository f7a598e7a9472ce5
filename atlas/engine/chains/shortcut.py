"""The start of a chain in plain Python, for as long as its rows are few and this node has every shard.

A look-up joins a handful of rows at each step, and there the fixed costs of routing, of a snapshot
and of each NumPy call outweigh the reading. A step that does not fit is left, with all that follow
it, to the `Runner`, which gives the same rows.
"""

from __future__ import annotations

import time
from itertools import repeat
from typing import TypeAlias

import numpy as np

from atlas.engine.chains.job import Job
from atlas.engine.chains.lookups import EVERYWHERE
from atlas.engine.chains.messages import Hop
from atlas.engine.chains.plan import Plan, Step
from atlas.engine.rows import Rows
from atlas.engine.shard_client import ShardClient
from atlas.rdf.columns import SYSTEM_GRAPH
from atlas.storage.blocks import Prefix
from atlas.storage.entries import Index, O, P, S
from atlas.storage.snapshot import Snapshot

# Probes and rows, for one step and for all. The event loop waits meanwhile.
_MOST_A_STEP, _MOST_IN_ALL = 300, 2_000
# With this many rows, probing for each takes as long as starting a scan; each further row, as long as
# scanning so many entries.
_FREE_PROBES, _ENTRIES_A_PROBE = 50, 150

_Columns: TypeAlias = dict[str, list[int]]


def shortcut(job: Job, start: Rows, hops: list[Hop]) -> tuple[int, Rows]:
    """How many steps were taken, and the rows after them."""
    if start.length > _MOST_A_STEP:
        return 0, start
    columns = {name: column.tolist() for name, column in start.columns.items()}
    done, columns, length = take_steps(job.plan, job.client, columns, start.length, hops)
    if not done:
        return 0, start
    return done, Rows({name: np.array(column, np.uint64) for name, column in columns.items()}, length)


def take_steps(
    plan: Plan, client: ShardClient, columns: _Columns, length: int, hops: list[Hop] | None = None
) -> tuple[int, _Columns, int]:
    """`shortcut` on lists. It stops early when no rows are left."""
    done, work = 0, 0
    if plan.algorithm != "auto" or plan.scope.variable:
        return done, columns, length
    shards = client.shards
    with shards.read_now(client.view, None) as snapshot:
        while done < len(plan.steps) and length and work < _MOST_IN_ALL:
            started = time.perf_counter()
            if (joined := _join(plan, done, snapshot, columns, length)) is None:
                break
            work += length + joined[2]
            route, columns, length = joined
            if hops is not None:
                hops.append(Hop(done, shards.peers.me, route, None, length, time.perf_counter() - started))
            if plan.distinct and length > 1:
                different = dict.fromkeys(zip(*columns.values(), strict=True))
                columns = dict(zip(columns, map(list, zip(*different, strict=True)), strict=True))
                length = len(different) or 1
            done += 1
    return done, columns, length


def _join(
    plan: Plan, number: int, snapshot: Snapshot, columns: _Columns, length: int
) -> tuple[str, _Columns, int] | None:
    """The route taken and the rows that the step keeps, or None where it is not for here."""
    step, graphs = plan.steps[number], plan.scope.graphs
    if not step.is_plain or length > _FREE_PROBES + step.matches // _ENTRIES_A_PROBE:
        return None
    sees = SYSTEM_GRAPH.__ne__ if graphs is None else graphs.__contains__
    if step.subjects_under and (subjects := columns.get(step.variables[S])):
        listed = snapshot.table(Index.OBJECT).lister(sees).completing(step.subjects_under, subjects)
        kept = [at for at, subject in enumerate(subjects) if subject in listed]
        return "object", _taken(columns, step, kept), len(kept)
    known = {field: columns[name] for field, name in step.variables.items() if name in columns}
    if (way := _probes(step, known, length) if known else _constant(plan, number, length)) is None:
        return None
    route, index, prefixes, settled = way
    fresh = {
        field: name for field, name in step.variables.items() if field not in known and name in step.keep
    }
    unsettled = [field for field in (*step.constants, *known) if field not in settled]
    found = snapshot.table(index).lister(sees).starting(prefixes, [*fresh, *unsettled], _MOST_A_STEP)
    if found is None:
        return None
    origins, values = found
    if not known:
        origins = [0] * len(origins)
    for field in reversed(unsettled):
        read = values.pop()
        if field in known:
            fits = [at for at, value in enumerate(read) if value == known[field][origins[at]]]
        else:
            fits = [at for at, value in enumerate(read) if value in step.constants[field]]
        origins, *values = ([column[at] for at in fits] for column in (origins, *values))
    joined = _taken(columns, step, origins)
    joined.update(zip(fresh.values(), values, strict=True))
    return route, joined, len(origins)


def _taken(columns: _Columns, step: Step, places: list[int]) -> _Columns:
    return {name: [*map(column.__getitem__, places)] for name, column in columns.items() if name in step.keep}


# A route's name, the index, what the wanted entries start with, and the fields that this settles.
_Way: TypeAlias = tuple[str, Index, list[Prefix], tuple[int, ...]]


def _constant(plan: Plan, number: int, length: int) -> _Way | None:
    lookup = plan.lookup(number)
    if length > 1 or plan.steps[number].matches > _MOST_A_STEP:
        return None
    if lookup.route == EVERYWHERE or len(lookup.ranges) != 1:
        return None
    [(index, ranges)] = lookup.ranges
    return lookup.route, index, [low for low, _ in ranges], lookup.exact


def _probes(step: Step, known: dict[int, list[int]], length: int) -> _Way | None:
    """One prefix for each row."""
    order: tuple[int, ...]
    if S in known or len(step.constants.get(S, ())) == 1:
        route, index, order = "bound subject", Index.SUBJECT, (S, P, O)
    elif O in known:
        route, index, order = "bound object", Index.OBJECT, (O, P)
    else:
        return None
    parts: list[list[int] | repeat[int]] = []
    for field in order:
        if field in known:
            parts.append(known[field])
        elif len(terms := step.constants.get(field, ())) == 1:
            parts.append(repeat(next(iter(terms)), length))
        else:
            break
    return route, index, list(zip(*parts, strict=True)), order[: len(parts)]
