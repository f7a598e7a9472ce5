"""An expression as steps for a stack machine, so that a long one needs no recursion."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from atlas.algebra.analysis import names_of
from atlas.algebra.functions import ARITIES, VOLATILE
from atlas.algebra.query import Call, Expression, Var
from atlas.engine.rows import Rows, is_in
from atlas.rdf.columns import UNBOUND, Ids, Mask, as_ids
from atlas.rdf.terms import Term, is_iri, term_id

# A test that ids alone decide becomes a column of these reserved ids, or of UNBOUND for an error.
NO, YES = 1, 2

# No language has this function. Its arguments are pairs of a variable and its definition, and then the
# expression that gives the result. Each can read the variables defined before it.
LET = "LET"

T = TypeVar("T")


class Invoke(NamedTuple):
    function: str
    arity: int


class Define(NamedTuple):
    """Take the last result as the value of a variable."""

    name: str


Instruction: TypeAlias = Var | Term | Invoke | Define

_ERROR = Invoke("COALESCE", 0)
_SYNONYMS = {"URI": "IRI", "ISURI": "ISIRI"}
_NEGATIVE = {"=": False, "SAMETERM": False, "IN": False, "!=": True, "NOT IN": True}


@dataclass(frozen=True, slots=True)
class Program:
    """An expression in postfix order.

    `inputs` has a column for each variable, and `tests` names those of NO and YES.
    """

    steps: list[Instruction]
    inputs: Rows
    tests: frozenset[str]

    @classmethod
    def unbound(cls, expression: Expression) -> Program:
        """A program with no `inputs`, whose variables are all given when it is run."""
        return cls.of(expression, None)

    @classmethod
    def of(cls, expression: Expression, rows: Rows | None) -> Program:
        steps: list[Instruction] = []
        columns: dict[str, Ids] = {}
        tests = set()
        defined: set[str] = set()
        pending: list[Expression | Invoke | Define] = [expression]
        while pending:
            node = pending.pop()
            if isinstance(node, Var):
                if rows is not None and node.name not in defined:
                    columns[node.name] = rows[node.name]
                steps.append(node)
            elif isinstance(node, str | Invoke):
                steps.append(node)
            elif isinstance(node, Define):
                defined.add(node.name)
                steps.append(node)
            elif not isinstance(node, Call):
                raise TypeError("EXISTS must be replaced by a variable before its expression is evaluated")
            elif node.function == LET:
                pending.append(node.arguments[-1])
                for variable, definition in zip(node.arguments[-3::-2], node.arguments[-2::-2], strict=True):
                    assert isinstance(variable, Var)
                    pending += [Define(variable.name), definition]
            elif node.function not in ARITIES or not ARITIES[node.function].allows(len(node.arguments)):
                steps.append(_ERROR)
            elif (
                rows is not None
                and defined.isdisjoint(names_of(*node.arguments))
                and (outcome := _test_ids(node, rows)) is not None
            ):
                name = f" {len(steps)}"
                columns[name] = outcome
                tests.add(name)
                steps.append(Var(name))
            else:
                pending.append(Invoke(_SYNONYMS.get(node.function, node.function), len(node.arguments)))
                pending.extend(reversed(node.arguments))
        return cls(steps, Rows(columns, len(rows or ())), frozenset(tests))

    @property
    def functions(self) -> set[str]:
        return {step.function for step in self.steps if isinstance(step, Invoke)}

    @property
    def is_volatile(self) -> bool:
        return not VOLATILE.isdisjoint(self.functions)

    @property
    def calls(self) -> int:
        return sum(isinstance(step, Invoke) for step in self.steps)

    @property
    def needs_text(self) -> bool:
        return (
            len(self.tests) < len(self.inputs.columns)
            or not self.functions <= {"&&", "||", "!"}
            or any(isinstance(step, str) for step in self.steps)
        )

    def run(
        self, variables: Mapping[str, T], constant: Callable[[Term], T], apply: Callable[[str, list[T]], T]
    ) -> T:
        stack: list[T] = []
        variables = dict(variables)
        for step in self.steps:
            if isinstance(step, Invoke):
                first = len(stack) - step.arity
                stack[first:] = [apply(step.function, stack[first:])]
            elif isinstance(step, Define):
                variables[step.name] = stack.pop()
            else:
                stack.append(variables[step.name] if isinstance(step, Var) else constant(step))
        return stack[0]


def _test_ids(call: Call, rows: Rows) -> Ids | None:
    """The outcome of a test that needs no text: an IRI equals nothing but itself."""
    if call.function == "BOUND" and isinstance(variable := call.arguments[0], Var):
        return _outcome(rows[variable.name] != UNBOUND, True)
    if call.function not in _NEGATIVE:
        return None
    tested, *others = call.arguments
    if isinstance(tested, str) and len(others) == 1:
        tested, others = others[0], [tested]
    if not isinstance(tested, Var) or not others:
        return None
    ids = rows[tested.name]
    same_term = call.function == "SAMETERM"
    if same_term and isinstance(others[0], Var):
        other = rows[others[0].name]
        return _outcome(ids == other, (ids != UNBOUND) & (other != UNBOUND))
    constants = [other for other in others if isinstance(other, str) and (same_term or is_iri(other))]
    if len(constants) < len(others):
        return None
    return _outcome(is_in(ids, as_ids(map(term_id, constants))) ^ _NEGATIVE[call.function], ids != UNBOUND)


def _outcome(passed: Mask, valid: Mask | bool) -> Ids:
    return ((passed + np.uint8(NO)) * valid).astype(np.uint64)  # YES follows NO, and UNBOUND is 0
