"""`<` and its kin between classes or properties, where they compare places in the hierarchy."""

from __future__ import annotations

from atlas.algebra.query import Call, Conjunction, Exists, Expression, Var
from atlas.algebra.schema import Related, Relation
from atlas.languages.conjunctions import variable_name
from atlas.languages.rql.blocks import Block
from atlas.rdf.terms import Term, is_literal


def is_subsumption(block: Block, test: Call) -> bool:
    """Whether an ordering has a schema variable or an IRI on one side."""
    return (
        test.function in ("<", "<=", ">", ">=")
        and all(isinstance(side, Var | Term) for side in test.arguments)
        and any(
            block.kind_of(side) or (isinstance(side, Term) and not is_literal(side))
            for side in test.arguments
        )
    )


def require_subsumption(block: Block, test: Call) -> None:
    """Keep the rows that pass the test.

    Where it can be a pattern it is, so that it routes the other patterns.
    """
    match expression := subsumption_test(test):
        case Exists(Conjunction(patterns)):
            block.patterns += patterns
        case _:
            block.late_tests.append(expression)


def subsumption_test(test: Call) -> Expression:
    lower, upper = test.arguments if test.function[0] == "<" else reversed(test.arguments)
    assert isinstance(lower, Var | Term) and isinstance(upper, Var | Term)
    below = Exists(Conjunction((Related(lower, Relation.BELOW, upper),)))
    if not test.function.endswith("="):
        return below
    if variable_name(lower) and variable_name(upper):
        return Call("||", (Call("SAMETERM", (lower, upper)), below))
    return Exists(Conjunction((Related(lower, Relation.AT_OR_BELOW, upper),)))
