"""Reading an untyped literal as its property's declared range, where that is a number or a date."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from atlas.algebra.query import Call, Conjunction, Expression, Pattern, Var
from atlas.algebra.schema import COMPARED_AS_RANGE
from atlas.engine.inference.building import one_of
from atlas.engine.inference.schema import Schema
from atlas.engine.source import UNION_SCOPE, Source
from atlas.rdf.terms import RDF_LANG_STRING, XSD_STRING, Term, iri
from atlas.rdf.xsd.values import KINDS, MOMENT, NUMERIC, value_of

_READABLE = frozenset(iri(datatype) for datatype, kind in KINDS.items() if kind in (*NUMERIC, MOMENT))


class RangeCasts:
    """Replaces the placeholders for ranges. Properties that are `typed` have no untyped value to cast."""

    def __init__(self, schema: Schema, typed: Collection[Term]) -> None:
        self._schema = schema
        self._typed = typed

    def value(self, placeholder: Call) -> Expression:
        """The first argument, cast if it is text that one of the ranges can read, and else as it is."""
        value, *properties = placeholder.arguments
        casts = self._casts(Call("STR", (value,)), properties)
        if not casts:
            return value
        return Call("COALESCE", (Call("IF", (_is_untyped(value), Call("COALESCE", casts), value)), value))

    def comparison(self, test: Call) -> Expression:
        """A comparison without its placeholders. Two texts are still compared as texts."""
        left, right = test.arguments
        return Call(test.function, (self._against(left, _plain(right)), self._against(right, _plain(left))))

    def _against(self, side: Expression, other: Expression) -> Expression:
        plain = _plain(side)
        cast = self.value(side) if isinstance(side, Call) and side is not plain else plain
        if cast is plain:
            return plain
        if isinstance(other, Term):
            return cast if value_of(other).kind in (*NUMERIC, MOMENT) else plain
        if not isinstance(other, Var):  # nothing that RQL computes is text
            return cast
        return Call("COALESCE", (Call("IF", (_is_untyped(other), plain, cast)), plain))

    def _casts(self, text: Expression, properties: Sequence[Expression]) -> tuple[Expression, ...]:
        schema = self._schema
        casts: list[Expression] = []
        for name in properties:
            if isinstance(name, Term) and name not in self._typed:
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


class TypedProperties:
    """A node's cache of which properties have no untyped value, checked against their versions on each use.

    A comparison on such a property needs no cast, and so can be routed by its range of values.
    """

    def __init__(self) -> None:
        self._known: dict[Term, tuple[list[Term], int, bool]] = {}

    async def among(self, names: Iterable[Term], schema: Schema, source: Source) -> frozenset[Term]:
        ranged = [name for name in dict.fromkeys(names) if _ranges(schema, name)]
        return frozenset([name for name in ranged if await self._is_typed(name, schema, source)])

    async def _is_typed(self, name: Term, schema: Schema, source: Source) -> bool:
        predicates = schema.properties.at_or_below(name)
        version = await source.version_of(predicates)
        if (known := self._known.get(name)) and known[:2] == (predicates, version):
            return known[2]
        untyped = Conjunction((Pattern(Var("s"), one_of(predicates), Var("o")),), (_is_untyped(Var("o")),))
        is_typed = not len(await source.match(untyped, UNION_SCOPE, keep=(), limit=1))
        if version == await source.version_of(predicates):
            self._known[name] = predicates, version, is_typed
        return is_typed


def is_compared_side(value: Expression) -> bool:
    return isinstance(value, Call) and value.function == COMPARED_AS_RANGE


def _plain(side: Expression) -> Expression:
    return side.arguments[0] if isinstance(side, Call) and is_compared_side(side) else side


def _is_untyped(value: Expression) -> Call:
    return Call("IN", (Call("DATATYPE", (value,)), iri(XSD_STRING), iri(RDF_LANG_STRING)))


def _ranges(schema: Schema, name: Term) -> list[Term]:
    return sorted(_READABLE.intersection(schema.inherited(schema.ranges, name)))
