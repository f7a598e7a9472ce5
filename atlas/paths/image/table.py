"""Statements with dense ids and BRAHMS's three indexes, as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from atlas.paths.arrays import NO_EDGES, Edges, Numbers, run_offsets, sorting_order
from atlas.rdf.arrays import spans
from atlas.rdf.columns import Ids, Positions, distinct


@dataclass(frozen=True, slots=True)
class StatementTable:
    """Statements that can be found by subject, by object and by property.

    A dense id is a place in `nodes`, `properties` or `graphs`, which are sorted.

    Rows are in the order of their subjects, so a shard's rows are one run. The other two indexes list row
    numbers.
    """

    nodes: Ids
    properties: Ids
    graphs: Ids
    s: Numbers
    p: Numbers
    o: Numbers
    g: Numbers
    subject_starts: Positions
    object_starts: Positions
    by_object: Numbers
    property_starts: Positions
    by_property: Numbers

    @classmethod
    def build(cls, edges: Edges) -> StatementTable:
        nodes = distinct(np.concatenate([edges[0], edges[2]]))
        properties, graphs = distinct(edges[1]), distinct(edges[3])
        s = _dense(edges[0], nodes)
        order = sorting_order(s)
        s, p, o = s[order], _dense(edges[1], properties)[order], _dense(edges[2], nodes)[order]
        return cls(
            nodes,
            properties,
            graphs,
            s,
            p,
            o,
            _dense(edges[3], graphs)[order],
            subject_starts=run_offsets(s, len(nodes)),
            object_starts=run_offsets(o, len(nodes)),
            by_object=sorting_order(o).astype(np.int32),
            property_starts=run_offsets(p, len(properties)),
            by_property=sorting_order(p).astype(np.int32),
        )

    def __len__(self) -> int:
        return len(self.s)

    def edges(self, rows: Numbers) -> Edges:
        s, p, o, g = self.s[rows], self.p[rows], self.o[rows], self.g[rows]
        return np.stack([self.nodes[s], self.properties[p], self.nodes[o], self.graphs[g]])

    def around(self, nodes: Numbers, outgoing: bool) -> tuple[Numbers, Numbers, Numbers]:
        """For each statement that leaves or enters one of the nodes: that node, the other, and the row."""
        offsets = self.subject_starts if outgoing else self.object_starts
        starts = offsets[nodes]
        lengths = offsets[nodes + 1] - starts
        places = spans(starts, lengths)
        if outgoing:
            return nodes.repeat(lengths), self.o[places], places
        rows = self.by_object[places]
        return nodes.repeat(lengths), self.s[rows], rows

    def degrees(self, nodes: Numbers) -> Positions:
        leaving = self.subject_starts[nodes + 1] - self.subject_starts[nodes]
        return leaving + self.object_starts[nodes + 1] - self.object_starts[nodes]

    def with_property(self, identifier: int) -> Numbers:
        low, high = (self.properties.searchsorted(np.uint64(identifier), side) for side in ("left", "right"))
        return self.by_property[self.property_starts[low] : self.property_starts[high]]

    def in_shards(self, shards: Ids, shard_bits: int) -> Positions:
        """The rows whose subjects lie in the sorted `shards`."""
        lowest = shards << np.uint64(64 - shard_bits)
        highest = lowest | np.uint64((1 << 64 - shard_bits) - 1)
        starts = self.subject_starts[self.nodes.searchsorted(lowest)]
        return spans(starts, self.subject_starts[self.nodes.searchsorted(highest, "right")] - starts)


def _dense(ids: Ids, among: Ids) -> Numbers:
    return among.searchsorted(ids).astype(np.int32)


NO_TABLE = StatementTable.build(NO_EDGES)
