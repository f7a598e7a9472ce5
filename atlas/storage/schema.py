"""The LMDB databases of a store. Their names and sort orders are part of the stored format."""

from __future__ import annotations

from typing import Any

import lmdb

from atlas.storage.blocks import Layout
from atlas.storage.entries import KEY, G, Index, O, P, S

_BY_KEY = Layout(KEY, S, P, O)
_BY_VALUE = Layout(KEY, P, O, S)

LAYOUTS = {
    Index.SUBJECT: Layout(S, P, O, key_is=S),
    Index.PREDICATE: _BY_KEY,
    Index.OBJECT: Layout(O, P, S, key_is=O),
    Index.NUMBER: _BY_VALUE,
    Index.TIME: _BY_VALUE,
    Index.SUBJECT_PREDICATE: _BY_KEY,
    Index.SUBJECT_OBJECT: _BY_KEY,
    Index.PREDICATE_OBJECT: _BY_KEY,
    Index.STATEMENT: _BY_KEY,
}

# The live subject entries outside the default graph, again, so that one graph is cheap to read.
BY_GRAPH = Layout(G, S, P, O, key_is=S)

# Rows of a summary, which has a column for each shard.
DIGEST, LIVE, TOMBSTONES = range(3)
TERMS_SUMMARY = "terms"
CLOCK = b"clock"


class Databases:
    COUNT = 2 * len(Index) + 4

    def __init__(self, environment: lmdb.Environment) -> None:
        with environment.begin(write=True) as txn:

            def database(name: str) -> Any:
                return environment.open_db(name.encode(), txn=txn)

            self.live = {index: database(f"live-{index:d}") for index in Index}
            self.tombstones = {index: database(f"tombstones-{index:d}") for index in Index}
            self.by_graph = database("by-graph")
            self.terms = database("terms")
            self.summaries = database("summaries")
            self.records = database("records")
