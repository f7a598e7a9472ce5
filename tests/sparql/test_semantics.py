"""Corners of the standard that its own suites pass over. Expected rows are worked out from its text."""

import pytest

from atlas.algebra.rewrites import REWRITES

DATA = """
    :a :p :b . :b :p :c . :c :p :a . :d :p :d .
    :a :n 1, 2 . :b :n 3 . :c :n 007 . :d :n 7.0 .
    :a :q :b .
    :g { :a :p :b . :b :p :g } :h { :b :p :c }
"""

SCOPING = [
    ("SELECT ?x { ?x :q ?y { FILTER(BOUND(?x)) } }", []),
    ("SELECT ?x ?z { ?x :q ?y { BIND(?y AS ?z) } }", ["a -"]),
    ("SELECT ?n { ?x :q ?y OPTIONAL { ?z :n ?n FILTER(?z = ?y) } }", ["3"]),
    ("SELECT ?n { ?x :q ?y OPTIONAL { { ?z :n ?n FILTER(?z = ?y) } } }", ["-"]),
    ("SELECT ?x ?y { ?x :q ?y { SELECT ?x { ?x :n ?y } } }", ["a b", "a b"]),
    ("SELECT ?x { ?x :q ?y MINUS { ?v :p ?w } }", ["a"]),
    ("SELECT ?x { ?x :q ?y FILTER NOT EXISTS { ?v :p ?w } }", []),
    ("SELECT ?x { VALUES ?x { :c } { ?v :q ?w OPTIONAL { ?v :p ?x } } }", []),
    ("SELECT ?x { VALUES ?x { :b } { SELECT ?x { ?x :n ?n } ORDER BY ?n LIMIT 1 } }", []),
    ("SELECT ?n { ?x :n ?n FILTER NOT EXISTS { ?x :n ?m FILTER(?m > ?n) } }", ["007", "2", "3", "7.0"]),
    ("SELECT ?n { ?x :n ?n FILTER EXISTS { BIND(?n + 1 AS ?m) ?y :n ?m } }", ["1", "2"]),
    ("SELECT ?n { :a :n ?n FILTER EXISTS { :b :n ?m FILTER NOT EXISTS { FILTER(?m - ?n = 1) } } }", ["1"]),
    (
        "SELECT ?x { ?x :p ?y FILTER EXISTS { SELECT ?x { ?x :n ?n } GROUP BY ?x HAVING(COUNT(*) > 1) } }",
        ["a"],
    ),
    ("SELECT ?x { ?x :p ?y FILTER EXISTS { SELECT ?x { ?x :n ?n } OFFSET 1 } }", ["a"]),
    ("SELECT ?x { ?x :p ?y OPTIONAL { ?x :q ?z } FILTER EXISTS { ?z :n 1 } }", ["b", "c", "d"]),
    ("SELECT ?g { GRAPH ?g { ?x :p ?g } }", ["g"]),
    ("SELECT ?g { GRAPH ?g { ?x :p ?y FILTER(BOUND(?g)) } }", []),
    ("SELECT ?g { GRAPH ?g { } }", ["g", "h"]),
    ("SELECT ?x { GRAPH :none { BIND(1 AS ?x) } }", []),
    ("SELECT ?g ?x { GRAPH ?g { OPTIONAL { :a :p ?x } } }", ["g b", "h -"]),
    ("SELECT ?g ?x { GRAPH ?g { SELECT ?x { ?x :p ?y } ORDER BY ?x LIMIT 1 } }", ["g a", "h b"]),
    ("SELECT ?x FROM :g FROM :h { :a :p/:p ?x }", ["c", "g"]),
    ("SELECT ?x FROM NAMED :g { ?x :p ?y }", []),
    ("SELECT ?x FROM :g { GRAPH :h { ?x :p ?y } }", []),
]

GROUPS = [
    ("SELECT (COUNT(*) AS ?c) (SUM(?n) AS ?s) (MAX(?n) AS ?m) { ?x :none ?n }", ["0 0 -"]),
    ("SELECT (COUNT(*) AS ?c) { ?x :none ?n }", ["0"]),
    ("SELECT (COUNT(*) AS ?c) { ?x :none ?n } GROUP BY ?x", []),
    ("SELECT (COUNT(*) AS ?c) { ?x :none ?n } HAVING(COUNT(*) > 0)", []),
    ("SELECT (COUNT(*) AS ?c) { }", ["1"]),
    ("SELECT ?z (COUNT(?z) AS ?c) { ?x :p ?y OPTIONAL { ?x :q ?z } } GROUP BY ?z", ["- 0", "b 1"]),
    ("SELECT (COUNT(DISTINCT *) AS ?c) { ?x :n [] }", ["4"]),
    ("SELECT ?g (COUNT(*) AS ?c) { GRAPH ?g { ?s ?p ?o } } GROUP BY ?g", ["g 2", "h 1"]),
    ("SELECT ?g ?c { GRAPH ?g { SELECT (COUNT(*) AS ?c) { :a ?p ?o } } }", ["g 1", "h 0"]),
    ("SELECT ?big (COUNT(*) AS ?c) { ?x :n ?n } GROUP BY (?n > 2 AS ?big)", ["false 2", "true 3"]),
    ("SELECT (SUM(IF(EXISTS { ?x :q ?z }, 1, 0)) AS ?s) { ?x :n ?n }", ["2"]),
    ("SELECT (COUNT(*) AS ?c) { SELECT DISTINCT ?u { ?x :n ?n BIND(UUID() AS ?u) } }", ["5"]),
]

PATHS = [
    ("SELECT ?y { :a :p+ ?y }", ["a", "b", "c"]),
    ("SELECT ?x { ?x :p+ ?x }", ["a", "b", "c", "d"]),
    ("SELECT ?y { :d :p* ?y }", ["d"]),
    ("SELECT ?y { :nowhere :p* ?y }", ["nowhere"]),
    ("SELECT ?x { ?x :p? 99 }", ["99"]),
    ("SELECT ?y { :nowhere (:p?)+ ?y }", ["nowhere"]),
    ("SELECT ?y { :nowhere :p+ ?y }", []),
    ("SELECT ?y { VALUES ?x { :nowhere 3 } ?x :p* ?y }", ["3"]),
    ("SELECT ?y { VALUES ?x { :nowhere } ?x (:p?|:q)+ ?y }", []),
    ("SELECT ?x { VALUES ?x { :nowhere } FILTER EXISTS { ?x :p* ?y } }", ["nowhere"]),
    ("SELECT ?y { ?x :none* ?y FILTER(?x = :nowhere) }", []),
    ("SELECT (COUNT(*) AS ?c) { ?x :none* ?y }", ["9"]),
    ("SELECT ?y { :a :p|:q ?y }", ["b", "b"]),
    ("SELECT ?y { :a (:p|:q)? ?y }", ["a", "b"]),
    ("SELECT ?y { :a !:n ?y }", ["b"]),
    ("SELECT ?y { :a !(:n|^:q) ?y }", ["b", "c"]),
    ("SELECT ?y { :a (:p/:p)+ ?y }", ["a", "b", "c"]),
    ("SELECT ?g ?y { GRAPH ?g { :a :p+ ?y } }", ["g b", "g g"]),
    ("SELECT ?g ?y { GRAPH ?g { :c :p* ?y } }", ["g c", "h c"]),
]

EQUALITIES = [
    ("SELECT ?x { ?x :n ?n FILTER(?n = 7) }", ["c", "d"]),
    ("SELECT ?x { ?x :n ?n FILTER(?n IN (7, :a)) }", ["c", "d"]),
    ("SELECT ?x { ?x :n ?n FILTER(sameTerm(?n, 7)) }", []),
    ("SELECT ?y { :c :n ?n . ?y :n ?m FILTER(?n = ?m) }", ["c", "d"]),
    ("SELECT ?x { ?x :p ?y FILTER(?x = :a && ?x = :b) }", []),
    ("SELECT ?x ?y { ?x :p ?y FILTER(?x IN (:a, :a, :d) && BOUND(?x)) }", ["a b", "d d"]),
    ("SELECT ?x { ?x :p ?y OPTIONAL { ?x :q ?z } FILTER(?z = :b) }", ["a"]),
]


@pytest.mark.parametrize("rewrites", [REWRITES, ()], ids=["rewritten", "plain"])
@pytest.mark.parametrize(("query", "rows"), SCOPING + GROUPS + PATHS + EQUALITIES)
async def test_corner(store, query, rows, rewrites):
    assert await store(DATA).select(query, rewrites=rewrites) == rows


async def test_describe_follows_blank_nodes_round_a_cycle(store):
    data = store(":a :p _:x . _:x :p _:y . _:y :p _:x, :b . :b :p :c .")
    assert (await data.ask("DESCRIBE :a")).frame.height == 4


async def test_construct_leaves_out_what_is_no_statement(store):
    found = await store(DATA).ask("CONSTRUCT { ?n :r ?x . ?x ?n 1 . ?x :r ?none . [] :r ?x } { ?x :n ?n }")
    assert found.frame["s"].n_unique() == found.frame.height == 5
