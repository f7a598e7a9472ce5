"""The coarsest partition in which nodes of one class have edges of the same labels into the same classes.

Classes only ever split, so cycles need no special care. A round looks only at the nodes with an
edge to one that has just moved, so a long list does not cost a pass over the graph for each item.
"""

from __future__ import annotations

import numpy as np

from atlas.limits import Budget
from atlas.rdf.arrays import mix, spans
from atlas.rdf.columns import Ids, Positions, run_starts

_BATCH_NODES = 50_000


def offsets(owners: Positions, count: int) -> Positions:
    """Where the rows of each of `count` owners start, once sorted by owner, and where the last ones end."""
    return np.append(0, np.bincount(owners, minlength=count).cumsum())


def rows_of(starts: Positions, owners: Positions) -> Positions:
    return spans(starts[owners], starts[owners + 1] - starts[owners])


def set_hashes(owners: Positions, members: Ids, count: int) -> Ids:
    """For each owner, 64 bits that depend on the set of its members, and not on their order or repeats."""
    keys = mix(owners.astype(np.uint64), members)
    order = keys.argsort()
    once = order[run_starts(keys[order])]
    hashes = np.zeros(count, np.uint64)
    np.add.at(hashes, owners[once], mix(members[once], members[once]))
    return hashes


def refine(colours: Ids, sources: Positions, labels: Ids, targets: Positions, budget: Budget) -> Positions:
    """Each node's class, numbered from 0. Edges are sorted by source; nodes of two colours stay apart."""
    count = len(colours)
    classes = np.unique(colours, return_inverse=True)[1]
    sizes = np.bincount(classes, minlength=count)
    class_count = int(classes.max()) + 1
    outgoing, incoming = offsets(sources, count), offsets(targets, count)
    predecessors = sources[targets.argsort()]

    def outlook(nodes: Positions) -> Ids:
        budget.check()
        edges = rows_of(outgoing, nodes)
        owners = np.arange(len(nodes)).repeat(outgoing[nodes + 1] - outgoing[nodes])
        return set_hashes(owners, mix(labels[edges], classes[targets[edges]].astype(np.uint64)), len(nodes))

    suspects = np.arange(count)
    while len(suspects):
        batches = range(0, len(suspects), _BATCH_NODES)
        hashes = np.concatenate([outlook(suspects[start : start + _BATCH_NODES]) for start in batches])
        order = np.lexsort((hashes, classes[suspects]))
        suspects, old = suspects[order], classes[suspects[order]]
        firsts = np.flatnonzero(run_starts(old.astype(np.uint64), hashes[order]))
        parents, part_sizes = old[firsts], np.diff(firsts, append=len(suspects))

        # A suspect sees a class that is new, and its other classmates do not, so it must leave them.
        # Where none are left to keep the old number, the largest part does.
        np.subtract.at(sizes, parents, part_sizes)
        by_size = np.lexsort((-part_sizes, parents))
        largest = by_size[run_starts(parents[by_size].astype(np.uint64))]
        moves = np.ones(len(firsts), np.bool_)
        moves[largest[sizes[parents[largest]] == 0]] = False
        numbers = np.where(moves, class_count + moves.cumsum() - 1, parents)
        class_count += int(moves.sum())
        sizes[numbers] = part_sizes
        classes[suspects] = numbers.repeat(part_sizes)

        pointing = np.sort(predecessors[rows_of(incoming, suspects[moves.repeat(part_sizes)])])
        suspects = pointing[run_starts(pointing.astype(np.uint64))]
    return classes
