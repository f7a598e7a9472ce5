import pytest

from atlas.engine.source import Caller
from atlas.engine.updates import run_update
from atlas.errors import BadInput, BadQuery, Forbidden
from atlas.languages.sparql import parse_update
from tests.support.nodes import network
from tests.support.stores import NetworkStore, committed

DATA = ":a :p :b . :b :p :a . :g { :a :q 1 } :h { :a :q 2 }"
BEFORE = ["a p b", "a q 1 g", "a q 2 h", "b p a"]


@pytest.mark.parametrize(
    ("update", "gone", "new"),
    [
        # Every removal comes before any insertion, so a swap loses nothing.
        ("DELETE { ?x :p ?y } INSERT { ?y :p ?x } WHERE { ?x :p ?y }", [], []),
        ("INSERT { ?x :p ?z } WHERE { ?x :p ?y . ?y :p ?z }", [], ["a p a", "b p b"]),
        ("INSERT DATA { :c :p :d } ; DELETE WHERE { :c ?p ?o }", [], []),
        ("DELETE DATA { :c :p :d } ; INSERT DATA { :c :p :d }", [], ["c p d"]),
        ("INSERT DATA { :c :r :d } ; INSERT { ?y :r ?x } WHERE { ?x :r ?y }", [], ["c r d", "d r c"]),
        ("INSERT { ?n :r :a . :a :r ?none . GRAPH ?n { :a :r :a } } WHERE { GRAPH :g { :a :q ?n } }", [], []),
        ("INSERT { GRAPH ?none { :a :r :a } } WHERE { }", [], []),
        ("INSERT { [] :r :a } WHERE { ?x :p ?y }", [], ["_ r a", "_ r a"]),
        ("WITH :g DELETE { ?x :q ?n } INSERT { ?x :r ?n } WHERE { ?x :q ?n }", ["a q 1 g"], ["a r 1 g"]),
        ("WITH :g INSERT { ?x :r ?n } USING :h WHERE { ?x :q ?n }", [], ["a r 2 g"]),
        ("DELETE DATA { :a :q 1 }", [], []),
        ("DELETE WHERE { GRAPH ?g { ?x :q 1 } ?x :p ?y }", ["a p b", "a q 1 g"], []),
        ("MOVE :g TO :g", [], []),
        ("MOVE :g TO :h", ["a q 1 g", "a q 2 h"], ["a q 1 h"]),
        ("COPY SILENT :none TO :g", [], []),
        ("CREATE GRAPH :new ; COPY :new TO :g", ["a q 1 g"], []),
        ("CREATE GRAPH :g ; DROP GRAPH :none", [], []),
    ],
)
async def test_effect(store, update, gone, new):
    data = store(DATA)
    await data.run(update)
    assert await data.quads() == sorted([quad for quad in BEFORE if quad not in gone] + new)


async def test_a_mistyped_source_does_not_empty_the_target(store):
    data = store(DATA)
    with pytest.raises(BadInput, match="no graph <urn:x:none>"):
        await data.run("COPY :none TO :g")
    assert await data.quads() == BEFORE


async def test_a_syntax_error_in_a_later_operation_stops_the_first(store):
    data = store(DATA)
    with pytest.raises(BadQuery):
        await data.run("CLEAR ALL ; INSERT DATA { ?x :p :b }")
    assert await data.quads() == BEFORE


async def test_blank_nodes_are_new_in_each_request(store):
    data = store()
    for _ in range(2):
        await data.run("INSERT DATA { _:n :p 1, 2 }")
    assert await data.select("SELECT (COUNT(*) AS ?c) { ?n :p ?v } GROUP BY ?n") == ["2", "2"]


async def test_an_operation_on_anothers_statements_is_refused_whole(tmp_path):
    async with network(tmp_path, nodes=1) as nodes:
        engine, store = nodes[0].engine, NetworkStore(nodes)

        async def update(owner, text):
            parsed = parse_update("PREFIX : <urn:x:> " + text)
            await committed(engine, lambda source, sink: run_update(parsed, source, sink), Caller(owner))

        await update(1, "INSERT DATA { GRAPH :g { :a :p 1 } }")
        await update(2, "INSERT DATA { GRAPH :g { :a :p 2 } GRAPH :h { :a :p 3 } }")
        before = await store.contents()
        replacing = "WITH :g DELETE { :a :p ?n } INSERT { :a :p 9 } WHERE { :a :p ?n }"
        for text in ("CLEAR ALL", "DROP GRAPH :g", "MOVE :g TO :h", "COPY :h TO :g", replacing):
            with pytest.raises(Forbidden):
                await update(2, text)
            assert await store.contents() == before
