"""Bound parameters, judged by pyoxigraph running the query that each one stands for."""

import pyoxigraph as ox
import pytest

DATA = """
@prefix : <urn:x:> .
:a a :Person ; :knows :b, :c ; :name "Ann" ; :banned true .
:b a :Person ; :knows :c ; :name "Bo \\"} DROP ALL #" .
:c :name "Cy"@en .
:g { :a :likes :c }
"""
PREFIX = "PREFIX : <urn:x:> "


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("SELECT ?o { ?x :knows ?o }", "SELECT ?o { :a :knows ?o }"),
        ("SELECT ?x ?o { ?x :knows+ ?o }", "SELECT (:a AS ?x) ?o { :a :knows+ ?o }"),
        (
            "SELECT ?s { ?s :name ?n FILTER (BOUND(?x) && ?s != ?x) }",
            "SELECT ?s { ?s :name ?n FILTER (?s != :a) }",
        ),
        ("SELECT ?x (COUNT(*) AS ?n) { ?x :knows ?o } GROUP BY ?x", "SELECT (:a AS ?x) (2 AS ?n) {}"),
        ("SELECT ?n { ?x :name ?n MINUS { ?x :banned true } }", "SELECT ?n { FILTER (false) }"),
        ("SELECT ?s { ?s :name ?n MINUS { ?x :banned true } }", "SELECT ?s { ?s :name ?n }"),
        ("SELECT ?s { ?s :name ?n FILTER EXISTS { ?x :knows ?s } }", "SELECT ?s { :a :knows ?s }"),
        ("SELECT ?x ?o { { SELECT ?x ?o { ?x :knows ?o } } }", "SELECT (:a AS ?x) ?o { :a :knows ?o }"),
        ("SELECT ?v { VALUES (?x ?v) { (:a 1) (:b 2) (UNDEF 3) } }", "SELECT ?v { VALUES ?v { 1 3 } }"),
        ("SELECT ?g ?o { GRAPH ?g { ?x ?p ?o } }", "SELECT ?g ?o { GRAPH ?g { :a ?p ?o } }"),
        (
            "SELECT ?s ?v { ?s a :Person OPTIONAL { ?x :name ?v } }",
            "SELECT ?s ?v { ?s a :Person . :a :name ?v }",
        ),
    ],
)
def test_a_parameter_is_a_constant_everywhere(atlas, text, meaning):
    judge = ox.Store()
    judge.load(DATA, ox.RdfFormat.TRIG)
    atlas.publish(DATA)
    expected = sorted(tuple(map(str, row)) for row in judge.query(PREFIX + meaning))
    assert atlas.rows(PREFIX + text, **{"$x": "<urn:x:a>"}) == expected


def test_values_stay_values(atlas):
    atlas.publish(DATA)
    text = PREFIX + "SELECT ?s { ?s :name ?n }"
    assert atlas.rows(text, **{"$n": '"Bo \\"} DROP ALL #"'}) == [("<urn:x:b>",)]
    assert atlas.rows(text, **{"$n": '"Cy"@EN'}) == [("<urn:x:c>",)]
    assert len(atlas.rows(text)) == 3
    for wrong in ("Ann", '"a" . <urn:s> <urn:p> "b"', ""):
        assert "N-Triples" in atlas.post("/query", text, **{"$n": wrong}).problem(400)


def test_every_language_takes_them(atlas):
    atlas.publish(DATA)
    expected = [('"Ann"',)]
    assert atlas.rows("?n : (?x, <urn:x:name>, ?n)", **{"$x": "<urn:x:a>"}) == expected
    assert (
        atlas.rows("select N from {X}name{N}".replace("name", "&<urn:x:name>"), **{"$X": "<urn:x:a>"})
        == expected
    )


def test_an_update_can_name_a_stored_blank_node(atlas):
    atlas.publish("[] <urn:p> 1 .")
    ((node,),) = atlas.rows("SELECT ?s { ?s ?p ?o }")
    atlas.update("INSERT { ?s <urn:q> ?v } WHERE {}", **{"$s": node, "$v": '"new"'})
    assert atlas.rows("SELECT ?s ?v { ?s <urn:p> 1 ; <urn:q> ?v }") == [(node, '"new"')]


def test_a_misspelt_parameter_removes_nothing(atlas):
    atlas.publish(DATA)
    assert "$subjetc" in atlas.post(
        "/update", "DELETE WHERE { ?subject ?p ?o }", **{"$subjetc": "<urn:x:c>"}
    ).problem(400)
    assert atlas.update("DELETE WHERE { ?subject ?p ?o }", **{"$subject": "<urn:x:c>"})["removed"] == 1
    assert "AS" in atlas.post("/query", "SELECT (1 AS ?x) {}", **{"$x": '"2"'}).problem(400)


def test_a_long_flat_query_takes_them(atlas):
    atlas.publish(DATA)
    binds = " ".join(f"BIND (?n AS ?n{number})" for number in range(1_200))
    assert atlas.rows(PREFIX + f"SELECT ?n1199 {{ ?x :name ?n {binds} }}", **{"$x": "<urn:x:a>"}) == [
        ('"Ann"',)
    ]
