"""One run of a compiled shape: its rows, its reading of the store, and its allowance of work."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from atlas.algebra.query import Conjunction, Dataset, Pattern
from atlas.algebra.shapes import argument_number
from atlas.algebra.walk import transform
from atlas.engine.expressions import Context
from atlas.engine.lexicon import LOST_TEXT, Lexicon
from atlas.engine.source import WHOLE_SCOPES, Prober, Scope, Source
from atlas.errors import ShardUnavailable
from atlas.rdf.terms import Term, term_id
from atlas.storage.entries import Index

# An id for each slot of the `RowLayout`, 0 where it is unbound. Rows are shared, so copy one to change it.
Row: TypeAlias = list[int]
# Joins the rows that it is given with the solutions of one operator.
RowOperator: TypeAlias = Callable[["SmallRun", list[Row]], Awaitable[list[Row]]]
Prefix: TypeAlias = tuple[int, ...]
# The predicates and objects of some subjects, and where one subject's start and stop.
Description: TypeAlias = tuple[list[int], list[int], int, int]

MAX_ROWS = 600
# Work is counted in rows, each of about half a microsecond. The event loop waits meanwhile.
MAX_WORK = 8_000
PROBE_WORK = 10
# How many statements a subject may have on average, where all are read to serve several patterns.
_STATEMENTS_A_SUBJECT = 150


class Outgrown(Exception):
    """The run is too large for this route."""


class RowLayout:
    """The slots of a shape's rows. Constants have slots too, so that a pattern is three slots."""

    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.blank: Row = []
        self.arguments: list[tuple[int, int]] = []  # slots, and the numbers of the arguments in them
        self.texts: dict[int, Term] = {}
        self._constants: dict[Term, int] = {}

    def spare(self) -> int:
        self.blank.append(0)
        return len(self.blank) - 1

    def variable(self, name: str) -> int:
        if name not in self.variables:
            self.variables[name] = self.spare()
        return self.variables[name]

    def constant(self, term: Term) -> int:
        if term not in self._constants:
            slot = self._constants[term] = self.spare()
            if (number := argument_number(term)) is None:
                self.blank[slot] = term_id(term)
                self.texts[self.blank[slot]] = term
            else:
                self.arguments.append((slot, number))
        return self._constants[term]


class SmallRun:
    """The state of one run: its constants' ids, the texts that it has read, and its allowance of work."""

    def __init__(
        self,
        source: Source,
        prober: Prober,
        layout: RowLayout,
        arguments: Sequence[Term],
        dataset: Dataset,
        base: str,
    ) -> None:
        self.source = source
        self.prober = prober
        self.start = start = layout.blank.copy()
        self.texts = texts = layout.texts.copy()
        for slot, number in layout.arguments:
            start[slot] = term_id(arguments[number])
            texts[start[slot]] = arguments[number]
        self.named = None if dataset.named is None else frozenset(map(term_id, dataset.named))
        default = dataset.default
        self.scope = (
            WHOLE_SCOPES[default] if isinstance(default, str) else Scope(frozenset(map(term_id, default)))
        )
        self._arguments = arguments
        self._base = base
        self._work_left = MAX_WORK
        self._described: dict[frozenset[int] | None, dict[int, Description]] = {}

    @cached_property
    def context(self) -> Context:
        return Context(Lexicon(self.source), self.source.budget, self._base)

    def spend(self, work: int, rows: int = 0) -> None:
        """Account for work, before it is done, that leaves so many `rows`."""
        self._work_left -= work + rows
        if self._work_left < 0 or rows > MAX_ROWS:
            raise Outgrown

    def written(self, conjunction: Conjunction) -> Conjunction:
        """With this run's arguments in it."""

        def filled(node: Any) -> Any:
            number = argument_number(node) if isinstance(node, str) else None
            return node if number is None else self._arguments[number]

        patterns = tuple(Pattern(*map(filled, pattern.slots)) for pattern in conjunction.patterns)
        return Conjunction(patterns, tuple(transform(test, filled) for test in conjunction.constraints))

    def add(self, term: Term) -> int:
        identifier = term_id(term)
        self.texts[identifier] = term
        return identifier

    async def learn(self, ids: Iterable[int]) -> dict[int, Term]:
        """`texts`, with those of the `ids` in it."""
        texts = self.texts
        if missing := {each for each in ids if each and each not in texts}:
            found = await self.source.few_terms(missing)
            if len(found) < len(missing):
                raise ShardUnavailable(LOST_TEXT)
            texts.update(found)
        return texts

    async def matches(
        self, index: Index, prefixes: list[Prefix], scope: Scope, at_most: int
    ) -> dict[Prefix, list[Prefix]] | None:
        """For each distinct prefix, the rest of its statements. None if they are over `at_most`."""
        self.spend(PROBE_WORK * len(prefixes) * (4 if index is Index.PREDICATE else 1))  # it has four keys
        found = await self.prober.probe(index, prefixes, scope, at_most)
        if found is None:
            return None
        numbers, columns = found
        rests: list[Prefix] = list(zip(*columns, strict=True)) if columns else [()] * len(numbers)
        if len(prefixes) == 1:
            return {prefixes[0]: rests}
        table: dict[Prefix, list[Prefix]] = {}
        for number, rest in zip(numbers, rests, strict=True):
            table.setdefault(prefixes[number], []).append(rest)
        return table

    async def describe(
        self, subjects: Collection[int], scope: Scope, at_most: int
    ) -> dict[int, Description] | None:
        """All that is said of the subjects, among others. None if over `at_most` are still to be read."""
        known = self._described.setdefault(scope.graphs, {})
        if missing := [subject for subject in subjects if subject not in known]:
            if len(missing) > at_most:
                return None
            self.spend(PROBE_WORK * len(missing))
            most = _STATEMENTS_A_SUBJECT * (len(missing) + 2)
            found = await self.prober.probe(Index.SUBJECT, [(subject,) for subject in missing], scope, most)
            if found is None:
                return None
            numbers, (predicates, objects) = found
            for number, subject in enumerate(missing):
                known[subject] = (
                    predicates,
                    objects,
                    bisect_left(numbers, number),
                    bisect_right(numbers, number),
                )
        return known
