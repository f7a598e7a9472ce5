"""Length is not nesting: long flat texts work through every layer, and deep ones meet the limit."""

import asyncio
import threading
from collections import Counter

import pytest
import pytest_asyncio

from atlas.algebra import analysis, walk
from atlas.errors import LimitExceeded
from atlas.limits import Limits
from atlas.server.requests.database import Database, QueryOptions
from tests.support.nodes import network
from tests.support.stores import NetworkStore

pytestmark = pytest.mark.asyncio(loop_scope="module")

PREFIX = "PREFIX : <urn:x:> "
LONG = 1_200  # more than Python's recursion limit
DEEPEST = Limits().max_nesting


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def nodes(tmp_path_factory):
    async with network(tmp_path_factory.mktemp("sizes"), nodes=1) as started:
        await NetworkStore(started).update(PREFIX + "INSERT DATA { :a :p 1 ; :self :a }")
        yield started


async def select(nodes, text):
    database = Database(nodes[0])
    try:
        return await database.query(PREFIX + text, QueryOptions("sparql"), database.budget())
    finally:
        database.close()


def repeated(form, between=" ", times=LONG):
    return between.join(form.replace("#", str(number)) for number in range(times))


LONG_QUERIES = {
    "union": (repeated("{ ?s :p ?n }", " UNION ", 500), 500),
    "values": (f"?s :p ?n VALUES (?n ?m) {{ {repeated('(# :m#)', times=10_000)} }}", 1),
    "optional": ("?s :p ?n " + repeated("OPTIONAL { ?s :p ?m }"), 1),
    "alternating": (repeated("?s :p ?n OPTIONAL { ?s :q ?m }", times=500) + " FILTER(?n > 0)", 1),
    "minus": ("?s :p ?n " + repeated("MINUS { ?s :q ?n }") + " FILTER(?n = 1)", 1),
    "bind": ("?s :p ?n " + repeated("BIND(?n + # AS ?n#)"), 1),
    "groups": (repeated("{ VALUES ?n { 1 } }"), 1),
    "filters": ("?s :p ?n " + repeated("FILTER(?n != -#)"), 1),
    "or": (f"?s :p ?n FILTER({repeated('?n = #', ' || ')})", 1),
    "in": (f"?s :p ?n FILTER(?s IN ({repeated(':a#', ', ')}, :a))", 1),
    "plus": (f"?s :p ?n FILTER({repeated('?n', ' + ')} = {LONG})", 1),
    "alternatives": (f"?s {repeated(':p#', '|')}|:p ?n", 1),
    "sequence": (f":a {repeated(':self', '/', 150)}/:p ?n", 1),
}


@pytest.mark.parametrize("name", LONG_QUERIES)
async def test_a_long_query_is_answered(nodes, name):
    pattern, rows = LONG_QUERIES[name]
    assert (await select(nodes, f"SELECT * {{ {pattern} }}")).length == rows


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (repeated("?n", " + ", 5_000), '"5000"'),
        (f"?n IN ({repeated('#.5', ', ', 5_000)}, 1.0)", '"true"'),
        (f"?n + 0 NOT IN ({repeated('#.5', ', ', 5_000)}, ?none, 2)", None),
        (f"STRLEN(CONCAT({repeated('STR(?n)', ', ', 5_000)}))", '"5000"'),
    ],
    ids=["sum", "in", "not in", "concat"],
)
async def test_other_requests_run_while_a_long_expression_is_evaluated(nodes, expression, value, monkeypatch):
    """Between two turns of the event loop, only a bounded part of the expression is looked at."""
    looked, loop, children = Counter(), asyncio.get_running_loop(), walk.children
    turn = 0

    def counting(node):
        looked[turn] += threading.current_thread() is threading.main_thread()
        return children(node)

    def tick():
        nonlocal turn, ticking
        turn, ticking = turn + 1, loop.call_soon(tick)

    monkeypatch.setattr(analysis, "children", counting)
    ticking = loop.call_soon(tick)
    try:
        [found] = (await select(nodes, f"SELECT ({expression} AS ?x) {{ ?s :p ?n }}")).columns["x"]
    finally:
        ticking.cancel()
    assert (found and found.split("^")[0]) == value
    assert 0 < max(looked.values()) < 5_000


async def test_a_long_insert_is_stored(nodes):
    store = NetworkStore(nodes)
    await store.update(PREFIX + f"INSERT DATA {{ GRAPH :long {{ {repeated(':s# :r #.', times=100_000)} }} }}")
    found = await store.query(PREFIX + "SELECT (COUNT(*) AS ?c) { GRAPH :long { ?s :r ?n } }")
    assert found.columns["c"][0].startswith('"100000"')


NESTINGS = {
    "groups": lambda n: "{ " * n + "?s :p ?n" + " }" * n,
    "optional": lambda n: "?s :p ?n OPTIONAL { " * n + "?s :p ?n" + " }" * n,
    "union": lambda n: "{ ?s :q ?n } UNION { " * n + "?s :p ?n" + " }" * n + " FILTER(?n > 0)",
    "exists": lambda n: "?s :p ?n FILTER EXISTS { " * n + "?s :p ?n" + " }" * n,
    "subqueries": lambda n: "SELECT * { " * n + "?s :p ?n" + " }" * n,
    "calls": lambda n: "?s :p ?n FILTER " + "ABS(1 * " * n + "?n" + ")" * n,
    "paths": lambda n: ":a " + "(:q|" * n + ":p" + ")" * n + " ?n",
    "blanks": lambda n: "?s :self " + "[ :self " * n + ":a" + " ]" * n,
}


@pytest.mark.parametrize("name", NESTINGS)
async def test_nesting_works_up_to_the_limit_and_is_refused_past_it(nodes, name):
    assert (await select(nodes, f"SELECT * {{ {NESTINGS[name](DEEPEST - 1)} }}")).length == 1
    with pytest.raises(LimitExceeded, match=f"{DEEPEST} deep .--max-nesting"):
        await select(nodes, f"SELECT * {{ {NESTINGS[name](DEEPEST)} }}")
