"""The statements that simulated clients write, by number, and how to find them again in a store."""

from functools import cache

import numpy as np

from atlas.rdf.columns import Quads, locate
from atlas.shards.keys import KeyScheme
from atlas.shards.settings import NetworkSettings
from atlas.storage.entries import KEY, REMOVED, Claims, Index, O, P, S, mentioned_ids

COUNT = 400

VIEWS = {
    "subject": [Index.SUBJECT],
    "predicate": [Index.PREDICATE],
    "object": [Index.OBJECT, Index.NUMBER],
}


def _statement(number):
    value = f'"{(-3) ** (number % 23)}"^^<http://www.w3.org/2001/XMLSchema#integer>'
    return f"<urn:s{number // 2}>", f"<urn:p{number % 6}>", value if number % 8 == 5 else f"<urn:o{number}>"


_ALL = Claims.of(Quads.of(map(_statement, range(COUNT))))
_NUMBERS = {tuple(ids): number for number, ids in enumerate(_ALL.entries[[S, P, O]].T.tolist())}


def claims(numbers, removal=False):
    entries = _ALL.entries.take(list(numbers), axis=1)
    entries[-1] = REMOVED if removal else 0
    return Claims(entries, _ALL.terms.filter(locate(_ALL.terms.ids, mentioned_ids([entries]))[1]))


def term_ids(numbers):
    return np.unique(_ALL.entries[[S, P, O]][:, list(numbers)])


@cache
def homes(shard_bits):
    """For each view, the shard of each statement."""
    scheme = KeyScheme(NetworkSettings(shard_bits=shard_bits))
    batch, found = scheme.index(_ALL), {}
    for view, indexes in VIEWS.items():
        rows = np.concatenate([batch.entries[index] for index in indexes], axis=1)
        found[view] = dict(
            zip(_numbers(rows[S], rows[P], rows[O]), scheme.shards(rows[KEY]).tolist(), strict=True)
        )
    return found


@cache
def living_in(shard_bits, view, shard):
    return frozenset(number for number, home in homes(shard_bits)[view].items() if home == shard)


def scan(snapshot, view, shard, *, tombstones=False):
    return {
        number
        for index in VIEWS[view]
        for found in snapshot.table(index, tombstones=tombstones).scan([snapshot.key_range(shard)])
        for number in _numbers(found.column(S), found.column(P), found.column(O))
    }


def _numbers(*columns):
    return [_NUMBERS[ids] for ids in zip(*(column.tolist() for column in columns), strict=True)]
