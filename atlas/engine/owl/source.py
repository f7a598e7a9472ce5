"""The `Source` of a query under `inference=owl`.

Its patterns match all that follows, and not only what is stored.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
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
from atlas.engine.owl.closure import Closure, are_literals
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

    async def ontology(self) -> Ontology:
        # An update's later operations see what its earlier ones wrote.
        if (version := await self._stored.shared_version() or await self._stored.versions()) != self._version:
            self._version, self._ontology, self._models = version, None, {}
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
        for pattern in bare.stored_patterns(extension_of(SAME_AS, None)):
            if len(await self._stored.match(Conjunction((pattern,)), scope, limit=1)):
                return await self.model(scope)
        return bare, Closure(bare.derived, bare.equality, NO_IDS, ())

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
        if scope.variable:
            rows = await self._by_graph(conjunction, scope, scope.variable, seed)
        else:
            model, closure = await self._model_for(conjunction, scope)
            if all(_is_plain(model, pattern) for pattern in conjunction.patterns):
                return await self._stored.match(
                    conjunction, scope, seed=seed, keep=keep, distinct=distinct, limit=limit
                )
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
        found = await self.match(conjunction, scope, keep=by)
        rows = await self._stored.budget.run(lambda: counted(found), found.weight)
        return rows.select(by), rows[COUNT]

    async def estimate(self, conjunction: Conjunction) -> int:
        model = Model(self._plain, Scope(), await self.ontology())
        return min([sum([await model.size(atom) for atom in _atoms(each)]) for each in conjunction.patterns])

    async def summarize(
        self, conjunction: Conjunction, scope: Scope, summary: Operator, keep: Collection[str]
    ) -> None:
        return None

    def prober(self) -> None:
        return None


def _atoms(pattern: Pattern) -> list[Atom]:
    s, p, o = (slot.terms if isinstance(slot, OneOf) else (slot,) for slot in pattern.slots)
    return list(product(s, p, o))


def _is_plain(model: Model, pattern: Pattern) -> bool:
    """Whether its solutions are those of the stored statements."""
    for _, predicate, object_ in _atoms(pattern):
        if not has_extension(predicate, object_):
            return False
        extension = extension_of(predicate, object_)
        below = {*model.ontology.below(extension), *model.ontology.below(extension_of(predicate, None))}
        if (
            len(below) > (extension.kind == "class") + 1
            or extension in model.derived.tables
            or predicate in SCHEMA_CONCLUSIONS
        ):
            return False
    return not len(model.equality) and not model.ontology.joins_types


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
        rows = rows.filter(~await are_literals(model, rows[name]))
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
