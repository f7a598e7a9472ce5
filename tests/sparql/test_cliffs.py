"""Queries that have a small answer, and a plan that would make hundreds of millions of rows."""

import pytest
import pytest_asyncio

from atlas.engine import pairs, rows
from atlas.engine.answer import answer
from atlas.languages.sparql import parse_query
from atlas.limits import MB, Budget
from atlas.rdf.terms import XSD
from tests.sparql.conftest import PREFIX, ShortStore, short
from tests.support.nodes import network
from tests.support.stores import NetworkStore

pytestmark = pytest.mark.asyncio(loop_scope="module")

ITEMS, MEMBERS = 3_000, 20_000
DATA = "".join(
    f':item{n} :colour :colour{n % 3} ; :code "c{n // 2}" ; :shelf :shelf{n} . :shelf{n} :room :room{n} .'
    f":room{n} a :Room . :tag{n} :on :{'item' if n % 2 else 'room'}{n} ."
    f':item{n} :made "{1000 + n}-01-01T00:00:00Z"^^<{XSD}dateTime> ; :good {"true" if n == 7 else "false"} .'
    f':room{n} :built "{1000 + n}-01-01T01:00:00+01:00"^^<{XSD}dateTime> ; :open "{n or 1}"^^<{XSD}boolean> .'
    + (f":item{n} :parent :item{n - 1}, :item{n + 2} ." if n % 100 == 1 else "")
    for n in range(ITEMS)
) + "".join(f":club :member :m{n} ." for n in range(MEMBERS))


@pytest_asyncio.fixture(scope="module", loop_scope="module", params=[1, 2])
async def node(request, tmp_path_factory):
    async with network(tmp_path_factory.mktemp("cliffs"), nodes=request.param, replicas=1) as nodes:
        source = ShortStore(DATA).source()
        await NetworkStore(nodes).hold(source.contents())
        yield nodes[-1]


@pytest.fixture
def run(node, monkeypatch):
    """Gives a query's first column, and fails if its joins make more than so many rows."""
    made, pairs_of = [], rows.pairs_of

    def counting(*arguments):
        found = pairs_of(*arguments)
        made.append(len(found[0]))
        return found

    for module in (rows, pairs):
        monkeypatch.setattr(module, "pairs_of", counting)

    async def bounded(text, most):
        found = await answer(parse_query(PREFIX + text), node.engine.source(Budget(120, 32 * MB)))
        assert sum(made) <= most
        return found if isinstance(found, bool) else [*map(short, next(iter(found.columns.values())))]

    return bounded


@pytest.mark.parametrize(
    ("pattern", "count"),
    [
        ("?a :colour ?x . ?a :parent+ ?b . ?b :colour ?y FILTER(?x = ?y)", 0),
        ("?a :colour ?x . ?a :parent+ ?b . ?b :colour ?y FILTER(?x != ?y)", 60),
        ("?a :colour ?x . ?a :parent+ ?b . ?b :colour ?x", 0),
        ("?a :colour ?x . ?a :parent+ ?b . ?b :colour ?y FILTER(?x = :colour1)", 20),
        (
            "{ ?a :code ?c . ?b :code ?c FILTER(?a != ?b) } ?a :colour ?x . ?b :colour ?y FILTER(?x != ?y)",
            ITEMS,
        ),
        ("{ ?a :code ?c . ?b :code ?c FILTER(?a != ?b) } ?a :colour ?x . ?b :colour ?y FILTER(?x = ?y)", 0),
        (
            "?item :colour ?c . ?room a :Room . { ?tag :on ?item } UNION { ?tag :on ?room }"
            "?item :shelf/:room? ?room",
            ITEMS,
        ),
        (
            "?a :colour ?x . ?b :colour ?x . ?b :shelf ?s . ?c :colour ?x . ?a :parent* ?b . ?b :parent* ?c",
            ITEMS,
        ),
        ("?a :colour ?x . ?b :colour ?y { SELECT DISTINCT ?a ?b { ?a :parent ?b } }", 60),
        ("?a :colour ?x . ?b :colour ?y OPTIONAL { ?a :shelf ?s } BIND(1 AS ?one) ?a :parent ?b", 60),
        ("?a :code ?c . ?b :code ?c OPTIONAL { ?a :shelf|:none ?s . ?b :shelf+ ?t }", 2 * ITEMS),
        ("?a :made ?x . ?b :built ?y FILTER(?x = ?y)", ITEMS),
        ("?a :good ?x . ?b :open ?y FILTER(?x = ?y)", 2),
        (
            "?a :made ?x OPTIONAL { ?b :built ?y FILTER(YEAR(?y) + 1 = YEAR(?x)) } FILTER(BOUND(?b))",
            ITEMS - 1,
        ),
        ("?a :made ?x FILTER NOT EXISTS { ?b :built ?y FILTER(?y = ?x) }", 0),
    ],
)
async def test_there_is_no_product_where_there_is_a_link(run, pattern, count):
    assert await run(f"SELECT (COUNT(*) AS ?n) {{ {pattern} }}", 15 * ITEMS) == [str(count)]


TWO = "?c :member ?x, ?y FILTER(?x != ?y)"
THREE = "?c :member ?x, ?y, ?z FILTER(?x != ?y && ?y != ?z && ?x != ?z)"


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        (f"ASK {{ {TWO} }}", True),
        (f"ASK {{ {THREE} }}", True),
        ("ASK { ?c :member ?x . ?d :member ?y FILTER(STR(?x) < STR(?y)) }", True),
        (f"SELECT ?c {{ {TWO} }} LIMIT 10", ["club"] * 10),
        (f"SELECT ?c {{ {THREE} }} LIMIT 10 OFFSET 30000", ["club"] * 10),
        (f"SELECT DISTINCT ?c {{ {TWO} }} LIMIT 10", ["club"]),
        (f"SELECT ?c {{ VALUES ?c {{ :club :item1 }} FILTER EXISTS {{ {TWO} }} }}", ["club"]),
        (f"SELECT ?c {{ VALUES ?c {{ :club :item1 }} FILTER NOT EXISTS {{ {THREE} }} }}", ["item1"]),
        (f"SELECT (COUNT(*) AS ?n) {{ ?c :member ?x FILTER EXISTS {{ {TWO} }} }}", [str(MEMBERS)]),
        (
            "SELECT (COUNT(*) AS ?n) { ?c :member ?x FILTER EXISTS { ?c :member ?y FILTER(?x != ?y) } }",
            [str(MEMBERS)],
        ),
    ],
)
async def test_work_stops_when_the_answer_is_known(run, query, wanted):
    assert await run(query, MEMBERS**2 // 200) == wanted
