"""A node's ontology and closures, each carried from its own version to the one that is read."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from atlas.algebra.query import ANY_STATEMENT
from atlas.algebra.recent import Recent
from atlas.engine.owl.axioms import read_axioms
from atlas.engine.owl.closure import Closure, close, revise
from atlas.engine.owl.loops import FEW_ROWS, PROBED_AT_MOST
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import Ontology
from atlas.engine.rows import Rows, has_match
from atlas.engine.source import Scope, Source
from atlas.limits import GB
from atlas.rdf.columns import SYSTEM_GRAPH, Mask
from atlas.shards.log.footprints import ANY, Footprint, Shape
from atlas.storage.entries import Index

_BYTES_A_FACT, _BYTES_A_CLOSURE = 16, 50_000


class OwlReasoner:
    """It holds only caches. What a transaction's own changes lead to is never kept."""

    def __init__(self) -> None:
        self._ontology: tuple[int, Ontology] | None = None
        self._closures: Recent[tuple[int, Ontology, Closure]] = Recent(GB, largest=GB)

    async def ontology(self, source: Source) -> Ontology:
        version, known = await source.shared_version(), self._ontology
        writes = known and await source.writes_since(known[0])
        if (
            known
            and writes is not None
            and not any(Footprint([each]).overlaps(known[1].axioms.footprint) for each in writes)
        ):
            ontology = known[1]
        else:
            axioms = await read_axioms(source)
            if known and known[1].axioms.statements == axioms.statements:
                ontology = known[1]
            else:
                ontology = await source.budget.run(partial(Ontology, axioms), 10 * len(axioms.statements))
                # Closures go by the ontology's identity, and another query may have made this one meanwhile.
                if self._ontology and self._ontology[1].axioms.statements == axioms.statements:
                    ontology = self._ontology[1]
        if version is not None and (self._ontology is None or version >= self._ontology[0]):
            self._ontology = version, ontology
        return ontology

    async def model(self, source: Source, ontology: Ontology, scope: Scope) -> tuple[Model, Closure]:
        """All that holds in the merged graphs of a scope."""
        version, model, closure = await source.shared_version(), Model(source, scope, ontology), None
        known = self._closures.get(scope)
        if known and known[1] is ontology and (writes := await source.writes_since(known[0])) is not None:
            closure = await _carried(model, known[2], writes)
        closure = closure or await close(model)
        known = self._closures.get(scope)  # another query may have kept a later one meanwhile
        if version is not None and (not known or version > known[0]):
            size = _BYTES_A_CLOSURE + _BYTES_A_FACT * (len(closure.derived) + 3 * len(closure.equality))
            self._closures.put(scope, (version, ontology, closure), size, replace=True)
        return replace(model, derived=closure.derived, equality=closure.equality), closure


async def _carried(model: Model, closure: Closure, writes: set[Shape]) -> Closure | None:
    """The closure after the writes, or None if they are too many to be listed, and could matter."""
    assert model.scope is not None
    if writes and model.ontology.joins_types:
        return None
    graphs, read = model.scope.graphs, model.ontology.predicates_read
    relevant = {
        (s, p, o)
        for s, p, o, g in writes
        if g != SYSTEM_GRAPH and (graphs is None or g == ANY or g in graphs) and (p == ANY or p in read)
    }
    if not relevant:
        return closure
    if any(ANY in each for each in relevant):
        return None
    touched = Rows(dict(zip("spo", np.array(list(relevant), np.uint64).T.copy(), strict=True)), len(relevant))
    is_stored = await _are_stored(model.source, model.scope, touched)
    return await revise(model, closure, touched.filter(is_stored), touched.filter(~is_stored))


async def _are_stored(source: Source, scope: Scope, statements: Rows) -> Mask:
    if len(statements) <= FEW_ROWS and (prober := source.prober()):
        keys = list(zip(*(statements[name].tolist() for name in "spo"), strict=True))
        if (found := await prober.probe(Index.SUBJECT, keys, scope, PROBED_AT_MOST)) is not None:
            return np.isin(np.arange(len(keys)), found[0])
    return has_match(
        statements, await source.match(ANY_STATEMENT, scope, seed=statements), "spo", source.budget
    )
