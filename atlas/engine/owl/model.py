"""What is true in some graphs: the stored statements and the derived ones, with all that each implies alone.

Everything here is in terms of representatives. A literal can be a subject, as the rules have it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.query import ANY_STATEMENT, Conjunction, Pattern, Slot, Var
from atlas.engine.inference.building import one_of
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.compatible import bind, joined
from atlas.engine.operators.evaluation import pairs_at_most
from atlas.engine.owl.equality import Equality
from atlas.engine.owl.facts import FIRST, SECOND, Facts, mapped
from atlas.engine.owl.ontology import (
    SCHEMA_CONCLUSIONS,
    TYPING,
    Extension,
    Ontology,
    extension_of,
    has_extension,
)
from atlas.engine.owl.rules import Atom, is_internal
from atlas.engine.rows import UNIT, Rows, is_in
from atlas.engine.source import Scope, Source
from atlas.limits import INLINE_ROWS
from atlas.rdf.columns import Ids, as_ids, distinct, locate
from atlas.rdf.terms import RDF_TYPE, Term, is_iri, term_id

_FIRST, _SECOND = Var(FIRST), Var(SECOND)


@dataclass(frozen=True)
class Model:
    """With no `scope` it reads nothing stored, and so has only what its `derived` facts imply."""

    source: Source
    scope: Scope | None
    ontology: Ontology
    derived: Facts = field(default_factory=Facts)
    equality: Equality = field(default_factory=Equality)

    def only(self, facts: Facts) -> Model:
        return replace(self, scope=None, derived=facts)

    def canonical(self, term: Term) -> Ids:
        return self.equality.canonical(as_ids([term_id(term)]))

    async def read(self, extension: Extension, firsts: Ids | None = None, seconds: Ids | None = None) -> Rows:
        """The distinct members or pairs. Their ends are among any sorted, distinct ids that are given."""
        names = [FIRST] if extension.kind == "class" else [FIRST, SECOND]
        parts, below = [Rows.empty(names)], self.ontology.below(extension)
        for facts in (self.derived, await self.conclusions(below)):
            found = (facts.read(each, firsts, seconds) for each in below if facts.tables)
            parts += [rows.select(names) for rows in found if rows is not None]
        for pattern in self.stored_patterns(extension):
            if extension.kind == "class" and firsts is not None:
                # One proof of a member is enough.
                firsts = firsts[~is_in(firsts, Rows.concat(parts)[FIRST])] if len(parts) > 1 else firsts
            parts.append(await self.stored(pattern, names, firsts, seconds))
        for typing, ends, given in (
            (TYPING, "so", (firsts, seconds)),
            (TYPING.turned, "os", (seconds, firsts)),
        ):
            if extension.kind != "class" and typing in below:  # so it has the types that only follow, too
                typed = await self.statements(given[0], RDF_TYPE, given[1])
                parts.append(
                    Rows({name: typed[end] for name, end in zip(names, ends, strict=False)}, len(typed))
                )
        size = sum(map(len, parts))
        self.source.budget.check_memory(size * 48, f"{size:,} entailed statements")
        return await self.source.budget.run(lambda: Rows.concat(parts).unique(), size // 4)

    def stored_patterns(self, extension: Extension) -> Iterator[Pattern]:
        """The patterns of the stored statements that imply it."""
        if self.scope is None:
            return
        below = [each for each in self.ontology.below(extension) if not is_internal(each.term)]
        if classes := [each.term for each in below if each.kind == "class"]:
            for kind, (one, other) in (
                ("forward", (_FIRST, one_of(classes))),
                ("inverse", (one_of(classes), _FIRST)),
            ):
                typing = [
                    each.term
                    for each in self.ontology.below(TYPING)
                    if each.kind == kind and is_iri(each.term)
                ]
                if typing:
                    yield Pattern(one, one_of(typing), other)
        for kind, ends in (("forward", (_FIRST, _SECOND)), ("inverse", (_SECOND, _FIRST))):
            if properties := [each.term for each in below if each.kind == kind and is_iri(each.term)]:
                yield Pattern(ends[0], one_of(properties), ends[1])

    async def stored(
        self, pattern: Pattern, names: Sequence[str], firsts: Ids | None, seconds: Ids | None
    ) -> Rows:
        assert self.scope is not None
        given = {name: ids for name, ids in ((FIRST, firsts), (SECOND, seconds)) if ids is not None}
        seed = None
        if given:
            # An object may have many more statements than a subject.
            name = min(given, key=lambda name: len(given[name]) * (1 if Var(name) == pattern.subject else 50))
            seed = Rows({name: (ids := self.equality.all_of(given[name]))}, len(ids))
        rows = await self.source.match(
            Conjunction((pattern,)), self.scope, seed=seed, keep=names, distinct=True
        )
        rows = mapped(rows, self.equality.canonical)
        for name, ids in given.items() if len(given) > 1 else ():
            rows = rows.filter(locate(rows[name], ids)[1])
        return rows

    async def conclusions(self, extensions: Sequence[Extension] | None = None) -> Facts:
        """What follows about the ontology itself, if any of the `extensions` has such statements."""
        if self.scope is None or (
            extensions is not None and not any(each.term in SCHEMA_CONCLUSIONS for each in extensions)
        ):
            return Facts()
        facts = await self.source.budget.run(lambda: _conclusions(self.ontology), INLINE_ROWS)
        return facts.mapped(self.equality.canonical) if len(self.equality) else facts

    async def size(self, atom: Atom) -> int:
        """A guess at the number of an atom's solutions."""
        subject, predicate, object_ = atom
        if not has_extension(predicate, object_):
            return 10 if isinstance(subject, str) else 10**6 if isinstance(object_, str) else 10**12
        extension = extension_of(predicate, object_)
        ends: dict[Slot, Slot] = {_FIRST: subject, _SECOND: object_ if extension.kind != "class" else _SECOND}
        constants = {end: slot for end, slot in ends.items() if isinstance(slot, str)}
        size = 0
        for pattern in self.stored_patterns(extension):
            size += await self.source.estimate(
                Conjunction((Pattern(*(constants.get(each, each) for each in pattern.slots)),))
            )
        held = sum(map(self.derived.count, self.ontology.below(extension)))
        return size + (min(held, 100) if constants else held)

    async def solve(self, atoms: Sequence[Atom], rows: Rows = UNIT) -> Rows:
        """Join the rows with the solutions of all the atoms."""
        if len(atoms) == 1:
            return await self.extend(rows, atoms[0])
        sizes = {atom: await self.size(atom) for atom in atoms} if len(rows) else dict.fromkeys(atoms, 0)
        waiting = list(_in_order(sizes, set(rows.columns)))
        while waiting:
            if len(rows) and len(chain := self._chain(waiting)) > 1:
                rows = await self._extend_at_holders(rows, Conjunction(tuple(chain)))
                del waiting[: len(chain)]
            else:
                atom = waiting.pop(0)
                rows = await self.extend(rows, atom, is_seeded=sizes[atom] > len(rows))
        return rows

    def as_stored(self, atom: Atom) -> Pattern | None:
        """The one pattern of stored statements that has just the atom's solutions, if there is one."""
        subject, predicate, object_ = atom
        if len(self.equality) or self.ontology.joins_types or not has_extension(predicate, object_):
            return None
        extension = extension_of(predicate, object_)
        is_derived = any(map(self.derived.count, self.ontology.below(extension)))
        if is_derived or self.ontology.rests_on_vocabulary(extension):
            return None
        patterns = list(self.stored_patterns(extension))
        if len(patterns) != 1 or (extension.kind == "class" and _SECOND in patterns[0].slots):
            return None
        ends: dict[Slot, Slot] = {_FIRST: subject, _SECOND: object_}
        return Pattern(*(ends.get(each, each) for each in patterns[0].slots))

    def _chain(self, atoms: Sequence[Atom]) -> list[Pattern]:
        """The stored patterns of the first atoms, while each has one and is linked to an earlier one."""
        patterns, names = list[Pattern](), set[str]()
        for atom in atoms:
            if (pattern := self.as_stored(atom)) is None or (patterns and names.isdisjoint(names_of(*atom))):
                break
            patterns.append(pattern)
            names.update(names_of(*atom))
        return patterns

    async def _extend_at_holders(self, rows: Rows, conjunction: Conjunction) -> Rows:
        assert self.scope is not None
        seed = rows.select(conjunction.variables)
        return await self._joined(
            rows, await self.source.match(conjunction, self.scope, seed=seed, distinct=True)
        )

    async def _joined(self, rows: Rows, others: Rows) -> Rows:
        budget, size = self.source.budget, min(pairs_at_most(rows, others), 4 * (len(rows) + len(others)))
        return await budget.run(lambda: joined(rows, others, budget), size)

    async def extend(self, rows: Rows, atom: Atom, *, is_seeded: bool = True) -> Rows:
        """Join the rows with the solutions of one atom."""
        if not len(rows):
            return Rows.empty([*rows.columns, *names_of(*atom)])

        def known(slot: Var | Term) -> Ids | None:
            if isinstance(slot, str):
                return self.canonical(slot)
            return distinct(rows[slot.name]) if is_seeded and slot.name in rows.columns else None

        subject, predicate, object_ = atom
        if not has_extension(predicate, object_):
            found = await self.statements(known(subject), predicate, known(object_))
            columns = list(zip(atom, "spo", strict=True))
        else:
            extension = extension_of(predicate, object_)
            seconds = None if extension.kind == "class" else known(object_)
            parts = [await self.read(each, known(subject), seconds) for each in await self.equals(extension)]
            found = parts[0] if len(parts) == 1 else Rows.concat(parts).distinct()
            columns = [(subject, FIRST), (object_, SECOND)]
        found = Rows({f" {name}": column for name, column in found.columns.items()}, len(found))
        for slot, name in columns:
            if isinstance(slot, Var):
                found = bind(found, slot.name, found[f" {name}"])
        return await self._joined(rows, found.select(names_of(*atom)))

    async def equals(self, extension: Extension) -> list[Extension]:
        """The extension under each name that its class or its property has."""
        if not len(self.equality) or len(ids := self.equality.all_of(self.canonical(extension.term))) == 1:
            return [extension]
        return [extension._replace(term=term) for term in (await self.source.terms(ids)).as_list()]

    async def statements(self, subjects: Ids | None, predicate: Var | Term, objects: Ids | None) -> Rows:
        """Columns s, p and o, for an atom whose property or class is not known."""
        ends = objects if subjects is None else subjects
        parts: list[Rows] = []
        stored = await self.stored_around(ends, predicate)
        for facts in (await self.as_facts(stored), self.derived, await self.conclusions()):
            for extension in facts.tables:
                for start in [extension] if extension.kind == "class" else [extension, extension.turned]:
                    if rows := facts.read(start, subjects, None):
                        parts += self._implied(start, rows, predicate, objects)
            self.source.budget.check_memory(sum(map(len, parts)) * 72, "the entailed statements")
        if subjects is None and objects is not None:
            for class_ in (await self.source.terms(self.equality.all_of(objects))).as_list():
                if len(self.ontology.below(extension := Extension("class", class_))) > 1:
                    parts.append(self._statements_of(extension, await self.read(extension)))
        size = sum(map(len, parts))
        return await self.source.budget.run(lambda: Rows.concat([Rows.empty("spo"), *parts]).distinct(), size)

    async def as_facts(self, statements: Rows) -> Facts:
        """Stored statements, in columns s, p and o, by their classes and properties."""
        ends = Rows({FIRST: statements["s"], SECOND: statements["o"]}, len(statements))
        pairs = [
            (Extension("forward", predicate), ends.take(places))
            for predicate, places in await _grouped(Lexicon(self.source), statements["p"])
        ]
        parts = [
            (each, mapped(rows, self.equality.canonical)) for each, rows in await self.with_members(pairs)
        ]
        return await self.source.budget.run(lambda: Facts.of(parts), len(statements))

    async def with_members(self, parts: Sequence[tuple[Extension, Rows]]) -> list[tuple[Extension, Rows]]:
        """The parts, and by their classes the members that any pairs of rdf:type among them give."""
        found, typing = list(parts), self.ontology.below(TYPING)
        for extension, rows in parts:
            for start, member, class_ in ((extension, FIRST, SECOND), (extension.turned, SECOND, FIRST)):
                if extension.kind != "class" and start in typing:
                    for name, places in await _grouped(Lexicon(self.source), rows[class_]):
                        found.append(
                            (Extension("class", name), Rows({FIRST: rows[member].take(places)}, len(places)))
                        )
        return found

    async def stored_around(self, ends: Ids | None, predicate: Var | Term | None = None) -> Rows:
        """The stored statements with one of the `ends`, or all."""
        if self.scope is None:
            return Rows.empty("spo")
        seeds: list[Rows | None] = [None]
        if ends is not None:
            seeds = [Rows({name: (ids := self.equality.all_of(ends))}, len(ids)) for name in "so"]
        elif predicate == RDF_TYPE:
            ontology = self.ontology
            typing = {each.term for each in ontology.below(TYPING)}
            typing |= {
                each.term
                for each in ontology.implies
                if each.kind != "class" and any(end.kind == "class" for end in ontology.above(each))
            }
            seeds = [Rows({"p": as_ids(map(term_id, typing))}, len(typing))]
        return Rows.concat([await self.source.match(ANY_STATEMENT, self.scope, seed=seed) for seed in seeds])

    def _implied(
        self, start: Extension, rows: Rows, predicate: Var | Term, objects: Ids | None
    ) -> Iterator[Rows]:
        for end in self.ontology.above(start):
            is_wanted = end.kind == "class" or (
                end.kind == "forward" and isinstance(predicate, Var) and is_iri(end.term)
            )
            if is_wanted:
                found = self._statements_of(end, rows)
                yield found if objects is None else found.filter(locate(found["o"], objects)[1])

    def _statements_of(self, extension: Extension, rows: Rows) -> Rows:
        name = self.canonical(extension.term).repeat(len(rows))
        if extension.kind == "class":
            return Rows(
                {"s": rows[FIRST], "p": self.canonical(RDF_TYPE).repeat(len(rows)), "o": name}, len(rows)
            )
        return Rows({"s": rows[FIRST], "p": name, "o": rows[SECOND]}, len(rows))


def _in_order(sizes: Mapping[Atom, int], bound: set[str]) -> Iterator[Atom]:
    """Each next atom is the one that is likely to add the fewest rows."""

    def rank(atom: Atom) -> tuple[int, int]:
        names = set(names_of(*atom))
        if not bound or names <= bound:
            return 0, sizes[atom]
        return 3 if names.isdisjoint(bound) else 1 if bound.issuperset(names_of(atom[0])) else 2, sizes[atom]

    waiting = list(sizes)
    while waiting:
        waiting.remove(atom := min(waiting, key=rank))
        bound = bound.union(names_of(*atom))
        yield atom


async def _grouped(lexicon: Lexicon, ids: Ids) -> list[tuple[Term, np.ndarray]]:
    """Each distinct term, and the places where it is."""
    if not len(ids):
        return []
    terms, order = await lexicon.terms(ids), ids.argsort()
    return list(
        zip(terms.as_list(), np.split(order, ids.take(order).searchsorted(terms.ids[1:])), strict=True)
    )


_CONCLUSIONS: WeakKeyDictionary[Ontology, Facts] = WeakKeyDictionary()


def _conclusions(ontology: Ontology) -> Facts:
    if (facts := _CONCLUSIONS.get(ontology)) is None:
        facts = _CONCLUSIONS[ontology] = Facts.of(
            (
                Extension("forward", predicate),
                Rows(
                    {
                        name: as_ids(term_id(pair[at]) for pair in pairs)
                        for at, name in enumerate((FIRST, SECOND))
                    },
                    len(pairs),
                ),
            )
            for predicate, pairs in ontology.conclusions().items()
        )
    return facts
