"""Applying the rules that join until nothing new follows, and revising the result after a write.

Each round joins only what the last one found. A removal first takes away all that could rest on it, and then
brings back what has another proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.query import Var
from atlas.engine.lexicon import Lexicon
from atlas.engine.operators.compatible import bind
from atlas.engine.owl.axioms import SAME_AS
from atlas.engine.owl.equality import Equality
from atlas.engine.owl.facts import FIRST, SECOND, Facts
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import Extension, extension_of
from atlas.engine.owl.rules import STATED_EQUALITY, Rule, X, Y
from atlas.engine.rows import UNIT, Rows, is_in
from atlas.rdf.columns import NO_IDS, Ids, distinct

_BYTES_A_FACT = 48


@dataclass(frozen=True, slots=True)
class Closure:
    derived: Facts
    equality: Equality
    literals: Ids  # at least those among the subjects of the derived facts
    merges: Sequence[tuple[Rule, Ids, Ids]]  # the pairs that were found to be the same, in that order


async def close(model: Model) -> Closure:
    """All that follows, for a model with nothing derived yet."""
    work = _Rounds(model, NO_IDS, ())
    await work.saturate(None)
    return work.closure()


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
    return work.closure()


async def key_groups(model: Model, rule: Rule, rows: Rows) -> tuple[Rows, Ids]:
    """Of some solutions of a rule with keys, those that share their keys with another, and that other's Y."""
    rows = rows.select([*rule.keys, Y.name]).distinct()
    if not len(rows):
        return rows, NO_IDS
    _, numbers = rows.select(rule.keys).groups()
    rows = rows.filter(np.bincount(numbers).take(numbers) > 1)
    # Resources come first in their groups, so that a literal does not stand between two of them.
    rows = rows.take((await are_literals(model, rows[Y.name])).argsort(kind="stable"))
    if not len(rows):
        return rows, NO_IDS
    firsts, numbers = rows.select(rule.keys).groups()
    leaders = rows[Y.name].take(firsts.take(numbers))
    return rows.filter(leaders != rows[Y.name]), leaders[leaders != rows[Y.name]]


async def are_literals(model: Model, ids: Ids) -> np.ndarray:
    """Triple terms count too, since neither can be a subject."""
    terms = await Lexicon(model.source).terms(ids)
    return is_in(ids, terms.ids[terms.starting('"') | terms.starting("<<")])


class _Rounds:
    """A model that grows by rounds."""

    def __init__(self, model: Model, literals: Ids, merges: Sequence[tuple[Rule, Ids, Ids]]) -> None:
        self._model = model
        self._budget = model.source.budget
        self._literals = literals
        self._merges = list(merges)

    def closure(self) -> Closure:
        return Closure(self._model.derived, self._model.equality, self._literals, self._merges)

    async def saturate(self, new: Facts | None) -> None:
        """With `new` None, the first round joins everything."""
        while new is None or new.tables:
            model, found, same = self._model, [], []
            for rule in model.ontology.rules if new is None else model.ontology.rules_reading(new.tables):
                if not rule.is_contradiction and len(rows := await self._solutions(model, rule, new)):
                    if rule.keys or rule is STATED_EQUALITY:
                        same.append((rule, *await self._same(rule, rows, is_whole=new is None)))
                    else:
                        found.append(self._head(rule, rows))
            new = await self._add(await model.with_members(found))
            if same := [each for each in same if len(each[1])]:
                new = await self._merge(same, new)

    async def retract(self, absent: Facts) -> Facts | None:
        """Take away what no longer follows. Returns the facts that were doubted and have another proof."""
        model = self._model
        # This holds all that was true before, so the earlier version need not be read.
        wider = replace(model, derived=model.derived.plus(absent.without(model.derived)))
        doubted, last = Facts(), absent
        while last.tables:
            found = []
            for rule in model.ontology.rules_reading(last.tables):
                if not rule.is_contradiction and len(rows := await self._solutions(wider, rule, last)):
                    if not rule.keys and rule is not STATED_EQUALITY:
                        found.append(self._head(rule, rows))
                    elif model.equality.has(rows[Y.name]).any():
                        return None
            last = Facts.of(found).within(model.derived).without(doubted)
            doubted = doubted.plus(last)
        self._model = model = replace(model, derived=model.derived.without(doubted))
        proved = []
        for rule in model.ontology.rules if doubted.tables else ():
            if rule.head and (own := doubted.tables.get(extension_of(str(rule.head[1]), rule.head[2]))):
                proved.append(self._head(rule, await model.solve(rule.body, bound_head(model, rule, own))))
        return await self._add(proved)

    async def _solutions(self, model: Model, rule: Rule, new: Facts | None) -> Rows:
        """At least those of the body that need one of the `new` facts."""
        if new is None:
            return await model.solve(rule.body)
        parts = [Rows.empty()]
        for at, atom in enumerate(rule.body):
            if len(rows := await model.only(new).extend(UNIT, atom)):
                parts.append(await model.solve([*rule.body[:at], *rule.body[at + 1 :]], rows))
        return Rows.concat(parts)

    def _head(self, rule: Rule, rows: Rows) -> tuple[Extension, Rows]:
        assert rule.head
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
        if new.tables:
            subjects = distinct(np.concatenate([rows[FIRST] for _, rows in new]))
            self._literals = distinct(
                np.append(self._literals, subjects[await are_literals(model, subjects)])
            )
        return new

    async def _same(self, rule: Rule, rows: Rows, *, is_whole: bool) -> tuple[Ids, Ids]:
        """The pairs of different resources that the solutions make the same. Literals are never merged."""
        model = self._model
        if rule.keys:
            whole = rows if is_whole else await model.solve(rule.body, rows.select(rule.keys).distinct())
            rows, ones = await key_groups(model, rule, whole)
        else:
            rows = rows.filter(rows[X.name] != rows[Y.name])
            ones = rows[X.name]
        if not len(rows):
            return NO_IDS, NO_IDS
        resources = ~(await are_literals(model, ones) | await are_literals(model, rows[Y.name]))
        return ones[resources], rows[Y.name][resources]

    async def _merge(self, same: Sequence[tuple[Rule, Ids, Ids]], new: Facts) -> Facts:
        """Give merged resources one representative. All that is said of those counts as new."""
        model = self._model
        self._merges += same
        ones, others = (np.concatenate([each[side] for each in same]) for side in (1, 2))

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
