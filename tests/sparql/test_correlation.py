"""Parts of a query that must see the graph or the row around them, on both routes."""

import pytest

PROLOGUE = "PREFIX : <urn:> "
DATA = """:a :p 1 . :b :p 9 . :d :p 5 . :a :r :b1, :b2 . :b1 :t :c . :b2 :t :c .
    GRAPH :g { :a :p 1 ; :q 2 } GRAPH :h { :a :p 9 }"""


@pytest.mark.parametrize("algorithm", ["auto", "qc"])
@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("?g { GRAPH ?g { OPTIONAL { :a :q ?x } :a :p ?o } }", "g h"),
        ("?g { GRAPH ?g { VALUES ?s { :a } OPTIONAL { ?s :q ?x } ?s :p ?o } }", "g h"),
        ("?g { GRAPH ?g { :a :p ?o { FILTER NOT EXISTS { :a :q ?x } } } }", "h"),
        ("?g { GRAPH ?g { :a :p ?o { FILTER EXISTS { :a :q ?x } } } }", "g"),
        ("?y { ?x (:r/:t)+ ?y } LIMIT 2", "c"),
        ("?y { ?x (:r/:t)+ ?y } OFFSET 1 LIMIT 1", ""),
        (
            "?z { VALUES ?s { :a :b } LATERAL { SELECT ?s ?z { { ?s :p ?z } UNION { :d :p ?z } }"
            " ORDER BY ?z LIMIT 1 } }",
            "1 5",
        ),
        ("?z { GRAPH ?g { SELECT ?z { { ?s :p ?z } UNION { BIND(5 AS ?z) } } ORDER BY ?z LIMIT 1 } }", "1 5"),
        ("(COUNT(DISTINCT ?u) AS ?n) { ?s :p ?o LATERAL { BIND(UUID() AS ?u) } }", "3"),
    ],
)
def test_answers(network, algorithm, query, wanted):
    network.update(f"{PROLOGUE} INSERT DATA {{ {DATA} }}")
    rows = network.rows(f"{PROLOGUE} SELECT {query}", algorithm=algorithm)
    assert [term.split("^^")[0].strip('"<>').removeprefix("urn:") for (term,) in rows] == wanted.split()
