"""Turning `?a = ?b` between two objects, which would filter a cross product, into a join.

Equal values need not be one term, so each side gets a key that equal values share. The test itself
stays, since unequal values may share a key too.
"""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.analysis import all_of, conjuncts, in_scope, mentioned
from atlas.algebra.query import Call, Conjunction, Expression, Extend, Filter, Join, Operator, Var
from atlas.algebra.rewrites.conjunctions import split_products
from atlas.algebra.walk import Node, children
from atlas.rdf.terms import RDF_LANG_STRING, XSD, XSD_STRING, iri, literal

_ZERO = literal("0", XSD + "integer")
_ANY_OTHER_TYPE = literal("true", XSD + "boolean")


def join_by_value(node: Node) -> Node:
    match node:
        case Conjunction(patterns, constraints) if any(map(_sides, constraints)):
            parts = children(split_products(Join((Conjunction(patterns),))))
            homes = [(part, set(part.variables)) for part in parts if isinstance(part, Conjunction)]
            across = [test for test in constraints if not any(mentioned(test) <= own for _, own in homes)]
            operands = [
                Conjunction(part.patterns, tuple(test for test in constraints if mentioned(test) <= own))
                for part, own in homes
            ]
            return _keyed(operands, across) or node
        case Filter(Join(several), condition):
            return _keyed(several, conjuncts(condition)) or node
    return node


def _keyed(operands: Sequence[Operator], tests: Sequence[Expression]) -> Operator | None:
    """None unless a test equates variables of different operands."""
    equalities = list(dict.fromkeys(filter(None, map(_sides, tests))))
    bound = list(map(in_scope, operands)) if equalities else []
    keyed = list(operands)
    changed = False
    for sides in equalities:
        holders = [[at for at, names in enumerate(bound) if name in names] for name in sides]
        if all(holders) and set(holders[0]).isdisjoint(holders[1]):
            changed = True
            for name, (at, *_) in zip(sides, holders, strict=True):
                keyed[at] = Extend(keyed[at], "." + "=".join(sides), _key(Var(name)))
    return Filter(Join(tuple(keyed)), all_of(tests)) if changed else None


def _sides(test: Expression) -> tuple[str, str] | None:
    match test:
        case Call("=", (Var(left), Var(right))):
            return left, right
    return None


def _key(value: Var) -> Expression:
    """A resource or a text is its own key. Numbers meet as floats, where adding zero makes -0 into 0."""
    number = Call("+", (Call(iri(XSD + "float"), (Call(iri(XSD + "double"), (value,)),)), _ZERO))
    not_text = Call("NOT IN", (Call("DATATYPE", (value,)), iri(XSD_STRING), iri(RDF_LANG_STRING)))
    typed = Call("&&", (Call("ISLITERAL", (value,)), not_text))
    return Call("IF", (Call("ISNUMERIC", (value,)), number, Call("IF", (typed, _ANY_OTHER_TYPE, value))))
