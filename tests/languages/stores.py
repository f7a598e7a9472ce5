"""Asking a network, or a brute-force source, in any language, with answers short enough to write down."""

import itertools
import re

from atlas.engine.answer import answer
from atlas.engine.inference import Reasoner
from atlas.engine.source import Caller
from atlas.languages import parse_query
from atlas.limits import Budget
from atlas.rdf.terms import is_literal, split_literal
from atlas.server.requests.database import Database, QueryOptions
from tests.support.stores import committed

NAMESPACE = "http://example.org/grid#"
USING = f" using namespace g=&{NAMESPACE}"
PROLOGUE = f"PREFIX g: <{NAMESPACE}> "
_SPARQL_PROLOGUE = f"""{PROLOGUE}
PREFIX rdf: <http://www.w3.org/1999/02/22-rdf-syntax-ns#>
PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#>
PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>
"""

GRID = """
g:SoapService rdfs:subClassOf g:WebService . g:WebService rdfs:subClassOf g:Service .
g:Cluster rdfs:subClassOf g:Machine . g:pinnedTo rdfs:subPropertyOf g:runsOn .
g:runsOn rdfs:domain g:Service ; rdfs:range g:Machine . g:cores rdfs:domain g:Machine .
g:wsdl rdfs:domain g:WebService .

<blast> a g:SoapService ; g:pinnedTo <m1> ; g:name "BLAST search" ; g:since "2007-04-30"^^xsd:date .
<fold> a g:WebService ; g:runsOn <m1>, <m2> ; g:name "Faltung"@de ; g:open true .
<cron> a g:Service ; g:runsOn <m3> ; g:slots 20 ; g:since "2009-01-01"^^xsd:date .
<m1> a g:Cluster ; g:cores 64 .
<m2> a g:Machine ; g:cores 16 .
<m3> a g:Machine ; g:cores 4 ; g:load -2.5e3 .
<m4> a g:Machine ; g:cores "16"^^xsd:short .
<m5> a g:Machine ; g:cores "many" .
"""


def short(term):
    """An IRI's local name, a literal's text, or `-` where unbound."""
    if term is None:
        return "-"
    return split_literal(term).lexical if is_literal(term) else re.split("[#/]", term[1:-1])[-1]


def written(result):
    """`"a 1, b 2"`, sorted, or a boolean."""
    if isinstance(result, bool):
        return result
    return ", ".join(sorted(" ".join(map(short, row)) for row in tuples(result)))


def tuples(result):
    columns = [column.to_list() for column in result.columns.values()]
    return list(zip(*columns, strict=True)) if columns else [()] * result.length


async def ask_source(source, text, rdfs=False):
    return await answer(await Reasoner().expand(parse_query(text), source, rdfs), source)


class Store:
    """Sends each request to the next node, so that no node's caches see the writes go by."""

    def __init__(self, nodes):
        self.databases = [Database(node) for node in nodes]
        self._turns = itertools.cycle(self.databases)

    def close(self):
        for database in self.databases:
            database.close()

    async def query(self, text, **options):
        return await next(self._turns).query(text, QueryOptions(**options), Budget())

    async def ask(self, text, **options):
        return written(await self.query(text, **options))

    async def rql(self, text, **options):
        return await self.ask(text + USING, **options)

    async def sparql(self, text, **options):
        return await self.ask(_SPARQL_PROLOGUE + text, **options)

    async def update(self, text, owner=0, **options):
        database, options = next(self._turns), QueryOptions(**options)
        budget = Budget()
        update = await database.prepare_update(text, options, budget)
        return await committed(
            database.engine, lambda *_: database.update(update, options, Caller(owner), budget), budget=budget
        )

    async def add(self, turtle):
        await self.update(f"{_SPARQL_PROLOGUE} INSERT DATA {{ {turtle} }}")

    async def remove(self, turtle):
        await self.update(f"{_SPARQL_PROLOGUE} DELETE DATA {{ {turtle} }}")

    async def reset(self, turtle=""):
        await self.update(f"{_SPARQL_PROLOGUE} CLEAR ALL ; INSERT DATA {{ {turtle} }}")

    async def statements(self):
        return set((await self.ask("?s, ?p, ?o : (?s, ?p, ?o)")).split(", ")) - {""}
