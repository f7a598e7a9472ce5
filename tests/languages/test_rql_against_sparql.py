"""RQL's forms on random schemas and data, judged by Oxigraph's answers to separately written SPARQL."""

import random
from collections import Counter
from decimal import Decimal
from string import Template

import pyoxigraph
import pytest

from atlas.rdf.terms import RDF, RDFS, XSD, is_literal, split_literal
from tests.languages.stores import ask_source, tuples
from tests.subscriptions.listening import NAMESPACE, clients
from tests.support.memory import MemorySource

PROLOGUE = f"PREFIX e: <http://example.org/> PREFIX rdf: <{RDF}> PREFIX rdfs: <{RDFS}> PREFIX xsd: <{XSD}>\n"
SEEDS = 12
CLASSES = [f"e:C{at}" for at in range(7)]
PROPERTIES = [f"e:p{at}" for at in range(5)]
RESOURCES = [f"e:r{at}" for at in range(6)]


def random_turtle(chance):
    """Hierarchies with several parents and now and then a cycle, containers, and literals with no type."""
    pick, lines = chance.choice, []
    for names, below in ((CLASSES, "rdfs:subClassOf"), (PROPERTIES, "rdfs:subPropertyOf")):
        for _ in range(len(names) - 1):
            upper, lower = sorted(chance.sample(names, 2))
            lines.append((upper, below, lower) if chance.random() < 0.07 else (lower, below, upper))
    for name in PROPERTIES:
        lines += [(name, "rdfs:domain", pick(CLASSES)), (name, "rdfs:range", pick(CLASSES))]
        lines += [(pick(RESOURCES), name, pick(RESOURCES)) for _ in range(3)]
    lines += [(name, "a", pick(CLASSES)) for name in RESOURCES + chance.sample(RESOURCES, 3)]
    lines += [("e:size", "rdfs:domain", pick(CLASSES)), ("e:size", "rdfs:range", "xsd:integer")]
    lines += [("e:day", "rdfs:domain", pick(CLASSES)), ("e:day", "rdfs:range", "xsd:date")]
    lines += [("e:about", "rdfs:domain", "rdfs:Class"), ("<urn:other:Kind>", "a", "rdfs:Class")]
    for name in RESOURCES:
        for number in chance.sample(range(1, 14), chance.randrange(3)):
            lines.append((name, "e:size", pick([f"{number}", f'"{number}"', f'"{number}"@en'])))
        lines.append((name, "e:day", f'"2020-01-1{chance.randrange(10)}"' + pick(["", "^^xsd:date"])))
        lines.append((name, "e:code", pick([f'"{chance.randrange(12)}"', str(chance.randrange(12))])))
    for container, kind in (("e:list", "rdf:Seq"), ("e:bag", "rdf:Bag"), ("e:alt", "rdf:Alt")):
        lines += [(container, "a", kind), (pick(RESOURCES), "e:has", container)]
        lines += [(container, f"rdf:_{at + 1}", pick(RESOURCES)) for at in range(chance.randrange(1, 5))]
    return " ".join(f"{s} {p} {o} ." for s, p, o in lines)


class Blanks(Template):
    delimiter = "%"


def distinct(variables, pattern):
    return f"{{ SELECT DISTINCT {variables} {{ {pattern} }} }}"


def number(value):
    return f"xsd:integer(STR({value}))"


def nearest(one, other, below):
    def common(name):
        return f"{one} {below}* {name} . {other} {below}* {name} ."

    lower = f"{common('?lower')} ?lower {below}+ ?a FILTER NOT EXISTS {{ ?a {below}+ ?lower }}"
    return f"{common('?a')} FILTER NOT EXISTS {{ {lower} }}"


SUB, SUBP = "rdfs:subClassOf", "rdfs:subPropertyOf"
CLASS = distinct(
    "?c",
    f"{{ [] a|{SUB}|^{SUB}|rdfs:domain|rdfs:range ?c }} UNION {{ ?c a rdfs:Class }}",
)
PROPERTY = distinct("?p", f"{{ [] ?p [] }} UNION {{ ?p {SUBP}|^{SUBP}|rdfs:domain|rdfs:range [] }}")
NO_DATATYPE = f'FILTER(!STRSTARTS(STR(?c), "{XSD}"))'
INSTANCES = distinct("?x", f"?x a/{SUB}* %C")
EDGES = distinct("?x ?y", f"?x ?stated ?y . ?stated {SUBP}* %p")
MEMBERS = f'?list ?at ?m FILTER(STRSTARTS(STR(?at), "{RDF}_"))'
NAMESPACE_OF = 'IRI(REPLACE(STR(?c), "[A-Za-z0-9_]+$", ""))'

# Each is RQL, and the variables and the pattern of a SPARQL query with the same rows.
SUBSCRIBABLE = {
    "select $C from %p{$C}": ("?c", distinct("?c", f"%p rdfs:range/^{SUB}* ?c")),
    "select $C from %C{$C}": ("?c", distinct("?c", f"{{ ?c {SUB}+ %C }} UNION {{ BIND(%C AS ?c) }}")),
    "select @P from @P{;%C}": ("?p", distinct("?p", f"%C {SUB}*/^rdfs:range ?p")),
    "select @P, $C from @P{$C}": ("?p ?c", distinct("?p ?c", f"?p rdfs:range/^{SUB}* ?c")),
    "select $C, @P from %p{$C}.@P": (
        "?c ?p",
        distinct("?c ?p", f"%p rdfs:range/^{SUB}* ?c . ?c {SUB}*/^rdfs:domain ?p"),
    ),
    "select $C, @P from %C{$C}.@P": (
        "?c ?p",
        distinct("?c ?p", f"?c {SUB}* %C . ?c {SUB}*/^rdfs:domain ?p"),
    ),
    "select distinct @P from %p.@P": (
        "?p",
        distinct("?p", f"%p rdfs:range/^{SUB}*/{SUB}*/^rdfs:domain ?p"),
    ),
    "select @P from %C.@P": ("?p", distinct("?p", f"%C {SUB}*/^rdfs:domain ?p")),
    "select @P, $$T from {;%C}@P{$$T}": (
        "?p ?t",
        distinct("?p ?t", f"%C {SUB}*/^rdfs:domain ?p . ?p rdfs:range/^{SUB}* ?t"),
    ),
    "select V, $$T from {X}e:size{V;$$T}": ("?v ?t", "?x e:size ?v BIND(DATATYPE(?v) AS ?t)"),
    "select X from Class{X}, {;X}%p": ("?c", distinct("?c", f"%p rdfs:domain/^{SUB}* ?c")),
    "select X, Y from Class{X}, X{Y}": ("?c ?y", distinct("?c ?y", f"?y a/{SUB}* ?c")),
    "select X from {X}e:size{N} where N > %n": ("?x", f"?x e:size ?n FILTER({number('?n')} > %n)"),
    "select X from {X}e:size{N} where N = %n": ("?x", f"?x e:size ?n FILTER({number('?n')} = %n)"),
    "select X from {X}e:size{N} where %n != N": ("?x", f"?x e:size ?n FILTER({number('?n')} != %n)"),
    'select X from {X}e:size{N} where N = "%n"': ("?x", '?x e:size "%n"'),
    "select X from {X}e:code{N} where N > %n": ("?x", "?x e:code ?n FILTER(?n > %n)"),
    "select X from {X}e:day{D} where D >= 2020-01-15": (
        "?x",
        '?x e:day ?d FILTER(STR(?d) >= "2020-01-15")',
    ),
    "select X, @P from {X}@P{N} where N < %n": (
        "?x ?p",
        f"?x ?p ?n FILTER(IF(?p = e:size, {number('?n')}, ?n) < %n)",
    ),
    "select X, Y from {X}e:size{N}, {Y}e:code{K} where N = K": (
        "?x ?y",
        f"?x e:size ?n . ?y e:code ?k FILTER(IF(ISNUMERIC(?k), {number('?n')}, ?n) = ?k)",
    ),
    "select X, N-1 * 2, -N * 4 + %n from {X}e:size{N} where (N + 1) * 2 > %n": (
        "?x ?a ?b",
        f"?x e:size ?text BIND({number('?text')} AS ?n) FILTER((?n + 1) * 2 > %n)"
        "BIND(?n - 2 AS ?a) BIND(%n - ?n * 4 AS ?b)",
    ),
    "topclass": ("?c", f"{CLASS} {NO_DATATYPE} FILTER NOT EXISTS {{ ?c {SUB} [] }}"),
    "select $C from leafclass{$C}": ("?c", f"{CLASS} {NO_DATATYPE} FILTER NOT EXISTS {{ [] {SUB} ?c }}"),
    "topproperty": ("?p", f"{PROPERTY} FILTER NOT EXISTS {{ ?p {SUBP} [] }}"),
    "select @P from leafproperty{@P}": ("?p", f"{PROPERTY} FILTER NOT EXISTS {{ [] {SUBP} ?p }}"),
    "DProperty": ("?p", f'{PROPERTY} FILTER(STRSTARTS(STR(?p), "http://example.org/") && ?p != e:about)'),
    "Literal": ("?c", "VALUES ?c { xsd:integer xsd:date }"),
    "select @P from @P{;Literal}": ("?p", "VALUES ?p { e:size e:day }"),
    "select @P from {X}@P{V;Literal}": ("?p", "?x ?p ?v FILTER(ISLITERAL(?v))"),
    "nca(%C, %D)": ("?a", distinct("?a", nearest("%C", "%D", SUB))),
    "nca(%p, %q)": ("?a", distinct("?a", nearest("%p", "%q", SUBP))),
    "select $C, $A from %D{$C}, nca($C, %C){$A}": (
        "?c ?a",
        distinct("?c ?a", f"?c {SUB}* %D . {nearest('?c', '%C', SUB)}"),
    ),
    "select $C, $D, $A from {X;$C}e:day, {Y;$D}e:day, nca($C, $D){$A}": (
        "?c ?d ?a",
        distinct("?x ?y ?c ?d ?a", f"?x e:day [] ; a ?c . ?y e:day [] ; a ?d . {nearest('?c', '?d', SUB)}"),
    ),
    "subClassOf(%C, 2)": ("?c", distinct("?c", f"?c {SUB}/{SUB}? %C FILTER(?c != %C)")),
    "superClassOf(%C, 1)": ("?c", f"%C {SUB} ?c"),
    "subPropertyOf(%p, 3)": ("?p", distinct("?p", f"?p {SUBP}/{SUBP}?/{SUBP}? %p FILTER(?p != %p)")),
    "superPropertyOf(%p, 2)": ("?p", distinct("?p", f"%p {SUBP}/{SUBP}? ?p FILTER(?p != %p)")),
    "select $C, namespace($C) from $C": ("?c ?n", f"{CLASS} BIND({NAMESPACE_OF} AS ?n)"),
    "select $C from $C where namespace($C) != &http://example.org/": (
        "?c",
        f"{CLASS} FILTER({NAMESPACE_OF} != e:)",
    ),
    "select X from namespaces{X}": (
        "?n",
        distinct("?n", f"{CLASS} UNION {PROPERTY.replace('?p', '?c')} BIND({NAMESPACE_OF} AS ?n)"),
    ),
    "bag(%n, 2, %n)": ("?v", "VALUES ?v { %n 2 %n }"),
    "select X from {X}e:size{N} where N in bag(%n, 2, 3)": (
        "?x",
        f"?x e:size ?n FILTER({number('?n')} IN (%n, 2, 3))",
    ),
    "select V from {X}%p{Y}, bag(X, Y){V}": (
        "?v",
        distinct("?x ?y ?v", f"{EDGES} VALUES ?i {{ 0 1 }} BIND(IF(?i = 0, ?x, ?y) AS ?v)"),
    ),
    "select seq(X, Y)[1] from {X}%p{Y}": ("?y", EDGES),
    "e:list[%i]": ("?m", f'e:list ?at ?m FILTER(STR(?at) = CONCAT("{RDF}_", STR(%i + 1)))'),
    "select X, M from {X}e:has{L}, L[1]{M}": ("?x ?m", "?x e:has/rdf:_2 ?m"),
    "select X from %C{X} where X in e:list": (
        "?x",
        f"{INSTANCES} FILTER EXISTS {{ e:list ?at ?x }}",
    ),
    "select X, M from {X}e:has{L}, {M}e:day where M in L": (
        "?x ?m",
        distinct("?x ?list ?m", f"?x e:has ?list . {MEMBERS}"),
    ),
    "select X from {X}e:has{L} where exists M in L : M in %C;": (
        "?x",
        distinct("?x ?list", f"?x e:has ?list . {MEMBERS} ?m a/{SUB}* %C"),
    ),
    "select X, M from {X}e:has{L}, L{M}": ("?x ?m", distinct("?x ?list ?m", f"?x e:has ?list . {MEMBERS}")),
    "select M, D from {X}e:has{L}, L{M;%C}.e:day{D}": (
        "?m ?d",
        distinct("?x ?list ?m ?d", f"?x e:has ?list . {MEMBERS} ?m a/{SUB}* %C ; e:day ?d"),
    ),
    "select M from e:bag{M}": ("?m", distinct("?m", MEMBERS.replace("?list", "e:bag"))),
    "select X, N from {X}e:code{N;xsd:integer}": ("?x ?n", "?x e:code ?n FILTER(ISNUMERIC(?n))"),
    "select X, N from {X}@P{N;integer}": ("?x ?n", "?x ?p ?n FILTER(ISNUMERIC(?n) || ?p = e:size)"),
    "select X, $C from {X}%p{$C}": ("?x ?c", f"{EDGES} ?y a ?c"),
    "select $C, Y from {$C}%p{Y}": ("?c ?y", f"{EDGES} ?x a ?c"),
    "select X from http://example.org/C0 {X}": ("?x", INSTANCES.replace("%C", "e:C0")),
}
OTHERS = {
    "select X, (select @P, V from {X}@P{V} where @P <= %p) from %C{X}": (
        "?x ?p ?v",
        f"{INSTANCES} OPTIONAL {distinct('?x ?p ?v', f'?x ?p ?v . ?p {SUBP}* %p')}",
    ),
    "select X, (select Y, (select N, N + 1 from {Y}e:size{N}) from {X}%p{Y}) from {X}e:day": (
        "?x ?y ?n ?k",
        f"?x e:day [] OPTIONAL {{ {EDGES} OPTIONAL {{ ?y e:size ?n BIND({number('?n')} + 1 AS ?k) }} }}",
    ),
    "select N / 4 from e:size{N}": ("?k", f"[] e:size ?n BIND({number('?n')} / 4 AS ?k)"),
    "max(select N from e:size{N})": (f"(MAX({number('?n')}) AS ?v)", "[] e:size ?n"),
    "sum(select N from {X}@P{N} where @P = e:size)": (f"(SUM({number('?n')}) AS ?v)", "[] e:size ?n"),
    "select X from {X}e:size{N} where N = min(select K from e:size{K})": (
        "?x",
        f"?x e:size ?n {{ SELECT (MIN({number('?k')}) AS ?least) {{ [] e:size ?k }} }}"
        f"FILTER({number('?n')} = ?least)",
    ),
    "select X from {X}e:day where forall N in (select K from {X}e:size{K}) : N > %n": (
        "?x",
        f"?x e:day [] FILTER NOT EXISTS {{ ?x e:size ?n FILTER({number('?n')} <= %n) }}",
    ),
    "select $C, count($C) from $C": (
        "?c ?n",
        f"SELECT ?c (COUNT(DISTINCT ?x) AS ?n) {{ {CLASS} OPTIONAL {{ ?x a/{SUB}* ?c }} }} GROUP BY ?c",
    ),
    "select P, count(P) from subPropertyOf(%p){P}": (
        "?p ?n",
        "SELECT ?p (COUNT(*) AS ?n) { "
        + distinct("?p ?x ?y", f"?p {SUBP}+ %p FILTER(?p != %p) ?stated {SUBP}* ?p . ?x ?stated ?y")
        + " } GROUP BY ?p",
    ),
    "%C[%i]": ("?x", f"SELECT ?x {{ {INSTANCES} }} ORDER BY ?x OFFSET %i LIMIT 1"),
    "%p[%i]": ("?x ?y", f"SELECT * {{ {EDGES} }} ORDER BY ?x ?y OFFSET %i LIMIT 1"),
    "(select Y, X from {X}%p{Y})[%i][1]": ("?x", f"SELECT ?x {{ {EDGES} }} ORDER BY ?y ?x OFFSET %i LIMIT 1"),
    "select X, (select Y from {X}%p{Y})[1] from {X}e:day": (
        "?x ?y",
        f"?x e:day [] OPTIONAL {{ SELECT ?x ?y {{ {EDGES} {EDGES.replace('?y', '?z')}"
        "FILTER(STR(?z) < STR(?y)) } GROUP BY ?x ?y HAVING(COUNT(*) = 1) }",
    ),
    "select X, L[%i] from {X}e:has{L}": (
        "?x ?m",
        f'?x e:has ?l OPTIONAL {{ ?l ?at ?m FILTER(STR(?at) = CONCAT("{RDF}_", STR(%i + 1))) }}',
    ),
    "select X, count(select M from L{M}) from {X}e:has{L}": (
        "?x ?n",
        f"SELECT ?x (COUNT(DISTINCT ?m) AS ?n) {{ ?x e:has ?list . {MEMBERS} }} GROUP BY ?x ?list",
    ),
    "count(e:list)": ("(COUNT(*) AS ?n)", MEMBERS.replace("?list", "e:list")),
    "select X from {X}e:day where X not in e:list": ("?x", "?x e:day [] FILTER NOT EXISTS { e:list ?at ?x }"),
}
CASES = SUBSCRIBABLE | OTHERS


class World:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.turtle = random_turtle(self.chance)
        self.store = pyoxigraph.Store()
        self.store.update(f"{PROLOGUE} INSERT DATA {{ {self.turtle} }}")

    def blanks(self):
        pick = self.chance.choice
        names = {"C": pick(CLASSES), "D": pick(CLASSES), "p": pick(PROPERTIES), "q": pick(PROPERTIES)}
        return names | {"n": self.chance.randrange(1, 14), "i": self.chance.randrange(3)}

    def expected(self, rql, blanks):
        variables, pattern = CASES[rql]
        solutions = self.store.query(
            Blanks(f"{PROLOGUE} SELECT {variables} {{ {pattern} }}").substitute(blanks)
        )
        return [[term and str(term) for term in row] for row in solutions]


def written(rql, blanks):
    text = Blanks(rql).substitute(blanks)
    return text.removesuffix(";") + NAMESPACE + ";" * text.endswith(";")


def by_value(rows):
    """Oxigraph spells numbers its own way."""

    def value(term):
        is_number = (
            term and is_literal(term) and split_literal(term).datatype in (XSD + "integer", XSD + "decimal")
        )
        return Decimal(split_literal(term).lexical) if is_number else term

    return Counter(tuple(map(value, row)) for row in rows)


@pytest.mark.parametrize("rql", CASES)
async def test_on_many_schemas(rql):
    rows = 0
    for world in map(World, range(SEEDS)):
        blanks = world.blanks()
        source = MemorySource(tuple(map(str, quad.triple)) for quad in world.store)
        expected = world.expected(rql, blanks)
        found = tuples(await ask_source(source, written(rql, blanks)))
        assert by_value(found) == by_value(expected), (written(rql, blanks), world.turtle)
        rows += len(expected)
    assert rows, "no schema gave the form anything to find"


@pytest.mark.asyncio(loop_scope="module")
async def test_on_a_network_and_in_updates(scratch):
    world = World(100)
    await scratch.reset()
    await scratch.update(f"{PROLOGUE} INSERT DATA {{ {world.turtle} }}")
    for rql in CASES:
        blanks = world.blanks()
        expected = world.expected(rql, blanks)
        assert by_value(tuples(await scratch.query(written(rql, blanks)))) == by_value(expected), rql
        if rql.startswith("select X from"):
            found = written(rql, blanks).replace("select X", "insert e:found(X, 1)", 1)
            assert (await scratch.update(found)).inserted == len(by_value(expected)), rql
            await scratch.update(f"{PROLOGUE} DELETE WHERE {{ ?x e:found ?n }}")


async def test_in_subscriptions(tmp_path):
    def plain(rows):
        texts = (
            (split_literal(term).lexical if term and is_literal(term) else (term or "")[1:-1] for term in row)
            for row in rows
        )
        return {tuple(text.removeprefix("http://example.org/") for text in row) for row in texts}

    async with clients(tmp_path, 2, replicas=1, shard_bits=2) as ([one, two], client):
        first, second = World(200), World(201)
        await client.update(one.url, f"{PROLOGUE} INSERT DATA {{ {first.turtle} }}")
        blanks = first.blanks()
        listeners = {
            rql: await client.listen(two.url, written(rql, blanks))
            for rql in CASES
            if rql.startswith("select") or rql in SUBSCRIBABLE
        }
        await client.update(one.url, f"{PROLOGUE} CLEAR ALL ; INSERT DATA {{ {second.turtle} }}")
        for rql, listener in listeners.items():
            await listener.reaches(plain(second.expected(rql, blanks)))

        await client.update(one.url, "CLEAR ALL ; INSERT DATA { :size rdfs:range <" + XSD + "integer> }")
        listener = await client.listen(two.url, "select X from {X}e:size{N} where N > 5" + NAMESPACE)
        await client.update(one.url, 'INSERT DATA { :first :size "6" }')
        await listener.reaches([("first",)])
