"""The `Source` of a query under `inference=owl`.

Its patterns match all that follows, and not only what is stored.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from atlas.algebra.query import Conjunction, Operator, Pattern
from atlas.engine.chains.joining import counted
from atlas.engine.chains.plan import COUNT
from atlas.engine.operators.compatible import bind
from atlas.engine.owl.axioms import SAME_AS, THING, owl
from atlas.engine.owl.closure import Closure
from atlas.engine.owl.equality import Equality
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import SCHEMA_CONCLUSIONS, Ontology, extension_of, has_extension
from atlas.engine.owl.reasoner import OwlReasoner
from atlas.engine.owl.solutions import atoms_of, counted_under_all_names, solutions, under_all_names
from atlas.engine.rows import Rows
from atlas.engine.source import Scope, Source, index_order
from atlas.rdf.columns import NO_IDS, Ids, Terms, as_ids, distinct, locate
from atlas.rdf.terms import RDF_TYPE, Term, term_id

# The rules conclude statements with these terms, which need not be stored.
_VOCABULARY = {
    term_id(term): term for term in (RDF_TYPE, SAME_AS, THING, owl("Nothing"), *SCHEMA_CONCLUSIONS)
}
_VOCABULARY_IDS = distinct(as_ids(_VOCABULARY))


class KnownTerms:
    """A source that also has the texts of OWL's vocabulary. All else goes to the one that it wraps."""

    def __init__(self, stored: Source) -> None:
        self._stored = stored

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stored, name)

    async def terms(self, ids: Ids) -> Terms:
        own = locate(ids, _VOCABULARY_IDS)[1]
        if not own.any():
            return await self._stored.terms(ids)
        return Terms.merge(
            [await self._stored.terms(ids[~own]), Terms.of(_VOCABULARY[each] for each in ids[own].tolist())]
        )

    async def few_terms(self, ids: Collection[int]) -> dict[int, Term]:
        own = {identifier: text for identifier, text in _VOCABULARY.items() if identifier in ids}
        return await self._stored.few_terms([each for each in ids if each not in own]) | own


class OwlSource(KnownTerms):
    """Each graph of a `GRAPH ?g` has a closure of its own, and any other scope has one for all its graphs."""

    def __init__(self, stored: Source, reasoner: OwlReasoner) -> None:
        super().__init__(stored)
        self._plain: Any = KnownTerms(stored)
        self._reasoner = reasoner
        self._version: object = None
        self._ontology: Ontology | None = None
        self._models: dict[Scope, tuple[Model, Closure]] = {}
        self._states_equality: dict[Scope, bool] = {}

    async def ontology(self) -> Ontology:
        # An update's later operations see what its earlier ones wrote.
        if (version := await self._stored.shared_version() or await self._stored.versions()) != self._version:
            self._version, self._ontology, self._models, self._states_equality = version, None, {}, {}
        self._ontology = self._ontology or await self._reasoner.ontology(self._plain)
        return self._ontology

    async def model(self, scope: Scope) -> tuple[Model, Closure]:
        ontology = await self.ontology()
        if scope not in self._models:
            self._models[scope] = await self._reasoner.model(self._plain, ontology, scope)
        return self._models[scope]

    async def _model_for(self, conjunction: Conjunction, scope: Scope) -> tuple[Model, Closure]:
        """Where rewriting is enough for the patterns, the closure is not worked out or brought up to date."""
        bare = Model(self._plain, scope, await self.ontology())
        atoms = [atom for pattern in conjunction.patterns for atom in atoms_of(pattern)]
        if scope in self._models or any(
            not has_extension(p, o) or bare.ontology.needs_rules(extension_of(p, o)) for _, p, o in atoms
        ):
            return await self.model(scope)
        if scope not in self._states_equality:
            patterns = bare.stored_patterns(extension_of(SAME_AS, None))
            found = [await self._stored.match(Conjunction((each,)), scope, limit=1) for each in patterns]
            self._states_equality[scope] = any(found)
        if self._states_equality[scope]:
            return await self.model(scope)
        return bare, Closure(bare.derived, bare.equality, NO_IDS, ())

    async def _as_stored(self, conjunction: Conjunction, scope: Scope) -> Conjunction | None:
        """The conjunction over stored statements that has the same solutions, if there is one."""
        if scope.variable:
            return None
        model, _ = await self._model_for(conjunction, scope)
        patterns = tuple(own for each in conjunction.patterns if (own := _stored_pattern(model, each)))
        return replace(conjunction, patterns=patterns) if len(patterns) == len(conjunction.patterns) else None

    async def match(
        self,
        conjunction: Conjunction,
        scope: Scope,
        *,
        seed: Rows | None = None,
        keep: Collection[str] | None = None,
        distinct: bool = False,
        limit: int | None = None,
    ) -> Rows:
        names = list(dict.fromkeys([*conjunction.variables, *filter(None, [scope.variable])]))
        names = [name for name in names if keep is None or name in keep]
        if stored := await self._as_stored(conjunction, scope):
            return await self._stored.match(
                stored, scope, seed=seed, keep=keep, distinct=distinct, limit=limit
            )
        if scope.variable:
            parts = [Rows.empty()]
            # A graph's solutions can be cut short unless they are still to be compared with its name.
            is_free = scope.variable not in conjunction.variables
            for graph, own in await self._graphs(conjunction, scope, seed):
                rows = await self.match(
                    conjunction,
                    Scope(frozenset({graph})),
                    seed=own,
                    keep=names if is_free else None,
                    distinct=distinct,
                    limit=limit if is_free else None,
                )
                parts.append(bind(rows, scope.variable, np.full(len(rows), graph, np.uint64)))
            rows = Rows.concat(parts)
        else:
            model, closure = await self._model_for(conjunction, scope)
            rows = await solutions(model, closure, conjunction, seed)
            rows = await under_all_names(model, conjunction, rows, seed, names if distinct else None, limit)
        rows = Rows({name: rows[name] for name in names}, len(rows))
        return (await self._stored.budget.run(rows.distinct, rows.weight) if distinct else rows).slice(
            0, limit
        )

    async def _graphs(
        self, conjunction: Conjunction, scope: Scope, seed: Rows | None
    ) -> list[tuple[int, Rows | None]]:
        """The graphs that the scope's variable can be, each with its part of the seed."""
        graphs = set((await self._stored.graphs()).tolist())
        graphs &= graphs if scope.graphs is None else scope.graphs
        if seed is None or scope.variable not in seed.columns:
            return [(graph, seed) for graph in sorted(graphs) if seed is None or len(seed)]
        given = seed[str(scope.variable)]
        return [
            (graph, seed.filter(given == graph).select(conjunction.variables))
            for graph in sorted(graphs.intersection(given.tolist()))
        ]

    async def first(self, pattern: Pattern, scope: Scope, limit: int) -> Rows:
        conjunction, budget = Conjunction((pattern,)), self._stored.budget
        names = [*index_order(pattern), *filter(None, [scope.variable])]
        if scope.variable and scope.variable not in conjunction.variables:
            parts = [Rows.empty(names)]
            for graph, _ in await self._graphs(conjunction, scope, None):
                own = await self.first(pattern, Scope(frozenset({graph})), limit)
                parts.append(own.with_column(scope.variable, np.full(len(own), graph, np.uint64)))
            rows = Rows.concat(parts)
        elif shared := await self._of_shared_names(conjunction, scope):
            equality, rows = shared
            return await budget.run(lambda: equality.first(rows, names, limit, budget), len(rows) + limit)
        else:
            rows = await self.match(conjunction, scope)
        return (await budget.run(lambda: rows.sorted_by(names), len(rows))).slice(0, limit)

    async def count(self, conjunction: Conjunction, scope: Scope, by: Sequence[str] = ()) -> tuple[Rows, Ids]:
        if stored := await self._as_stored(conjunction, scope):
            return await self._stored.count(stored, scope, by)
        budget = self._stored.budget
        if shared := await self._of_shared_names(conjunction, scope):
            rows = await budget.run(
                lambda: counted_under_all_names(*shared, by, budget), len(shared[1]) + len(shared[0])
            )
        else:
            found = await self.match(conjunction, scope, keep=by)
            rows = await budget.run(lambda: counted(found), found.weight)
        return rows.select(by), rows[COUNT]

    async def _of_shared_names(self, conjunction: Conjunction, scope: Scope) -> tuple[Equality, Rows] | None:
        """The solutions by their representatives, if there are any such and no test tells names apart."""
        if scope.variable or conjunction.constraints:
            return None
        model, closure = await self._model_for(conjunction, scope)
        if not len(model.equality):
            return None
        return model.equality, await solutions(model, closure, conjunction, None)

    async def estimate(self, conjunction: Conjunction) -> int:
        model = Model(self._plain, Scope(), await self.ontology())
        return min(
            [sum([await model.size(atom) for atom in atoms_of(each)]) for each in conjunction.patterns]
        )

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, summary: Operator, keep: Collection[str]
    ) -> tuple[Rows, Terms] | None:
        stored = await self._as_stored(conjunction, scope)
        return await self._stored.summarize(stored, scope, summary, keep) if stored else None

    def prober(self) -> None:
        return None


def _stored_pattern(model: Model, pattern: Pattern) -> Pattern | None:
    """An inverse will not do, since a stored object may be a literal, which is no subject."""
    atoms = atoms_of(pattern)
    if len(atoms) == 1:
        stored = model.as_stored(atoms[0])
        return stored if stored and stored.subject == pattern.subject else None
    return pattern if all(model.as_stored(atom) == Pattern(*atom) for atom in atoms) else None
