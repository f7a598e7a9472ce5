"""What is asked of the network: the point of the rewrites, and of passing demands down."""

import pytest

from atlas.algebra.query import Call, Pattern, Var
from atlas.errors import DeadlineExceeded, LimitExceeded
from atlas.limits import Budget

MANY = 1_500
DATA = "".join(f":s{n} :p :o{n} ; :n {n} . :o{n} :q {n} ." for n in range(MANY))


@pytest.fixture
def watched(store):
    """A store, and a list of each conjunction that it is asked to match with the number of rows given."""
    data, calls = store(DATA), []
    match = data.source().match

    async def recorded(conjunction, scope, **demands):
        rows = await match(conjunction, scope, **demands)
        calls.append((conjunction, len(rows)))
        return rows

    data.source().match = recorded
    return data, calls


@pytest.mark.parametrize(
    "pattern",
    [
        "?s :p ?o",
        "?s :p ?o OPTIONAL { ?o :q ?n }",
        "?s :p ?o MINUS { ?o :q 5 }",
        "?s :p ?o FILTER EXISTS { ?o :q ?n }",
        "?s :n ?n BIND(?n * 2 AS ?m) FILTER(?m > 5)",
        "{ ?s :p ?o } UNION { ?s :q ?o }",
        "?s :p ?o { ?o :q ?n } UNION { ?o :r ?n }",
        "VALUES ?p { :p :q } ?s ?p ?o",
        "?s :p|:q ?o",
        "?s :p* ?o",
        "{ SELECT DISTINCT ?s { ?s :p ?o } }",
    ],
)
async def test_a_limit_does_not_read_everything(watched, pattern):
    data, calls = watched
    assert len(await data.select(f"SELECT * {{ {pattern} }} LIMIT 5")) == 5
    assert await data.ask(f"ASK {{ {pattern} }}")
    assert sum(rows for _, rows in calls) < MANY / 3


async def test_a_limit_reads_on_until_it_has_enough(store):
    query = f"SELECT ?m {{ ?s :n ?n BIND(?n + 1 AS ?m) FILTER(?m > {MANY - 2}) }} LIMIT 3"
    assert await store(DATA).select(query) == [str(MANY - 1), str(MANY)]


@pytest.mark.parametrize(
    "pattern",
    [
        ":s1 :p ?o OPTIONAL { ?o :q ?n }",
        ":s1 :p ?o MINUS { ?o :q ?n FILTER(?n > 1) }",
        ":s1 :p ?o FILTER EXISTS { ?o :q ?n }",
        "?s :p ?o VALUES ?s { :s1 }",
        "?o :q ?n . :s1 :p+ ?o",
        "?s :n 1 ; :p+ ?o . ?o :q ?n",
        "?s :p+ ?o FILTER(?s = :s1)",
        "?s :p ?o FILTER(?s = :s1 || ?s = :none)",
        ":s1 :p ?o { SELECT ?o (MAX(?n) AS ?m) { ?o :q ?n } GROUP BY ?o }",
    ],
)
async def test_known_values_narrow_what_is_read(watched, pattern):
    data, calls = watched
    assert len(await data.select(f"SELECT * {{ {pattern} }}")) == 1
    assert max(rows for _, rows in calls) == 1


async def test_a_seed_too_large_to_send_still_narrows_the_answer(store):
    hub = "".join(f":hub :p :m{n} . :m{n} :q :e{n} . :x{n} :p :y{n} . :x{n} :r :z{n} ." for n in range(150))
    data = store(hub + "".join(f":e{n} :q :f{n} . :u{n} :q :v{n} . :u{n} :q :w{n} ." for n in range(150)))
    assert (await data.ask("DESCRIBE ?m { :hub :p ?m }")).frame.height == 150
    data = store(hub + "".join(f":e{n % 150} :q :f{n} ." for n in range(1_500)))
    assert len(await data.select("SELECT ?x { :hub (:p|:q)+ ?x } LIMIT 400")) == 400


async def test_exists_is_asked_once_for_all_rows(watched):
    data, calls = watched
    assert (
        len(await data.select("SELECT ?s { ?s :n ?n FILTER EXISTS { ?s :p/:q ?m FILTER(?m = ?n) } }")) == MANY
    )
    assert len(calls) == 2


async def test_groups_become_one_conjunction_with_its_constants_and_constraints(watched):
    data, calls = watched
    assert await data.select("SELECT ?s ?n { { ?s :p ?o } { ?o :q ?n } FILTER(?s = :s7 && ?n > 5) }") == [
        "s7 7"
    ]
    ((conjunction, _),) = calls
    assert Pattern("<urn:x:s7>", "<urn:x:p>", Var("o")) in conjunction.patterns
    assert [test.function for test in conjunction.constraints if isinstance(test, Call)] == [">"]


async def test_counting_is_left_to_the_source(store):
    data = store(DATA)
    count, asked = data.source().count, []
    data.source().count = lambda *arguments: asked.append(arguments[2]) or count(*arguments)
    assert await data.select("SELECT (COUNT(?s) AS ?c) { ?s ?p ?o } GROUP BY ?p") == [str(MANY)] * 3
    assert asked == [("p",)]


async def test_a_long_chain_is_not_walked_a_link_a_request(store):
    data = store("".join(f":s{n} :p :s{n + 1} ." for n in range(MANY)))
    match, calls = data.source().match, []
    data.source().match = lambda *arguments, **demands: calls.append(1) or match(*arguments, **demands)
    assert len(await data.select("SELECT ?x { :s0 :p* ?x }")) == MANY + 1
    assert len(calls) < 20
    calls.clear()
    assert len(await data.select("SELECT ?x { :s0 :p+ ?x } LIMIT 3")) == len(calls) == 3


@pytest.mark.parametrize(
    "pattern",
    [
        "?a :p ?b OPTIONAL { ?c :q ?d }",
        "?a :p|:q ?b . ?c :p|:q ?d",
        "?a (:n/^:q/^:p|:p/:q/^:n|:hub|^:hub)+ ?b",
    ],
)
async def test_a_table_past_the_memory_limit_is_refused_unmade(store, pattern):
    hub = "".join(f":s{n} :hub :hub ." for n in range(MANY))
    with pytest.raises(LimitExceeded, match="--max-query-memory"):
        await store(DATA + hub, Budget(600, 10_000_000)).ask(f"SELECT * {{ {pattern} }}")


async def test_work_stops_at_the_deadline(store):
    with pytest.raises(DeadlineExceeded):
        await store(DATA, Budget(-1)).ask("SELECT * { ?s :p+ ?o }")
