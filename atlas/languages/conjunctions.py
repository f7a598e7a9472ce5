"""Building one conjunction from patterns and tests.

Equalities go into the patterns, where they help routing.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from atlas.algebra.query import (
    Call,
    Conjunction,
    Expression,
    Extend,
    Filter,
    Join,
    OneOf,
    Operator,
    Pattern,
    Slot,
    Values,
    Var,
)
from atlas.algebra.schema import (
    BareName,
    ContainerHead,
    FreeName,
    Instance,
    Member,
    Relation,
    Stated,
    is_literal_type,
)
from atlas.rdf.terms import RDF_TYPE, Term, is_literal

_FUNCTIONS = {"≤": "<=", "≥": ">=", "≠": "DIFFERS", "!=": "DIFFERS"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "DIFFERS": "DIFFERS"}


class Conjoined(NamedTuple):
    operator: Operator
    variables: set[str]
    other_tests: list[Expression]


def compare(sign: str, left: Expression, right: Expression) -> Call:
    """The test for a sign as it is written, with a lone variable on the left."""
    function = _FUNCTIONS.get(sign, sign.upper())
    if function in _MIRRORED and variable_name(right) and not variable_name(left):
        return Call(_MIRRORED[function], (right, left))
    return Call(function, (left, right))


def variable_name(value: object) -> str | None:
    """The name of a variable, or None. A free name does not count, because it will become a constant."""
    return value.name if isinstance(value, Var) and not isinstance(value, FreeName) else None


def variables_in(values: Iterable[Expression | Slot]) -> set[str]:
    names: set[str] = set()
    for value in values:
        if isinstance(value, Call):
            names |= variables_in(value.arguments)
        elif name := variable_name(value):
            names.add(name)
    return names


def resources_in(patterns: Iterable[Pattern]) -> set[str]:
    """The variables that cannot be literals, so that `=` on them is sameness of terms."""
    certain = (pattern for pattern in patterns if not _may_start_at_a_literal(pattern))
    return variables_in(slot for pattern in certain for slot in (pattern.subject, pattern.predicate))


def _may_start_at_a_literal(pattern: Pattern) -> bool:
    if isinstance(pattern, Instance | Member | Stated) and pattern.predicate == RDF_TYPE:
        return isinstance(pattern.object, BareName) or is_literal_type(pattern.object)
    return isinstance(pattern, ContainerHead) or pattern.predicate is Relation.HAS_TYPE


def same_terms(test: Expression, resources: Collection[str]) -> tuple[Expression, ...]:
    """The two sides of a test that holds exactly when they are one term, or else nothing."""
    if not isinstance(test, Call) or test.function not in ("=", "SAMETERM"):
        return ()
    if not all(isinstance(side, Var | str) for side in test.arguments):
        return ()
    exact = any(_equals_only_itself(side) or variable_name(side) in resources for side in test.arguments)
    return test.arguments if exact or test.function == "SAMETERM" else ()


def joined(operands: Sequence[Operator]) -> Operator:
    operands = [operand for operand in operands if operand != Conjunction()] or [Conjunction()]
    return operands[0] if len(operands) == 1 else Join(tuple(operands))


def filtered(operand: Operator, tests: Sequence[Expression]) -> Operator:
    if not tests:
        return operand
    return Filter(operand, tests[0] if len(tests) == 1 else Call("&&", tuple(tests)))


def conjoin(
    patterns: Sequence[Pattern], tests: Iterable[Expression], resources: Collection[str] = ()
) -> Conjoined:
    """One conjunction of the patterns and the tests, which have no `Exists`.

    Tests that name a variable from elsewhere are handed back.
    """
    inside = variables_in(slot for pattern in patterns for slot in pattern.slots)
    resources = {*resources, *resources_in(patterns)}
    same = _Substitution()
    kept = [test for test in tests if not same.absorb(same_terms(test, resources), inside)]
    constraints: list[Expression] = []
    choices: list[Operator] = []
    others: list[Expression] = []
    for test in map(same.apply, kept):
        names = variables_in([test])
        if not names or not names <= inside:
            others.append(test)
        elif len(names) == 1 and (terms := _alternatives(test)):
            choices.append(Values(tuple(names), tuple((term,) for term in terms)))
        else:
            constraints.append(test)
    operator = joined([*choices, Conjunction(tuple(map(same.in_pattern, patterns)), tuple(constraints))])
    for name in same.values:
        operator = Extend(operator, name, same.apply(Var(name)))
    return Conjoined(operator, inside | same.values.keys(), others)


class _Substitution:
    """The variables that equalities have replaced, each with what stands in its place."""

    def __init__(self) -> None:
        self.values: dict[str, Expression] = {}

    def absorb(self, sides: tuple[Expression, ...], inside: Collection[str]) -> bool:
        """Make two sides one, if either is a variable of the patterns."""
        if not sides:
            return False
        left, right = sorted(map(self.apply, sides), key=lambda side: variable_name(side) not in inside)
        name = variable_name(left)
        if name is None or name not in inside:
            return False
        if left != right:
            if other := variable_name(right):
                self.values[other] = left
            else:
                self.values[name] = right
        return True

    def apply(self, value: Expression) -> Expression:
        while (name := variable_name(value)) and name in self.values:
            value = self.values[name]
        if isinstance(value, Call):
            return Call(value.function, tuple(map(self.apply, value.arguments)))
        return value

    def in_pattern(self, pattern: Pattern) -> Pattern:
        subject, predicate, object_ = map(self._in_slot, pattern.slots)
        return replace(pattern, subject=subject, predicate=predicate, object=object_)

    def _in_slot(self, slot: Slot) -> Slot:
        value = slot if isinstance(slot, OneOf) else self.apply(slot)
        assert isinstance(value, Var | str | OneOf), "only variables and terms are absorbed"
        return value


def _equals_only_itself(value: Expression) -> bool:
    """Whether `=` holds only for this very term.

    That is false of a typed literal: `7 = "007"^^xsd:integer`.
    """
    return isinstance(value, str) and not (is_literal(value) and value.endswith(">"))


def _alternatives(test: Expression) -> list[Term]:
    """The constants of `X = a or X = b`."""
    if not isinstance(test, Call) or test.function != "||":
        return []
    terms = []
    for choice in test.arguments:
        match same_terms(choice, ()):
            case (variable, str(term)) if variable_name(variable) and type(term) is str:
                terms.append(term)
            case _:
                return []
    return list(dict.fromkeys(terms))
