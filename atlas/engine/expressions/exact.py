"""The evaluator that defines every result: a step at a time, over a list of values."""

from __future__ import annotations

import random
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Inexact
from functools import lru_cache, partial
from hashlib import sha1
from typing import TypeAlias

import polars as pl

from atlas.engine.expressions import builtins, patterns
from atlas.engine.expressions.builtins import COMPARISONS, FUNCTIONS, Function
from atlas.engine.expressions.context import Context
from atlas.engine.expressions.program import Program
from atlas.errors import LimitExceeded
from atlas.rdf.terms import Term
from atlas.rdf.xsd import order
from atlas.rdf.xsd import values as v
from atlas.rdf.xsd.numbers import EXACT, MAX_COMPUTED_DIGITS
from atlas.rdf.xsd.values import STRING, TEXTUAL, Value, boolean, effective_boolean

Column: TypeAlias = list[Value | None]


_SHORT_TERM = 100
_short_value = lru_cache(maxsize=20_000)(v.value_of)


class NeedsThread(Exception):
    pass


def parsed(term: Term) -> Value:
    """`value_of`, which remembers the short terms that it has read lately."""
    return _short_value(term) if len(term) < _SHORT_TERM else v.value_of(term)


@contextmanager
def bounded_numbers() -> Iterator[None]:
    try:
        yield
    except Inexact:
        raise LimitExceeded(f"a computed number would have over {MAX_COMPUTED_DIGITS:,} digits") from None


def _are(column: Column, kinds: tuple[v.ValueKind, ...]) -> bool:
    return {value and value.kind for value in column}.issubset(kinds)


def _settle(decisive: bool, truths: Iterable[bool | None]) -> bool | None:
    """`||` if `decisive` is True, else `&&`. One decisive operand outweighs any errors."""
    seen = set(truths)
    return decisive if decisive in seen else None if None in seen else not decisive


def _negated(truth: bool | None) -> Value | None:
    return None if truth is None else boolean(not truth)


def _not(operand: Value | None) -> Value | None:
    return _negated(effective_boolean(operand))


def _bound(value: Value | None) -> Value | None:
    return boolean(value is not None)


def _among(tested: Value | None, *listed: Value | None) -> bool | None:
    return _settle(True, (order.equal(tested, item) if tested and item else None for item in listed))


def _choose(condition: Value | None, then: Value | None, otherwise: Value | None) -> Value | None:
    truth = effective_boolean(condition)
    return None if truth is None else then if truth else otherwise


# The forms that can have a result though an argument is an error.
_FORGIVING: dict[str, Function] = {
    "||": lambda *operands: boolean(_settle(True, map(effective_boolean, operands))),
    "&&": lambda *operands: boolean(_settle(False, map(effective_boolean, operands))),
    "!": _not,
    "IN": lambda *arguments: boolean(_among(*arguments)),
    "NOT IN": lambda *arguments: _negated(_among(*arguments)),
    "IF": _choose,
    "COALESCE": lambda *choices: next(filter(None, choices), None),
    "BOUND": _bound,
}
_EXACTLY = {"+": EXACT.add, "-": EXACT.subtract, "*": EXACT.multiply}
_FRESH: dict[str, Callable[[], Value]] = {
    "RAND": lambda: v.number(v.DOUBLE, random.random()),
    "UUID": lambda: Value(v.IRI, uuid.uuid4().urn),
    "STRUUID": lambda: v.string(str(uuid.uuid4())),
    "BNODE": lambda: Value(v.BLANK, "b" + uuid.uuid4().hex),
}


class Exact:
    """Evaluates one batch. `solutions` has a number for each row, which is unique under `name`.

    `on_loop`, it raises `NeedsThread` for a regular expression that could take long.
    """

    def __init__(
        self, context: Context, solutions: Sequence[int], name: str = "", *, on_loop: bool = False
    ) -> None:
        self._on_loop = on_loop
        self._context = context
        self._solutions = solutions
        self._name = name

    def run(self, program: Program, variables: Mapping[str, Column]) -> Column:
        with bounded_numbers():
            return program.run(variables, lambda term: self._same(parsed(term)), self._apply)

    def call(self, function: str, arguments: list[Column]) -> Column:
        with bounded_numbers():
            return self._apply(function, arguments)

    def _same(self, value: Value | None) -> Column:
        return [value] * len(self._solutions)

    def _apply(self, name: str, columns: list[Column]) -> Column:
        self._context.budget.check()
        if not columns:
            if name in _FRESH:
                return [_FRESH[name]() for _ in self._solutions]
            return self._same(
                self._context.now if name == "NOW" else (_FORGIVING.get(name) or FUNCTIONS[name])()
            )
        if name in COMPARISONS and all(_are(column, (v.INTEGER, v.DECIMAL)) for column in columns):
            # Both are held as exact decimals, so there is nothing to promote.
            left, right = ([value.data for value in column if value] for column in columns)
            return [v.TRUE if holds else v.FALSE for holds in map(COMPARISONS[name], left, right)]
        if name in _EXACTLY and len(columns) == 2 and all(_are(column, (v.INTEGER,)) for column in columns):
            left, right = ([value.data for value in column if value] for column in columns)
            return [Value(v.INTEGER, data, v.XSD_INTEGER) for data in map(_EXACTLY[name], left, right)]
        if name == "&&" and all(_are(column, (v.BOOLEAN,)) for column in columns):
            truths = ([value.data for value in column if value] for column in columns)
            return [v.TRUE if all(row) else v.FALSE for row in zip(*truths, strict=True)]
        if name in _FORGIVING:
            return list(map(_FORGIVING[name], *columns))
        if name in patterns.FUNCTIONS:
            return self._match(name, columns)
        if name == "BNODE":
            return list(map(self._blank, self._solutions, columns[0]))
        if name in ("CONCAT", "ENCODE_FOR_URI"):
            size = sum(
                len(value.data) for column in columns for value in column if value and value.kind in TEXTUAL
            )
            self._context.budget.check_memory(size * 4, f"the result of {name}")
        function = partial(builtins.make_iri, self._context.base) if name == "IRI" else FUNCTIONS[name]
        if all(map(all, columns)):
            return list(map(function, *columns))
        return [function(*row) if all(row) else None for row in zip(*columns, strict=True)]

    def _blank(self, solution: int, label: Value | None) -> Value | None:
        if label is None or label.kind is not STRING:
            return None
        return Value(v.BLANK, "b" + sha1(f"{self._name} {solution} {label.data}".encode()).hexdigest()[:32])

    def _match(self, name: str, columns: list[Column]) -> Column:
        """One call to the regular expression engine for all the rows that share a pattern."""
        batches: dict[tuple[str, ...], dict[int, Value]] = defaultdict(dict)
        last, given = None, None
        for place, (text, settings) in enumerate(
            zip(columns[0], zip(*columns[1:], strict=True), strict=True)
        ):
            if settings != last:
                strings = tuple(setting.data for setting in settings if setting and setting.kind is STRING)
                last, given = settings, strings if len(strings) == len(settings) else None
            if text and given and (text.kind is not v.BLANK if name == "LIKE" else text.kind in TEXTUAL):
                batches[given][place] = text
        results = self._same(None)
        for given, texts in batches.items():
            self._context.budget.check()
            lexical = [text.lexical for text in texts.values()]
            # On the event loop, every pattern may take its few milliseconds, and so there can be only a few.
            found = patterns.quickly(name, lexical, given) if len(batches) < 4 or not self._on_loop else None
            if found is None:
                if self._on_loop:
                    raise NeedsThread
                found = self._by_polars(name, lexical, *given)
            for (place, text), result in zip(texts.items(), found, strict=False):
                results[place] = builtins.retext(text, result) if isinstance(result, str) else boolean(result)
        return results

    def _by_polars(self, name: str, texts: list[str], pattern: str, *rest: str) -> Sequence[str | bool]:
        """Run a regular expression on Polars' engine. The result is empty if the pattern is not valid."""
        series, budget = pl.Series(texts, dtype=pl.String), self._context.budget
        if name == "REPLACE":
            found = patterns.replace(series, pattern, rest[0], "".join(rest[1:]), budget)
        else:
            found = patterns.search(series, patterns.for_test(name, pattern, *rest), budget)
        return [] if found is None else found.to_list()
