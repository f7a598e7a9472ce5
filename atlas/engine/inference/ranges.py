"""Reading an untyped literal as its property's declared range, where that is a number or a date."""

from __future__ import annotations

from collections.abc import Sequence

from atlas.algebra.query import Call, Expression, Var
from atlas.algebra.schema import COMPARED_AS_RANGE
from atlas.engine.inference.schema import Schema
from atlas.rdf.terms import RDF_LANG_STRING, XSD_STRING, Term, iri
from atlas.rdf.xsd.values import KINDS, MOMENT, NUMERIC, value_of

_READABLE = frozenset(iri(datatype) for datatype, kind in KINDS.items() if kind in (*NUMERIC, MOMENT))


def as_range(schema: Schema, placeholder: Call) -> Expression:
    """The first argument, cast if it is text that one of the ranges can read. Otherwise it stays as it is."""
    value, *properties = placeholder.arguments
    casts = _casts(schema, value, properties)
    if not casts:
        return value
    return Call("COALESCE", (Call("IF", (is_untyped(value), Call("COALESCE", casts), value)), value))


def comparison(schema: Schema, test: Call) -> Expression:
    """A comparison without its placeholders. Two texts are still compared as texts."""
    left, right = test.arguments
    return Call(test.function, (_against(schema, left, _plain(right)), _against(schema, right, _plain(left))))


def _against(schema: Schema, side: Expression, other: Expression) -> Expression:
    plain = _plain(side)
    cast = as_range(schema, side) if isinstance(side, Call) and side is not plain else plain
    if cast is plain:
        return plain
    if isinstance(other, Term):
        return cast if value_of(other).kind in (*NUMERIC, MOMENT) else plain
    return Call("COALESCE", (Call("IF", (is_untyped(other), plain, cast)), plain))


def _plain(side: Expression) -> Expression:
    return side.arguments[0] if isinstance(side, Call) and is_compared_side(side) else side


def is_compared_side(value: Expression) -> bool:
    return isinstance(value, Call) and value.function == COMPARED_AS_RANGE


def is_untyped(value: Expression) -> Call:
    return Call("IN", (Call("DATATYPE", (value,)), iri(XSD_STRING), iri(RDF_LANG_STRING)))


def _casts(schema: Schema, value: Expression, properties: Sequence[Expression]) -> tuple[Expression, ...]:
    text = Call("STR", (value,))
    casts: list[Expression] = []
    for name in properties:
        if isinstance(name, Term):
            casts += [Call(datatype, (text,)) for datatype in _ranges(schema, name)]
        elif isinstance(name, Var):
            by_range: dict[Term, list[Term]] = {}
            for each in schema.properties.at_or_below(*schema.ranges):
                for datatype in _ranges(schema, each):
                    by_range.setdefault(datatype, []).append(each)
            casts += [
                Call("IF", (Call("IN", (name, *names)), Call(datatype, (text,)), Call("COALESCE")))
                for datatype, names in sorted(by_range.items())
            ]
    return tuple(dict.fromkeys(casts))


def _ranges(schema: Schema, name: Term) -> list[Term]:
    return sorted(_READABLE.intersection(schema.inherited(schema.ranges, name)))
