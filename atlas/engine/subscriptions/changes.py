"""Finding the statements of one commit that each watch meets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from atlas.algebra.query import ANY_STATEMENT
from atlas.engine.rows import Rows
from atlas.engine.source import DEFAULT_SCOPE, Scope, Source
from atlas.engine.subscriptions.derivations import among
from atlas.engine.subscriptions.watches import Fields, Watch, WatchIndex
from atlas.rdf.columns import SYSTEM_GRAPH, Ids, as_ids, distinct, locate
from atlas.shards.keys import KeyScheme
from atlas.shards.log.footprints import ANY, Footprint, Shape

# For each watch, three rows: the subjects, predicates and objects of statements that came or went.
Changes: TypeAlias = dict[Watch, Ids]


async def changes_in(
    writes: Footprint,
    version: int,
    index: WatchIndex[Any],
    source_at: Callable[[int], Source],
    scheme: KeyScheme,
) -> Changes:
    """The watched statements that a commit changed.

    If it is too large to list them, they are read before and after.
    """
    changes = listed_changes(writes, index)
    if changes is None:
        changes = await _compared(list(writes.shapes), index, source_at(version - 1), source_at(version))
    if any(watch.bounds for watch in changes):
        changes = await _within_bounds(changes, source_at(version), scheme)
    return changes


def listed_changes(writes: Footprint, index: WatchIndex[Any]) -> Changes | None:
    """The changes that each watch meets, or None if the footprint does not list the commit's statements."""
    met: dict[Watch, list[tuple[int, ...]]] = {}
    for shape in writes.shapes:
        if ANY in shape[:3]:
            return None
        for watch in index.meeting(shape[:3]) if shape[3] != SYSTEM_GRAPH else ():
            met.setdefault(watch, []).append(shape[:3])
    return {watch: np.array(statements, np.uint64).T for watch, statements in met.items()}


async def _compared(shapes: list[Shape], index: WatchIndex[Any], before: Source, after: Source) -> Changes:
    changes: Changes = {}
    for fields, constants in list(_possibly_met(shapes, index)):
        names = ["spo"[field] for field in fields]
        seed = Rows(
            {name: as_ids(each[at] for each in constants) for at, name in enumerate(names)}, len(constants)
        )
        parts = []
        for scope in (DEFAULT_SCOPE, Scope(None, "g")):
            old, new = [await source.match(ANY_STATEMENT, scope, seed=seed) for source in (before, after)]
            parts.append(await after.budget.run(partial(_difference, old, new, after), len(old) + len(new)))
        found = Rows.concat(parts)
        for key, statements in await after.budget.run(partial(_grouped, found, names), len(found)):
            changes |= dict.fromkeys(index.by_fields.get(fields, {}).get(key, ()), statements)
    return changes


def _possibly_met(
    shapes: list[Shape], index: WatchIndex[Any]
) -> Iterator[tuple[Fields, list[tuple[int, ...]]]]:
    for fields, by_constants in index.by_fields.items():
        # By the places among the watches' constants that a shape fixes, the values that it has there.
        written: dict[Fields, set[tuple[int, ...]]] = {}
        for shape in shapes:
            places = tuple(at for at, field in enumerate(fields) if shape[field] != ANY)
            written.setdefault(places, set()).add(tuple(shape[fields[at]] for at in places))
        if met := [
            constants
            for constants in by_constants
            if any(tuple(constants[at] for at in places) in values for places, values in written.items())
        ]:
            yield fields, met


def _difference(old: Rows, new: Rows, source: Source) -> Rows:
    gone, come = old.filter(~among(old, new, source.budget)), new.filter(~among(new, old, source.budget))
    return Rows.concat([gone.select("spo"), come.select("spo")])


def _grouped(statements: Rows, names: list[str]) -> list[tuple[tuple[int, ...], Ids]]:
    if not statements:
        return []
    firsts, numbers = (
        statements.select(names).groups() if names else ([0], np.zeros(len(statements), np.intp))
    )
    ordered = np.stack([statements[name] for name in "spo"]).take(numbers.argsort(), axis=1)
    groups = np.split(ordered, np.bincount(numbers).cumsum()[:-1], axis=1)
    keys = (tuple(statements[name].item(first) for name in names) for first in firsts)
    return list(zip(keys, groups, strict=True))


async def _within_bounds(changes: Changes, source: Source, scheme: KeyScheme) -> Changes:
    """Leave out the statements whose objects are certainly outside their watch's range."""
    bounded = {id(statements): statements for watch, statements in changes.items() if watch.bounds}
    terms = await source.terms(distinct(np.concatenate([each[2] for each in bounded.values()])))

    def narrowed() -> Changes:
        keyed = {
            at: (scheme.object_keys(each[2], terms), locate(each[2], terms.ids)[1])
            for at, each in bounded.items()
        }
        kept = dict(changes)
        for watch, statements in changes.items():
            if watch.bounds:
                ((indexes, keys), known), (index, low, high) = keyed[id(statements)], watch.bounds
                kept[watch] = statements.compress(
                    ~known | ((indexes == index) & (keys >= low) & (keys <= high)), axis=1
                )
        return {watch: statements for watch, statements in kept.items() if statements.size}

    return await source.budget.run(narrowed, sum(statements.shape[1] for statements in changes.values()))
