"""Applying the rules that join until nothing new follows, and revising the result after a write.

Each round joins only what the last one found. A removal first takes away all that could rest on it, and then
brings back what has another proof.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.query import Var
from atlas.engine.operators.compatible import bind
from atlas.engine.owl.axioms import SAME_AS
from atlas.engine.owl.datatypes import are_literals, are_values
from atlas.engine.owl.equality import Equality
from atlas.engine.owl.facts import FIRST, SECOND, Facts, mapped
from atlas.engine.owl.loops import FEW_ROWS, Loops, NotFew, triples_of
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import Extension, extension_of
from atlas.engine.owl.rules import STATED_EQUALITY, Atom, Rule, X, Y
from atlas.engine.rows import UNIT, Rows, has_match, is_in
from atlas.rdf.columns import NO_IDS, Ids, distinct

_BYTES_A_FACT = 48


class MergedPairs(NamedTuple):
    """The pairs that a rule found to be the same in one round, and the values of its keys for each."""

    rule: Rule
    ones: Ids
    others: Ids
    keys: Rows


@dataclass(frozen=True, slots=True)
class Closure:
    derived: Facts
    equality: Equality
    literals: Ids  # at least those among the subjects of the derived facts
    merges: Sequence[MergedPairs]  # in the order in which they were found


async def close(model: Model) -> Closure:
    """All that follows, for a model with nothing derived yet."""
    work = _Rounds(model, NO_IDS, ())
    await work.saturate(None)
    return await work.closure()


async def revise(model: Model, before: Closure, present: Rows, absent: Rows) -> Closure | None:
    """The closure once the `present` statements are stored and the `absent` ones are not.

    None means that two resources may no longer be the same, and then all must be worked out again.
    """
    model = replace(model, derived=before.derived, equality=before.equality)
    work = _Rounds(model, before.literals, before.merges)
    new = await model.as_facts(present)
    if len(absent):
        if (restored := await work.retract(await model.as_facts(absent))) is None:
            return None
        new = Facts.of([*new, *restored])
    await work.saturate(new)
    return await work.closure()


async def key_groups(model: Model, rule: Rule, rows: Rows) -> tuple[Rows, Ids]:
    """Of some solutions of a rule with keys, those that share their keys with another, and that other's Y."""
    rows = rows.select([*rule.keys, Y.name]).distinct()
    if not len(rows):
        return rows, NO_IDS
    _, numbers = rows.select(rule.keys).groups()
    rows = rows.filter(np.bincount(numbers).take(numbers) > 1)
    # Resources come first in their groups, so that a literal does not stand between two of them.
    rows = rows.take((await are_literals(model.source, rows[Y.name])).argsort(kind="stable"))
    if not len(rows):
        return rows, NO_IDS
    firsts, numbers = rows.select(rule.keys).groups()
    leaders = rows[Y.name].take(firsts.take(numbers))
    return rows.filter(leaders != rows[Y.name]), leaders[leaders != rows[Y.name]]


class _Rounds:
    """A model that grows by rounds."""

    def __init__(self, model: Model, literals: Ids, merges: Sequence[MergedPairs]) -> None:
        self._model = model
        self._budget = model.source.budget
        self._literals = literals
        self._merges = list(merges)
        self._loops = Loops(model.source.prober())
        self._subjects = [NO_IDS]  # of the facts that were added

    async def closure(self) -> Closure:
        model, subjects = self._model, distinct(np.concatenate(self._subjects))
        literals = subjects[await are_literals(model.source, subjects)] if len(subjects) else NO_IDS
        literals = distinct(np.append(self._literals, literals))
        return Closure(model.derived, model.equality, literals, self._merges)

    async def saturate(self, new: Facts | None) -> None:
        """With `new` None, the first round joins everything."""
        while new is None or new.tables:
            model, found, same = self._model, [], []
            async for rule, rows in (
                _all_solutions(model) if new is None else self._needing(new, model, model)
            ):
                if rule.keys or rule is STATED_EQUALITY:
                    same.append(await self._same(rule, rows, is_whole=new is None))
                else:
                    found.append(await self._head(rule, rows))
            new = await self._add(await model.with_members(found))
            if same := [each for each in same if len(each.ones)]:
                new = await self._merge(same, new)

    async def retract(self, absent: Facts) -> Facts | None:
        """Take away what no longer follows. Returns the facts that were doubted and have another proof."""
        model = self._model
        # This holds all that was true before, so the earlier version need not be read.
        wider = replace(model, derived=model.derived.plus(absent.without(model.derived)))
        doubted, last = Facts(), absent
        while last.tables:
            found = []
            # A premise that a stored statement still implies is in no doubt.
            async for rule, rows in self._needing(last, wider, replace(model, derived=Facts())):
                if not rule.keys and rule is not STATED_EQUALITY:
                    found.append(await self._head(rule, rows))
                elif self._could_part(rule, rows):
                    return None
            last = Facts.of(found).within(model.derived).without(doubted)
            doubted = doubted.plus(last)
        self._model = model = replace(model, derived=model.derived.without(doubted))
        proved = []
        for rule in model.ontology.rules if doubted.tables else ():
            if rule.head and (own := doubted.read(extension_of(str(rule.head[1]), rule.head[2]))):
                rows = await self._solve(model, rule.body, bound_head(model, rule, own))
                proved.append(await self._head(rule, rows))
        return await self._add(proved)

    def _could_part(self, rule: Rule, rows: Rows) -> bool:
        """Whether a merge could rest on one of the solutions. A key that merged nothing parts nothing."""
        equality = self._model.equality
        rows = rows.filter(equality.has(rows[Y.name]))
        if not rule.keys or not len(rows):
            return bool(len(rows))
        keys = Rows.concat([Rows.empty(rule.keys), *(own.keys for own in self._merges if own.rule is rule)])
        return bool(has_match(rows, mapped(keys, equality.canonical), rule.keys, self._budget).any())

    async def _needing(self, facts: Facts, model: Model, others: Model) -> AsyncIterator[tuple[Rule, Rows]]:
        """Each rule's solutions that need one of the facts.

        A premise that `others` has anyway may be left out.
        """
        few = triples_of(facts) if len(facts) <= FEW_ROWS else None

        async def premises(atom: Atom) -> Rows:
            if few is not None:
                with suppress(NotFew):
                    return await self._loops.only_from(few, atom, others)
            return await model.only(facts).extend(UNIT, atom)

        known: dict[Atom, Rows] = {}
        for rule, places in model.ontology.premises_reading(facts.tables).items():
            parts = []
            for at in places:
                if (atom := rule.body[at]) not in known:
                    known[atom] = await premises(atom)
                if len(known[atom]):
                    parts.append(
                        await self._solve(model, [*rule.body[:at], *rule.body[at + 1 :]], known[atom])
                    )
            if any(parts):
                yield rule, Rows.concat(parts)

    async def _solve(self, model: Model, atoms: Sequence[Atom], rows: Rows) -> Rows:
        with suppress(NotFew):
            return await self._loops.solve(model, atoms, rows)
        return await model.solve(atoms, rows)

    async def _head(self, rule: Rule, rows: Rows) -> tuple[Extension, Rows]:
        assert rule.head
        rows = await passing(self._model, rule, rows)
        subject, predicate, object_ = rule.head
        extension = extension_of(str(predicate), object_)
        ends = {FIRST: subject} if extension.kind == "class" else {FIRST: subject, SECOND: object_}
        columns = {
            name: rows[slot.name] if isinstance(slot, Var) else self._model.canonical(slot).repeat(len(rows))
            for name, slot in ends.items()
        }
        return extension, Rows(columns, len(rows))

    async def _add(self, found: Sequence[tuple[Extension, Rows]]) -> Facts:
        """Returns those that are new."""
        model, size = self._model, sum(len(rows) for _, rows in found)
        if not size:
            return Facts()
        total = size + len(model.derived)
        self._budget.check_memory(
            total * _BYTES_A_FACT, f"what OWL's rules derive, {total:,} statements so far,"
        )

        def grown() -> tuple[Facts, Facts]:
            new = Facts.of(found).without(model.derived)
            return new, model.derived.plus(new)

        new, derived = await self._budget.run(grown, size + total // 100)
        self._model = replace(model, derived=derived)
        self._subjects += (rows[FIRST] for _, rows in new)
        return new

    async def _same(self, rule: Rule, rows: Rows, *, is_whole: bool) -> MergedPairs:
        """The pairs of different resources that the solutions make the same. Literals are never merged."""
        model = self._model
        if rule.keys:
            whole = (
                rows if is_whole else await self._solve(model, rule.body, rows.select(rule.keys).distinct())
            )
            rows, ones = await key_groups(model, rule, whole)
        else:
            rows = rows.filter(rows[X.name] != rows[Y.name])
            ones = rows[X.name]
        if not len(rows):
            return MergedPairs(rule, NO_IDS, NO_IDS, Rows.empty())
        resources = ~(await are_literals(model.source, ones) | await are_literals(model.source, rows[Y.name]))
        return MergedPairs(
            rule, ones[resources], rows[Y.name][resources], rows.select(rule.keys).filter(resources)
        )

    async def _merge(self, same: Sequence[MergedPairs], new: Facts) -> Facts:
        """Give merged resources one representative. All that is said of those counts as new."""
        model = self._model
        self._merges += same
        ones = np.concatenate([each.ones for each in same])
        others = np.concatenate([each.others for each in same])

        def merged() -> Model:
            equality = model.equality.joined(ones, others)
            leaders = distinct(equality.canonical(ones))
            itself = Extension("forward", SAME_AS), Rows({FIRST: leaders, SECOND: leaders}, len(leaders))
            return replace(
                model,
                derived=Facts.of([*model.derived, itself]).mapped(equality.canonical),
                equality=equality,
            )

        self._model = model = await self._budget.run(
            merged, len(model.derived) + len(model.equality) + len(ones)
        )
        leaders = distinct(model.equality.canonical(ones))
        stored = await model.as_facts(await model.stored_around(leaders))
        derived = [
            (each, rows.filter(is_in(rows[FIRST], leaders) | is_in(rows[SECOND], leaders)))
            for each, rows in model.derived
        ]
        return Facts.of([*new.mapped(model.equality.canonical), *stored, *derived])


async def _all_solutions(model: Model) -> AsyncIterator[tuple[Rule, Rows]]:
    for rule in model.ontology.rules:
        if not rule.is_contradiction and len(rows := await model.solve(rule.body)):
            yield rule, rows


async def passing(model: Model, rule: Rule, rows: Rows) -> Rows:
    """Those solutions of a rule's body that also have its datatype, if it asks for one."""
    if rule.datatype is None or not len(rows):
        return rows
    return rows.filter(await are_values(model.source, rule.datatype, rows[Y.name]))


def bound_head(model: Model, rule: Rule, facts: Rows) -> Rows:
    """The values of a rule's variables with which its head is one of the facts."""
    assert rule.head
    subject, _, object_ = rule.head
    for slot, name in ((subject, FIRST), (object_, SECOND)):
        if isinstance(slot, Var):
            facts = bind(facts, slot.name, facts[name])
        elif name in facts.columns:
            facts = facts.filter(facts[name] == model.canonical(slot)[0])
    return facts.select(names_of(*rule.head))
