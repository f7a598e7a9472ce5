"""Reading from the network the shards that an image lags behind."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from atlas.engine.lexicon import Lexicon
from atlas.engine.source import Source
from atlas.paths.arrays import NO_EDGES, Edges
from atlas.paths.image.image import Image, ShardStatements, Versions, by_kind
from atlas.rdf.columns import SYSTEM_GRAPH, Ids, Mask, distinct, locate
from atlas.rdf.terms import TRIPLE_OPENING

# The statements as read, and their tables while those are built.
_BYTES_A_STATEMENT = 100
_SHARDS_A_REQUEST = 32
_TERMS_A_REQUEST = 100_000


def stale_shards(held: Versions, current: Sequence[int]) -> list[int]:
    if len(held) != len(current):
        return list(range(len(current)))
    return [shard for shard, version in enumerate(current) if held[shard] != version]


async def read(
    source: Source, known: Image, current: Sequence[int], graphs: frozenset[int] | None = None
) -> ShardStatements:
    """What brings `known` up to the `current` versions, which are those of `source`."""
    shards = stale_shards(known.versions, current)
    if not shards:
        return ShardStatements(shards, tuple(current), NO_EDGES, NO_EDGES, NO_EDGES)
    edges = await _statements(source, shards, graphs)
    is_literal = await _literal_objects(source, edges, known)
    return ShardStatements(
        shards, tuple(current), *await source.budget.run(lambda: by_kind(edges, is_literal), edges.size)
    )


async def _statements(source: Source, shards: Sequence[int], graphs: frozenset[int] | None) -> Edges:
    parts, total = [NO_EDGES], 0
    for start in range(0, len(shards), _SHARDS_A_REQUEST):
        rows = await source.statements(shards[start : start + _SHARDS_A_REQUEST], graphs)
        rows = rows.filter(rows["g"] != SYSTEM_GRAPH)
        total += len(rows)
        source.budget.check_memory(
            total * _BYTES_A_STATEMENT, f"building a path image of {total:,} statements"
        )
        parts.append(np.stack([rows[name] for name in "spog"]))
    return await source.budget.run(lambda: np.concatenate(parts, axis=1), total)


async def _literal_objects(source: Source, edges: Edges, known: Image) -> Mask:
    """Which objects are literals. Few need their text fetched."""
    run = source.budget.run
    objects, is_literal, is_known = await run(lambda: _recognise(edges, known), edges.size)
    unknown = (~is_known).nonzero()[0]
    for start in range(0, len(unknown), _TERMS_A_REQUEST):
        terms = await Lexicon(source).terms(objects[unknown[start : start + _TERMS_A_REQUEST]])
        places = await run(partial(objects.searchsorted, terms.ids), len(terms))
        is_literal[places] = terms.starting('"') | terms.starting(TRIPLE_OPENING)
    which = await run(lambda: objects.searchsorted(edges[2]), edges.size)
    literal: Mask = is_literal[which]
    return literal


def _recognise(edges: Edges, known: Image) -> tuple[Ids, Mask, Mask]:
    objects = distinct(edges[2])
    is_resource = locate(objects, distinct(edges[0]))[1]
    for layer in (known.links, known.schema):
        is_resource |= layer.vertices(objects)[1]
    is_literal = np.zeros(len(objects), np.bool_)
    for table in (known.literals.base, known.literals.added):
        nodes, found = locate(objects, table.nodes)
        nodes = nodes[found]
        is_literal[found] |= table.object_starts[nodes + 1] > table.object_starts[nodes]
    return objects, is_literal, is_literal | is_resource
