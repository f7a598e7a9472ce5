"""The `Source` of a query under `inference=owl`.

Its patterns match all that follows, and not only what is stored.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from atlas.algebra.analysis import all_of, mentioned, names_of
from atlas.algebra.query import Conjunction, OneOf, Operator, Pattern
from atlas.engine.chains.joining import counted
from atlas.engine.chains.plan import COUNT
from atlas.engine.expressions import Context, holds
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.compatible import bind, joined
from atlas.engine.owl.axioms import SAME_AS, THING, owl
from atlas.engine.owl.closure import Closure
from atlas.engine.owl.datatypes import are_literals
from atlas.engine.owl.facts import mapped
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import SCHEMA_CONCLUSIONS, Ontology, extension_of, has_extension
from atlas.engine.owl.reasoner import OwlReasoner
from atlas.engine.owl.rules import Atom
from atlas.engine.rows import UNIT, Rows, has_match
from atlas.engine.source import Scope, Source, index_order
from atlas.rdf.columns import NO_IDS, Ids, Terms, as_ids, distinct, locate
from atlas.rdf.terms import RDF_TYPE, Term, is_resource, term_id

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
        atoms = [atom for pattern in conjunction.patterns for atom in _atoms(pattern)]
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
            rows = await self._by_graph(conjunction, scope, scope.variable, seed)
        else:
            model, closure = await self._model_for(conjunction, scope)
            rows = await _solutions(model, closure, conjunction, seed, names if distinct else None, limit)
        rows = Rows({name: rows[name] for name in names}, len(rows))
        return (await self._stored.budget.run(rows.distinct, rows.weight) if distinct else rows).slice(
            0, limit
        )

    async def _by_graph(self, conjunction: Conjunction, scope: Scope, name: str, seed: Rows | None) -> Rows:
        graphs = set((await self._stored.graphs()).tolist())
        graphs &= graphs if scope.graphs is None else scope.graphs
        parts = [Rows.empty()]
        for graph in sorted(graphs):
            own = seed
            if seed is not None and name in seed.columns:
                own = seed.filter(seed[name] == graph).select(conjunction.variables)
            if own is None or len(own):
                rows = await self.match(conjunction, Scope(frozenset({graph})), seed=own)
                parts.append(bind(rows, name, np.full(len(rows), graph, np.uint64)))
        return Rows.concat(parts)

    async def first(self, pattern: Pattern, scope: Scope, limit: int) -> Rows:
        rows = await self.match(Conjunction((pattern,)), scope)
        names = [*index_order(pattern), *filter(None, [scope.variable])]
        return (await self._stored.budget.run(lambda: rows.sorted_by(names), len(rows))).slice(0, limit)

    async def count(self, conjunction: Conjunction, scope: Scope, by: Sequence[str] = ()) -> tuple[Rows, Ids]:
        if stored := await self._as_stored(conjunction, scope):
            return await self._stored.count(stored, scope, by)
        found = await self.match(conjunction, scope, keep=by)
        rows = await self._stored.budget.run(lambda: counted(found), found.weight)
        return rows.select(by), rows[COUNT]

    async def estimate(self, conjunction: Conjunction) -> int:
        model = Model(self._plain, Scope(), await self.ontology())
        return min([sum([await model.size(atom) for atom in _atoms(each)]) for each in conjunction.patterns])

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, summary: Operator, keep: Collection[str]
    ) -> tuple[Rows, Terms] | None:
        stored = await self._as_stored(conjunction, scope)
        return await self._stored.summarize(stored, scope, summary, keep) if stored else None

    def prober(self) -> None:
        return None


def _atoms(pattern: Pattern) -> list[Atom]:
    s, p, o = (slot.terms if isinstance(slot, OneOf) else (slot,) for slot in pattern.slots)
    return list(product(s, p, o))


def _stored_pattern(model: Model, pattern: Pattern) -> Pattern | None:
    """An inverse will not do, since a stored object may be a literal, which is no subject."""
    atoms = _atoms(pattern)
    if len(atoms) == 1:
        stored = model.as_stored(atoms[0])
        return stored if stored and stored.subject == pattern.subject else None
    return pattern if all(model.as_stored(atom) == Pattern(*atom) for atom in atoms) else None


async def _solutions(
    model: Model,
    closure: Closure,
    conjunction: Conjunction,
    seed: Rows | None,
    enough: Sequence[str] | None,
    limit: int | None,
) -> Rows:
    """With `enough`, only those columns are read, and equal rows count once."""
    budget, equality = model.source.budget, model.equality
    rows = UNIT if seed is None or not seed.columns else mapped(seed, equality.canonical).distinct()
    choices = [_atoms(pattern) for pattern in conjunction.patterns]
    if single := [atoms[0] for atoms in choices if len(atoms) == 1]:
        rows = await model.solve(single, rows)
    for atoms in (atoms for atoms in choices if len(atoms) != 1):
        rows = Rows.concat([Rows.empty(), *[await model.extend(rows, atom) for atom in atoms]]).distinct()
    for name in _doubtful_subjects(model, closure, conjunction):
        rows = rows.filter(~await are_literals(model.source, rows[name]))
    if any(isinstance(each.subject, str) and not is_resource(each.subject) for each in conjunction.patterns):
        return Rows.empty()

    read = {name for test in conjunction.constraints for name in mentioned(test)} | set(
        seed.columns if seed else ()
    )
    if enough is not None and len(equality):
        rows = rows.select({*enough, *read}).distinct()
    for name in list(rows.columns) if len(equality) else ():
        if limit is not None and not read:
            rows = rows.slice(0, limit)
        if seed is not None and name in seed.columns:
            # Only the members that the seed has, for a large set would otherwise be spelled out for each.
            given = distinct(seed[name])
            rows = joined(rows, Rows({name: equality.canonical(given), " given": given}, len(given)), budget)
            rows = rows.with_column(name, rows[" given"]).select(
                each for each in rows.columns if each != " given"
            )
        else:
            rows = await budget.run(
                partial(equality.spelled_out, rows, name, budget), len(rows) + len(equality)
            )
    if seed is not None and len(seed.columns) > 1 and len(equality):
        rows = rows.filter(has_match(rows, seed, list(seed.columns), budget))
    if conjunction.constraints:
        rows = rows.filter(
            await holds(all_of(conjunction.constraints), rows, Context(Lexicon(model.source), budget))
        )
    return rows


def _doubtful_subjects(model: Model, closure: Closure, conjunction: Conjunction) -> set[str]:
    """The subjects that may be literals, because a range or an inverse is all that says anything of them."""
    doubtful, sure = set[str](), set[str]()
    for pattern in conjunction.patterns:
        is_sure = not len(closure.literals) and all(
            has_extension(p, o)
            and all(each.kind != "inverse" for each in model.ontology.below(extension_of(p, o)))
            for _, p, o in _atoms(pattern)
        )
        (sure if is_sure else doubtful).update(names_of(pattern.subject))
    return doubtful - sure
