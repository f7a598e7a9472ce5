"""What a query's restrictions come to in the stored data: the schema's resources, and what is left out."""

from __future__ import annotations

from dataclasses import replace

from atlas.algebra.query import Call, Conjunction, OneOf, Pattern, Var
from atlas.engine.holders.client import gather_or_cancel
from atlas.engine.inference.schema import DOMAIN, RANGE, SUBCLASS_OF, SUBPROPERTY_OF
from atlas.engine.inference.vocabulary import CLASS_TYPES, PROPERTY_TYPES
from atlas.engine.rows import Rows
from atlas.engine.source import UNION_SCOPE, Scope, Source
from atlas.paths.search.query import SCHEMA_PREDICATES, PathQuery
from atlas.rdf.columns import as_ids
from atlas.rdf.terms import RDF_TYPE, Term

_IT, _OTHER, _PREDICATE = Var("it"), Var("other"), Var("predicate")
_CLASSES = (
    Pattern(_OTHER, OneOf((RDF_TYPE, SUBCLASS_OF, DOMAIN, RANGE)), _IT),
    Pattern(_IT, SUBCLASS_OF, _OTHER),
    Pattern(_IT, RDF_TYPE, CLASS_TYPES),
)
_PROPERTIES = (
    Pattern(_OTHER, SUBPROPERTY_OF, _IT),
    Pattern(_IT, OneOf((SUBPROPERTY_OF, DOMAIN, RANGE)), _OTHER),
    Pattern(_IT, RDF_TYPE, PROPERTY_TYPES),
)


async def with_schema_resources(query: PathQuery, source: Source) -> PathQuery:
    """The query, knowing the classes and properties that its layer goes by. They come from all graphs."""
    if query.layer != "instances" and not query.stays_in_schema:
        return query
    patterns = _CLASSES + _PROPERTIES if query.stays_in_schema else _CLASSES
    parts = await gather_or_cancel(
        source.match(Conjunction((pattern,)), UNION_SCOPE, keep=[_IT.name], distinct=True)
        for pattern in patterns
    )
    return replace(
        query, schema_resources=frozenset(each for rows in parts for each in rows[_IT.name].tolist())
    )


async def left_out(query: PathQuery, source: Source) -> list[Term]:
    """The schema's predicates that the query does not follow, and the others that it may not.

    Where those are all but a few, only the ones that link either end to something are named.
    """
    unfollowed = (SCHEMA_PREDICATES.keys() - query.schema_predicates) | query.exclude
    if query.include is not None or query.stays_in_schema:
        ends = {query.start, query.end}
        around = await _predicates_around(ends - query.schema_resources, query.graphs, source)
        unfollowed |= around - (query.include or query.schema_predicates)
    texts = SCHEMA_PREDICATES | await source.few_terms(unfollowed - SCHEMA_PREDICATES.keys())
    return sorted(texts[each] for each in unfollowed if each in texts)


async def _predicates_around(resources: set[int], graphs: frozenset[int] | None, source: Source) -> set[int]:
    if not resources:
        return set()
    seed = Rows({_IT.name: as_ids(sorted(resources))}, len(resources))
    leaving = Conjunction((Pattern(_IT, _PREDICATE, _OTHER),), (Call("!", (Call("ISLITERAL", (_OTHER,)),)),))
    parts = await gather_or_cancel(
        source.match(links, Scope(graphs), seed=seed, keep=[_PREDICATE.name], distinct=True)
        for links in (leaving, Conjunction((Pattern(_OTHER, _PREDICATE, _IT),)))
    )
    return {each for rows in parts for each in rows[_PREDICATE.name].tolist()}
