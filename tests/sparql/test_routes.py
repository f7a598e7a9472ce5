"""The small route, the columns and a network give one answer, and its pages add up through any node."""

import os
import random
from collections import Counter

import pytest
import pytest_asyncio

from atlas.engine.answer import answer
from atlas.engine.operators import pages
from atlas.engine.trace import Trace
from atlas.languages.sparql import parse_query
from atlas.limits import Budget
from tests.sparql.random_queries import PROLOGUE, Queries, dataset
from tests.sparql.reference import Reference
from tests.support.nodes import network
from tests.support.stores import MemoryStore, NetworkStore
from tests.w3c.comparing import canonical, rows_of

pytestmark = pytest.mark.asyncio(loop_scope="module")

SEEDS = range(int(os.environ.get("ATLAS_RANDOM_SEEDS", 1)))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def stores(tmp_path_factory):
    """One node alone, and three that share the shards."""
    folder = tmp_path_factory.mktemp("routes")
    async with (
        network(folder / "one", nodes=1) as one,
        network(folder / "three", nodes=3, replicas=1) as three,
    ):
        yield one, three


async def holding(stores, data):
    for nodes in stores:
        await NetworkStore(nodes).hold(data)
    return stores[0][0], stores[1]


async def ask(node, text, algorithm="auto"):
    """The rows, and the explanation."""
    trace = Trace()
    found = await answer(parse_query(text), node.engine.source(Budget(120), algorithm, trace))
    return [{}] * found if isinstance(found, bool) else rows_of(found), trace.report()


@pytest.mark.parametrize("seed", SEEDS)
async def test_every_route_agrees_with_the_reference(stores, seed):
    data, routes = dataset(f"routes {seed}"), Counter()
    alone, three = await holding(stores, data)
    for number in range(150):
        text = PROLOGUE + Queries(f"routes {seed} {number}", corners=True).select(1 + number % 2)
        wanted = canonical(Reference(data).solve(parse_query(text).body))
        for node, algorithm in ((alone, "auto"), (alone, "sbv"), (three[number % 3], "auto")):
            rows, report = await ask(node, text, algorithm)
            assert canonical(rows) == wanted, (text, report["execution"])
            routes[node is alone, algorithm, report["execution"]] += 1
    assert routes[True, "auto", "small"] > 75 and routes[False, "auto", "small"] > 10, routes
    assert not routes[True, "sbv", "small"]


FORMS = [
    "SELECT ?v (SUM(?x) AS ?a) (AVG(?x) AS ?b) (MIN(?x) AS ?c) (COUNT(DISTINCT ?w) AS ?d) { @ } GROUP BY ?v",
    "SELECT (SUM(STRLEN(STR(?w))) AS ?a) (AVG(COALESCE(?x + 1, 2.5)) AS ?b) (MAX(?w) AS ?c) { @ }",
    "SELECT ?k (STRLEN(GROUP_CONCAT(?w)) AS ?a) (SAMPLE(?w) AS ?b) { @ } GROUP BY (isIRI(?x) AS ?k)",
    "SELECT (AVG(DISTINCT ?x) AS ?a) (COUNT(?x) AS ?b) (COUNT(*) AS ?c) { @ FILTER(?x > 1) }",
    "SELECT ?v ?x { @ } ORDER BY DESC(?x) LIMIT 3 OFFSET 1",
    "SELECT ?v ?n { @ BIND(CONCAT(STR(?x), 'z') AS ?n) } ORDER BY ?n LIMIT 4",
    "SELECT ?v (IF(REGEX(STR(?x), '[a-c]$'), UCASE(STR(?v)), ?x * 2) AS ?n) { @ }",
    "CONSTRUCT { ?v :n ?x . ?x :m ?w . ?w ?x :a } { @ }",
    "DESCRIBE ?x :b { @ }",
    "ASK { @ FILTER(?x = 3) }",
]
BODIES = ["?v :p ?w . ?v :q ?x", "?v ?w ?x", "?v :r ?w . ?w ?p ?x", ":a ?p ?v . ?v ?w ?x", "?v :none ?w, ?x"]


@pytest.mark.parametrize("seed", SEEDS)
async def test_every_route_agrees_on_functions_groups_and_forms(stores, seed):
    data = dataset(f"forms {seed}")
    alone, three = await holding(stores, data)
    for number, text in enumerate(PROLOGUE + form.replace("@", body) for form in FORMS for body in BODIES):
        found = await MemoryStore(data).query(text)
        wanted = canonical([{}] * found if isinstance(found, bool) else rows_of(found))
        for node in (alone, three[number % 3]):
            assert canonical((await ask(node, text))[0]) == wanted, text


PAGED = [
    "SELECT * { ?s ?p ?o }",
    "SELECT ?o { ?s ?p :a }",
    "SELECT DISTINCT ?o { ?s ?p ?o }",
    "SELECT * { ?s :p ?a, ?b . ?b ?q ?c FILTER(?a != ?b) }",
    "SELECT * { VALUES ?p { :q :p :q } ?s ?p ?o }",
    "SELECT * { GRAPH ?g { ?s ?p ?o OPTIONAL { ?o :p ?x } } }",
    "SELECT * FROM :a FROM :g { ?s ?p ?o }",
    "SELECT * { ?s (:p|:q)* ?o }",
    "SELECT * { :a (:p|^:q)+ ?o }",
    "SELECT * { ?s ?p ?o } ORDER BY ?p",
    "SELECT ?o (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?o",
]


@pytest.mark.parametrize("seed", SEEDS)
async def test_pages_add_up_through_any_node_and_route(stores, seed, monkeypatch):
    # So small that this data takes every way of finding a page.
    for name, size in (("_FEW_SOLUTIONS", 4), ("_SPARE_SOLUTIONS", 4), ("_DISTINCT_PREFIX", 6)):
        monkeypatch.setattr(pages, name, size)
    alone, three = await holding(stores, dataset(f"pages {seed}"))
    chance = random.Random(seed)
    drawn = [Queries(f"pages {seed} {number}", corners=True).select(1 + number % 2) for number in range(60)]
    for text in (PROLOGUE + each for each in PAGED + drawn if not each.rstrip("01").endswith("OFFSET ")):
        whole, _ = await ask(alone, text)
        found, size = [], max(1, len(whole) // chance.randint(2, 7))
        for offset in range(0, len(whole), size):
            window = f" OFFSET {offset}" + f" LIMIT {size}" * (offset + size < len(whole) or seed % 2)
            node, algorithm = chance.choice([alone, *three]), chance.choice(["auto", "auto", "qc", "sbv"])
            found += (await ask(node, text + window, algorithm))[0]
        assert canonical(found) == canonical(whole), text


async def test_only_partial_groups_and_the_best_rows_travel(stores):
    data = {(f"<urn:x:s{n}>", "<urn:x:p>", f'"{n % 7}"', None) for n in range(6_000)}
    _, three = await holding(stores, data)

    async def traffic(text):
        return sum([(await ask(node, PROLOGUE + text))[1]["bytes"] for node in three])

    every_row = await traffic("SELECT (COUNT(DISTINCT *) AS ?n) { ?s :p ?o }")
    assert (
        await traffic("SELECT ?o (MAX(STRLEN(?o)) AS ?n) (SAMPLE(?s) AS ?x) { ?s :p ?o } GROUP BY ?o")
        < every_row / 8
    )
    assert await traffic("SELECT * { ?s :p ?o } ORDER BY DESC(?o) LIMIT 5") < every_row / 8


async def test_the_small_route_explains_its_own_steps(stores):
    alone, three = await holding(stores, {("<urn:x:a>", f"<urn:x:{p}>", '"1"', None) for p in "pqr"})
    text = PROLOGUE + "SELECT * { :a :p ?x ; :q ?y OPTIONAL { :a :r ?z } FILTER(?x != '2') }"
    _, report = await ask(alone, text)
    assert (report["execution"], report["messages"]) == ("small", 0)
    assert [step["rows"] for step in report["steps"]] == [1, 1, 1]
    assert report["steps"][0]["pattern"] == '(<urn:x:a>, <urn:x:p>, ?x) AND (?x != "2")'
    # One subject's patterns are one request and one reply, and so are the texts of the answer.
    assert max([(await ask(node, text))[1]["messages"] for node in three]) in (2, 4)
