"""Turning `?x = <iri>` into a constant in the patterns, so that the query is routed by it.

Only where equal values are one term: `?n = 7` also holds for 7.0 and "007"^^xsd:integer.
"""

from __future__ import annotations

from collections.abc import Collection

from atlas.algebra.analysis import all_of, certain, conjuncts, mentioned, names_of
from atlas.algebra.query import (
    Call,
    Conjunction,
    Expression,
    Extend,
    Filter,
    Join,
    Operator,
    Pattern,
    Values,
    Var,
)
from atlas.algebra.walk import Node, transform
from atlas.rdf.terms import XSD, Term, is_triple, is_typed, literal

_TRUE = literal("true", XSD + "boolean")
_MAX_SUBSTITUTIONS = 32


def bind_equalities(node: Node) -> Node:
    match node:
        case Conjunction(_, constraints) if constraints:
            return _in_conjunction(node)
        case Filter(operand, condition):
            tests = conjuncts(condition)
            if any(map(_choices, tests)):
                tables, left = _as_tables(tests, certain(operand))
                operand = Join((*tables, operand)) if tables else operand
                return Filter(operand, all_of(left)) if left else operand
    return node


def _in_conjunction(conjunction: Conjunction) -> Operator:
    bindings: list[tuple[str, Var | Term]] = []
    while len(bindings) < _MAX_SUBSTITUTIONS and (found := _identity(conjunction)):
        at, name, value = found
        rest = conjunction.constraints[:at] + conjunction.constraints[at + 1 :]
        conjunction = substituted(Conjunction(conjunction.patterns, rest), name, value)
        bindings.append((name, value))
    resources = _resources(conjunction)
    by_identity = [_inequality(test, resources) for test in conjunction.constraints]
    tables, tests = _as_tables(by_identity, conjunction.variables)
    result: Operator = Conjunction(conjunction.patterns, tuple(filter(mentioned, tests)))
    if constant := [test for test in tests if not mentioned(test)]:
        result = Filter(result, all_of(constant))
    if tables:
        result = Join((*tables, result))
    for name, value in reversed(bindings):
        result = Extend(result, name, value)
    return result


def _resources(conjunction: Conjunction) -> set[str]:
    return {name for each in conjunction.patterns for name in names_of(each.subject, each.predicate)}


def _inequality(test: Expression, resources: set[str]) -> Expression:
    """A resource differs from all but itself, and ids tell that with no need of texts."""
    match test:
        case Call("!=", (Var(left), Var(right)) as sides) if left in resources or right in resources:
            return Call("!", (Call("SAMETERM", sides),))
    return test


def _identity(conjunction: Conjunction) -> tuple[int, str, Var | Term] | None:
    """A constraint that says a variable is some one term, or is another variable."""
    resources = _resources(conjunction)
    for at, test in enumerate(conjunction.constraints):
        if (choices := _choices(test)) and len(choices[1]) == 1:
            return at, choices[0], choices[1][0]
        match test:
            case Call("=" | "SAMETERM" as function, (Var(name), Var() as other)) if name != other.name:
                if function == "SAMETERM" or name in resources or other.name in resources:
                    return at, name, other
    return None


def substituted(conjunction: Conjunction, name: str, value: Var | Term) -> Conjunction:
    """With `value` in place of the variable `name`."""
    old = Var(name)

    def swap(node: Node) -> Node:
        match node:
            case Call("BOUND", (str(),)):
                return _TRUE
        return value if node == old else node

    patterns = (
        Pattern(*(value if slot == old else slot for slot in each.slots)) for each in conjunction.patterns
    )
    return Conjunction(tuple(patterns), tuple(transform(test, swap) for test in conjunction.constraints))


def _as_tables(
    tests: Collection[Expression], bound: Collection[str]
) -> tuple[list[Values], list[Expression]]:
    """The tests that list the terms of a `bound` variable, as tables to join with; and the other tests."""
    tables, left = [], []
    for test in tests:
        if (choices := _choices(test)) and choices[0] in bound:
            tables.append(Values((choices[0],), tuple((term,) for term in choices[1])))
        else:
            left.append(test)
    return tables, left


def _choices(test: Expression, *, nested: bool = False) -> tuple[str, list[Term]] | None:
    """The variable, and the terms, of a test that holds exactly when it is one of them."""
    match test:
        case Call("SAMETERM", (Var(name), str() as term) | (str() as term, Var(name))):
            return name, [term]
        case Call("=", (Var(name), str() as term) | (str() as term, Var(name))) if _equals_only_itself(term):
            return name, [term]
        case Call("IN", (Var(name), *items)):
            terms = [item for item in items if isinstance(item, str) and _equals_only_itself(item)]
            if len(terms) == len(items):
                return name, list(dict.fromkeys(terms))
        case Call("||", alternatives) if not nested:
            found = [choices for each in alternatives if (choices := _choices(each, nested=True))]
            if len(found) == len(alternatives) and len({name for name, _ in found}) == 1:
                return found[0][0], list(dict.fromkeys(term for _, terms in found for term in terms))
    return None


def _equals_only_itself(term: Term) -> bool:
    return not is_triple(term) and not is_typed(term)
