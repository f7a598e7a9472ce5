"""Queries at the edges of the operators' shortcuts."""

import random
from itertools import cycle

import pytest

PROLOGUE = "PREFIX : <urn:> "
DATA = """:a :p :b ; :r :b ; :in :g ; :says <<( :a :p :b )>> . :b :p :c . :c :q :d .
    GRAPH :g { :a :p 1 } GRAPH :h { :a :p 2 ; :q 3 }
    GRAPH :schema { :q rdfs:range :C . :says rdfs:range :C . :C rdfs:subClassOf :D .
        :E rdfs:subClassOf :F . :F rdfs:subClassOf :E . :in rdfs:domain :E }"""
MANY = f"VALUES ?x {{ {' '.join(map(str, range(40)))} }}"


def cells(network, query, **options):
    network.update(f"{PROLOGUE} INSERT DATA {{ {DATA} }}")
    rows = network.rows(f"{PROLOGUE} SELECT {query}", **options)
    return " ".join(term.split("^^")[0].strip('"<>').removeprefix("urn:") for (term,) in rows)


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("?x { ?x (:p+/:q)+ ?y }", "a b"),
        ("?y { ?x (^:p+|:q)+ ?y }", "a a b d"),
        ("?o { :a :in ?g LATERAL { GRAPH ?g { ?s :p ?o } } } LIMIT 10", "1"),
        (
            "?x { GRAPH ?g { { SELECT DISTINCT ?x { { VALUES ?x { 1 2 3 4 5 } } UNION { ?s :none ?x }"
            f" UNION {{ {MANY} }} }} }} FILTER(?x + 0 = 39 || BOUND(?u)) }} }} LIMIT 1",
            "39",
        ),
        ("(COUNT(DISTINCT ?u) AS ?n) { GRAPH ?g { BIND(UUID() AS ?u) } }", "3"),
        (
            f"(COUNT(*) IN (0, 40) AS ?n) {{ {MANY} FILTER EXISTS {{ FILTER(RAND() < .5) }} }}",
            "false",
        ),
    ],
)
def test_answers(network, query, wanted):
    assert cells(network, query) == wanted


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("?x { ?x !:in :b }", "a"),
        ("?c { :d a/rdfs:subClassOf* ?c }", "C D D"),
        ("?c { :a a ?c . ?c rdfs:subClassOf+ ?c }", "E F"),
        ("?c { <<( :a :p :b )>> a ?c }", ""),
    ],
)
def test_answers_under_inference(network, query, wanted):
    assert cells(network, query, inference="rdfs") == wanted


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("?a :p :n1 . ?b :r|:p ?a . ?c :q ?b", {}),
        ("?x a+ ?y", {"inference": "rdfs"}),
        ("?a :p ?b LATERAL { SELECT ?b ?c { ?c :q ?d . ?d :r ?b } ORDER BY isIRI(?c) LIMIT 1 }", {}),
        ("?a :p ?b OPTIONAL { ?b :q ?e LATERAL { SELECT ?e ?c { ?c :q ?d . ?d :r ?e } LIMIT 1 } }", {}),
        (
            f"GRAPH ?g {{ {{ VALUES ?x {{ 50 }} }} UNION {{ ?x :p ?y }} UNION {{ {MANY} }} }}",
            {},
        ),
    ],
)
def test_pages_from_different_nodes_add_up(network, pattern, options):
    chance = random.Random(1)

    def statements(count):
        names = [f":n{number}" for number in range(40)]
        return " ".join(
            f"{chance.choice(names)} :{name} {chance.choice(names)} ." for name in "pqr" for _ in range(count)
        )

    schema = ":p rdfs:range :C . :q rdfs:domain :D . :C rdfs:subClassOf :E"
    network.update(f"{PROLOGUE} INSERT DATA {{ {statements(90)} GRAPH :g {{ {statements(30)} }} {schema} }}")
    text = f"{PROLOGUE} SELECT * {{ {pattern} }}"
    whole = network.rows(text, **options)
    size = len(whole) // 12
    pages = [
        client.rows(f"{text} LIMIT {size} OFFSET {offset}", **options)
        for offset, client in zip(range(0, len(whole), size), cycle(network.clients))
    ]
    assert sorted(row for page in pages for row in page) == whole
