"""The tables of a store. Their numbers and sort orders are part of the stored format."""

from __future__ import annotations

from atlas.storage.blocks import Layout
from atlas.storage.entries import KEY, G, Index, O, P, S

_BY_SUBJECT = Layout(S, P, O, key_is=S)
_BY_KEY = Layout(KEY, S, P, O)
_BY_VALUE = Layout(KEY, P, O, S)

LAYOUTS = {
    Index.SUBJECT: _BY_SUBJECT,
    Index.PREDICATE: _BY_KEY,
    Index.OBJECT: Layout(O, P, S, key_is=O),
    Index.NUMBER: _BY_VALUE,
    Index.TIME: _BY_VALUE,
    Index.SUBJECT_PREDICATE: _BY_KEY,
    Index.SUBJECT_OBJECT: _BY_KEY,
    Index.PREDICATE_OBJECT: _BY_KEY,
    Index.STATEMENT: _BY_KEY,
    Index.NAME: _BY_SUBJECT,
    Index.INNER: _BY_KEY,
}

# The subject entries outside the default graph, again, so that one graph is cheap to read.
BY_GRAPH = 15

TABLES: dict[int, Layout] = {int(index): layout for index, layout in LAYOUTS.items()}
TABLES[BY_GRAPH] = Layout(G, S, P, O, key_is=S)

# The rows of a table's counts, which have a column for each shard. LIVE counts the claims whose newest
# entry is an insertion, and CANCELS those whose oldest is a removal, which must be of an entry elsewhere.
STORED, REMOVALS, LIVE, CANCELS = range(4)
