"""Why a statement follows: a proof that ends in stored statements, found by going back through the rules."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import aclosing
from itertools import pairwise, product
from typing import NamedTuple

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.engine.lexicon import Lexicon
from atlas.engine.owl.axioms import DIFFERENT_FROM, SAME_AS
from atlas.engine.owl.closure import Closure, bound_head, passing
from atlas.engine.owl.facts import FIRST, SECOND
from atlas.engine.owl.model import Model
from atlas.engine.owl.ontology import SCHEMA_CONCLUSIONS, TYPING, Extension, extension_of
from atlas.engine.owl.rules import STATED_EQUALITY, Atom, Rule, Y, is_internal
from atlas.engine.rows import Rows
from atlas.rdf.columns import as_ids
from atlas.rdf.terms import RDF_TYPE, Statement, Term, term_id

STORED = "stored"


class Inference(NamedTuple):
    statement: Statement
    rule: str = STORED
    premises: tuple[Statement, ...] = ()


class Prover:
    """It gathers ways to a statement and to their premises, and accepts one when all its premises are proved.

    So no statement is part of its own proof. A way is a list of inferences, of which the last has the goal.
    """

    def __init__(self, model: Model, closure: Closure) -> None:
        self._model = model
        self._proved: dict[Statement, Inference] = {}  # each after its premises
        # By a premise that they lack, each with the premises that come after that one.
        self._blocked: dict[Statement, list[tuple[Inference, Iterator[Statement]]]] = {}
        # Why two resources are the same may need other names for them than their representative.
        self._tries_all_names = False
        self._merges: dict[int, dict[int, Rule]] = {}
        for rule, ones, others, _ in closure.merges:
            for pair in zip(ones.tolist(), others.tolist(), strict=True):
                for here, there in (pair, pair[::-1]):
                    self._merges.setdefault(here, {}).setdefault(there, rule)

    async def prove(self, goal: Statement) -> list[Inference]:
        """The proof of a statement that follows. Each inference comes after those of its premises."""
        await self._search(goal)
        if goal not in self._proved:
            self._tries_all_names = True
            await self._search(goal)
        needed, proof = {goal}, []
        for inference in reversed(self._proved.values()):
            if inference.statement in needed:
                needed.update(inference.premises)
                proof.append(inference)
        return proof[::-1]

    async def _search(self, goal: Statement) -> None:
        waiting, seen = [goal], set[Statement]()
        while waiting and goal not in self._proved:
            if (statement := waiting.pop()) in seen or statement in self._proved:
                continue
            seen.add(statement)
            lacking: list[Statement] = []
            async with aclosing(self._ways(statement)) as ways:
                async for way in ways:
                    self._accept(way)
                    if statement in self._proved:
                        break
                    own = {each.statement for each in way if each.statement not in each.premises}
                    lacking += (premise for each in way for premise in each.premises if premise not in own)
                else:
                    waiting += reversed(lacking)

    def _accept(self, way: list[Inference]) -> None:
        waiting = [(each, iter(each.premises)) for each in reversed(way)]
        while waiting:
            inference, unchecked = waiting.pop()
            if lacking := next((each for each in unchecked if each not in self._proved), None):
                self._blocked.setdefault(lacking, []).append((inference, unchecked))
            elif self._proved.setdefault(inference.statement, inference) is inference:
                waiting += self._blocked.pop(inference.statement, ())

    async def _ways(self, goal: Statement) -> AsyncGenerator[list[Inference]]:
        subject, predicate, object_ = goal
        if await self._is_stored(goal):
            yield [Inference(goal)]
        if predicate == SAME_AS:
            async for way in self._ways_to_equality(subject, object_):
                yield way
            if not self._tries_all_names:
                return
        wanted = extension_of(predicate, object_)
        for extension in await self._model.equals(wanted):
            for find in (self._from_stored, self._from_rules, self._from_typing):
                for start in self._model.ontology.below(extension):
                    async for way in find(start, subject, None if wanted.kind == "class" else object_):
                        way += self._carried(way[-1].statement, start, extension)
                        yield [*way, *_renamed(way[-1].statement, goal)]
        for typing, typed in (
            (TYPING, (subject, RDF_TYPE, object_)),
            (TYPING.turned, (object_, RDF_TYPE, subject)),
        ):
            if wanted.kind != "class" and (way := list(self._carried(typed, typing, wanted))):
                yield way
        if predicate in SCHEMA_CONCLUSIONS and (axioms := self._model.ontology.support(goal)):
            yield [*map(Inference, axioms), Inference(goal, "scm", tuple(axioms))]

    async def _is_stored(self, statement: Statement) -> bool:
        model = self._model
        assert model.scope is not None
        return bool(len(await model.source.match(Conjunction((Pattern(*statement),)), model.scope)))

    async def _from_stored(
        self, start: Extension, first: Term, second: Term | None
    ) -> AsyncIterator[list[Inference]]:
        model, equality = self._model, self._model.equality
        if is_internal(start.term) or model.scope is None:
            return
        atom = _atom(start, Var(FIRST), Var(SECOND))
        ids = equality.all_of(model.canonical(first))
        rows = await model.source.match(
            Conjunction((Pattern(*atom),)), model.scope, seed=Rows({FIRST: ids}, len(ids))
        )
        if second is not None:
            rows = rows.filter(equality.canonical(rows[SECOND]) == model.canonical(second)[0])
        # The statement about these very terms needs no equalities.
        others = (rows[FIRST] != term_id(first)) * 1 + (rows[SECOND] != term_id(second or ""))
        for row in await bindings(model, rows.take(others.argsort()[: None if self._tries_all_names else 1])):
            yield [Inference(filled(atom, row))]

    async def _from_rules(
        self, start: Extension, first: Term, second: Term | None
    ) -> AsyncIterator[list[Inference]]:
        model = self._model
        facts = model.derived.read(
            start, model.canonical(first), None if second is None else model.canonical(second)
        )
        if not facts:
            return
        if start.kind == "inverse":
            start, facts = start.turned, Rows({FIRST: facts[SECOND], SECOND: facts[FIRST]}, len(facts))
        for rule in model.ontology.rules:
            if (
                rule.head
                and rule is not STATED_EQUALITY
                and extension_of(str(rule.head[1]), rule.head[2]) == start
            ):
                rows = await model.solve(rule.body, bound_head(model, rule, facts))
                for row in await self._named(await passing(model, rule, rows)):
                    yield _applied(rule, filled(rule.head, row), row)

    async def _from_typing(
        self, start: Extension, first: Term, _: Term | None
    ) -> AsyncIterator[list[Inference]]:
        """The ways to a class's member through the rules and the sub-properties of rdf:type."""
        ontology = self._model.ontology
        if start.kind == "class" and (ontology.joins_types or len(ontology.below(TYPING)) > 1):
            for below, find in product(ontology.below(TYPING), (self._from_stored, self._from_rules)):
                async for way in find(below, first, start.term):
                    yield [*way, *self._carried(way[-1].statement, below, TYPING)]

    async def _named(self, rows: Rows) -> list[dict[str, Term]]:
        for name in list(rows.columns) if self._tries_all_names else ():
            rows = self._model.equality.spelled_out(rows, name, self._model.source.budget)
        return await bindings(self._model, rows)

    def _carried(self, statement: Statement, start: Extension, end: Extension) -> Iterator[Inference]:
        """The statement taken along the implications from one extension to another."""
        first, _, second = statement[::-1] if start.kind == "inverse" else statement
        for reached, reason in self._model.ontology.route(start, end):
            axioms = () if reason.axiom[0] == DIFFERENT_FROM else (reason.axiom,)
            yield from map(Inference, axioms)
            premise, statement = statement, filled(_atom(reached, first, second), {})
            yield Inference(statement, reason.rule, (premise, *axioms))

    async def _ways_to_equality(self, one: Term, other: Term) -> AsyncIterator[list[Inference]]:
        model, goal, turned = self._model, (one, SAME_AS, other), (other, SAME_AS, one)
        if one == other:
            yield [Inference(goal, "eq-ref")]
        elif await self._is_stored(turned):
            yield [Inference(turned), Inference(goal, "eq-sym", (turned,))]
        elif (rule := self._merges.get(term_id(one), {}).get(term_id(other))) is None:
            stops = list(map(str, await Lexicon(model.source).listed(as_ids(self._stops(one, other)))))
            if links := tuple((here, SAME_AS, there) for here, there in pairwise(stops)):
                yield [Inference(goal, "eq-trans", links)]
        elif rule is STATED_EQUALITY:
            yield [Inference(goal, "eq-sym", (turned,))]
        else:
            rows = await model.solve(rule.body, Rows({Y.name: model.canonical(one)}, 1))
            for row in await self._named(rows.select(rule.keys)):
                yield _applied(rule, goal, row | {Y.name: one}, row | {Y.name: other})

    def _stops(self, one: Term, other: Term) -> list[int]:
        """The resources on the shortest line of merges from one to the other."""
        start, end = term_id(one), term_id(other)
        onward = {end: end}
        for here in (reached := [end]):
            for there in self._merges.get(here, ()):
                if there not in onward and start not in onward:
                    onward[there] = here
                    reached.append(there)
        stops = [start]
        while onward.get(stops[-1], stops[-1]) != stops[-1]:
            stops.append(onward[stops[-1]])
        return stops


async def bindings(model: Model, rows: Rows) -> list[dict[str, Term]]:
    lexicon = Lexicon(model.source)
    columns = {name: await lexicon.listed(column) for name, column in rows.columns.items()}
    return [{name: column[at] or "" for name, column in columns.items()} for at in range(len(rows))]


def filled(atom: Atom, row: dict[str, Term]) -> Statement:
    """The atom's statement under some bindings, with the public name of an internal property."""
    s, p, o = (row[slot.name] if isinstance(slot, Var) else slot for slot in atom)
    return s, p.partition(" ")[2] if is_internal(p) else p, o


def _applied(rule: Rule, statement: Statement, *rows: dict[str, Term]) -> list[Inference]:
    axioms = [rule.axiom] if rule.axiom else []
    premises = dict.fromkeys([*axioms, *(filled(atom, row) for row in rows for atom in rule.body)])
    return [*map(Inference, axioms), Inference(statement, rule.name, tuple(premises))]


def _renamed(statement: Statement, goal: Statement) -> list[Inference]:
    same = [(has, SAME_AS, wanted) for has, wanted in zip(statement, goal, strict=True) if has != wanted]
    return [Inference(goal, "eq-rep", (statement, *same))] if same else []


def _atom(extension: Extension, first: Var | Term, second: Var | Term) -> Atom:
    if extension.kind == "class":
        return first, RDF_TYPE, extension.term
    return (first, extension.term, second) if extension.kind == "forward" else (second, extension.term, first)
