"""RUL's check of a change against the schema. It comes before the write, and judges the data as after it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, islice

from atlas.algebra.query import Conjunction, Pattern, Var
from atlas.algebra.schema import Kind
from atlas.engine.inference.built_in_classes import literal_types
from atlas.engine.inference.reading import texts
from atlas.engine.inference.schema import Schema, load_schema
from atlas.engine.inference.vocabulary import CLASS_TYPES, OWL, PROPERTY_TYPES, RDFS_LITERAL
from atlas.engine.rows import Rows
from atlas.engine.source import UNION_SCOPE, Source
from atlas.errors import BadInput
from atlas.rdf.columns import Quads, as_ids
from atlas.rdf.terms import (
    RDF,
    RDF_TYPE,
    RDFS,
    XSD,
    Statement,
    Term,
    iri,
    is_blank,
    is_iri,
    is_literal,
    term_id,
)
from atlas.rdf.xsd import values as v

_STANDARD = tuple(f"<{namespace}" for namespace in (RDF, RDFS, OWL, XSD))
_RESOURCE, _THING = iri(RDFS + "Resource"), iri(OWL + "Thing")
_CLASS, _PROPERTY = iri(RDFS + "Class"), iri(RDF + "Property")
_BYTES_A_STATEMENT = 600
_MAX_LISTED = 5


async def check_change(
    remove: Quads | None, insert: Quads | None, names: Iterable[Term], source: Source
) -> None:
    """Raises `BadInput` if the change does not fit the schema. `names` must be classes or properties."""
    size = sum(len(quads or ()) for quads in (remove, insert))
    source.budget.check_memory(size * _BYTES_A_STATEMENT, f"checking {size:,} statements against the schema")
    removed, inserted = await source.budget.run(lambda: (_as_text(remove), _as_text(insert)), size)
    schema, _ = await load_schema(source, removed, inserted)
    used = list(dict.fromkeys(filter(is_iri, names)))
    types = await _types({*used, *chain.from_iterable(inserted)}, removed, inserted, schema, source)
    faults = _Validator(schema, types).faults(used, inserted)
    if found := await source.budget.run(lambda: list(islice(faults, _MAX_LISTED + 1)), size * 10):
        more = "; and more" * (len(found) > _MAX_LISTED)
        raise BadInput(
            f"nothing was changed, because of check-schema: {'; '.join(found[:_MAX_LISTED])}{more}"
        )


class _Validator:
    """Tests inserted statements against the domains and ranges of a schema."""

    def __init__(self, schema: Schema, types: Mapping[Term, Collection[Term]]) -> None:
        self._schema = schema
        self._types = types
        self._literal_types = set(literal_types(schema))

    def faults(self, names: Iterable[Term], statements: Collection[Statement]) -> Iterator[str]:
        """What does not fit. Undeclared names come first, since the other faults often follow from them."""
        uses: dict[Term, tuple[Kind, ...]] = dict.fromkeys(names, ("class", "property"))
        uses |= {p: ("property",) for _, p, _ in statements}
        uses |= {o: ("class",) for _, p, o in statements if p == RDF_TYPE}
        for name, kinds in sorted(uses.items()):
            if not any(self._is_declared(name, kind) for kind in kinds):
                yield f"{name[:200]} is not a declared {' or '.join(kinds)}"
        schema = self._schema
        for s, p, o in sorted(statements):
            for name in schema.properties.at_or_above(p):
                for end, word, declared in ((s, "domain", schema.domains), (o, "range", schema.ranges)):
                    classes = declared.get(name)
                    if classes and not any(self._belongs(end, class_) for class_ in classes):
                        yield f"{end[:200]} is not in {' or '.join(classes)}, the {word} of {name}"

    def _is_declared(self, name: Term, kind: Kind) -> bool:
        schema = self._schema
        known, metaclasses = (
            (schema.known_classes, CLASS_TYPES)
            if kind == "class"
            else (schema.known_properties, PROPERTY_TYPES)
        )
        return (
            name.startswith(_STANDARD)
            or name in known
            or not self._classes(name).isdisjoint(metaclasses.terms)
        )

    def _classes(self, resource: Term) -> set[Term]:
        return set(self._schema.classes.at_or_above(*self._types.get(resource, ())))

    def _belongs(self, term: Term, class_: Term) -> bool:
        # A blank class is an expression of OWL, such as a union, which cannot be judged here.
        if class_ == _RESOURCE or is_blank(class_):
            return True
        if is_literal(term):
            value = v.value_of(term)
            if class_ == RDFS_LITERAL or class_ in self._schema.classes.at_or_above(iri(value.datatype)):
                return value.kind is not v.OPAQUE or value.datatype not in v.KINDS
            return class_ in self._literal_types and _reads_as(value, class_[1:-1])
        if class_ == _CLASS:
            return self._is_declared(term, "class")
        if class_ == _PROPERTY:
            return self._is_declared(term, "property")
        return class_ == _THING or class_ in self._classes(term)


def _reads_as(value: v.Value, datatype: str) -> bool:
    """Whether untyped text, or a number of another type, is written as a value of the datatype."""
    kind = v.KINDS.get(datatype)
    if value.kind in v.TEXTUAL and kind is None:
        return datatype != RDF + "langString"
    is_comparable = value.kind in v.TEXTUAL or (value.kind in v.NUMERIC and kind in v.NUMERIC)
    return is_comparable and v.typed(value.lexical, datatype).kind is not v.OPAQUE


def _as_text(quads: Quads | None) -> set[Statement]:
    if quads is None:
        return set()
    s, p, o = (quads.terms.lookup(ids).to_list() for ids in (quads.s, quads.p, quads.o))
    return set(zip(s, p, o, strict=True))


async def _types(
    terms: set[Term], removed: set[Statement], inserted: set[Statement], schema: Schema, source: Source
) -> dict[Term, list[Term]]:
    """The classes that each resource among the terms will be stated to have."""
    typing = schema.properties.at_or_below(RDF_TYPE)
    ids = as_ids(sorted(term_id(term) for term in terms if not is_literal(term)))
    stored: set[Statement] = set()
    for predicate in typing if len(ids) else ():
        typed = Conjunction((Pattern(Var("s"), predicate, Var("o")),))
        rows = await source.match(typed, UNION_SCOPE, seed=Rows({"s": ids}, len(ids)))
        subjects, classes = [await texts(source, rows[name]) for name in "so"]
        stored.update((s, predicate, o) for s, o in zip(subjects, classes, strict=True))
    types = defaultdict(list)
    for s, p, o in (stored - removed) | inserted:
        if p in typing:
            types[s].append(o)
    return types
