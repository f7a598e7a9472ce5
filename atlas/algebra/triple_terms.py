"""Triple terms with variables in them, in terms of the other operators and of functions."""

from __future__ import annotations

from atlas.algebra.analysis import all_of, in_scope
from atlas.algebra.query import (
    Call,
    Conjunction,
    Expression,
    Extend,
    Filter,
    NestedPattern,
    Operator,
    Pattern,
    TripleSlot,
    Var,
)
from atlas.rdf.terms import Term

_ACCESSORS = ("SUBJECT", "PREDICATE", "OBJECT")


def outer_pattern(nested: NestedPattern) -> Conjunction:
    return Conjunction((Pattern(nested.subject, nested.predicate, nested.whole),))


def unnested(nested: NestedPattern) -> Operator:
    """The same solutions, found without the index of inner terms."""
    return unpacked(outer_pattern(nested), nested.whole, nested.inner)


def unpacked(operand: Operator, whole: Var, inner: TripleSlot) -> Operator:
    """The rows in which `whole` is a triple term that fits `inner`, with the variables of that bound."""
    bound = set(in_scope(operand))
    tests: list[Expression] = []
    bindings: dict[str, Expression] = {}

    def visit(value: Expression, slot: Var | Term | TripleSlot) -> None:
        if isinstance(slot, TripleSlot):
            tests.append(Call("ISTRIPLE", (value,)))
            for accessor, part in zip(_ACCESSORS, (slot.subject, slot.predicate, slot.object), strict=True):
                visit(Call(accessor, (value,)), part)
        elif isinstance(slot, Var) and slot.name in bindings:
            tests.append(Call("SAMETERM", (value, bindings[slot.name])))
        elif isinstance(slot, Var) and slot.name not in bound:
            bindings[slot.name] = value
        else:
            tests.append(Call("SAMETERM", (value, slot)))

    visit(whole, inner)
    operand = Filter(operand, all_of(tests))
    for name, value in bindings.items():
        operand = Extend(operand, name, value)
    return operand


def packed(slot: Var | Term | TripleSlot) -> Expression:
    """The expression that makes the term."""
    if not isinstance(slot, TripleSlot):
        return slot
    return Call("TRIPLE", (packed(slot.subject), slot.predicate, packed(slot.object)))
