"""What a subscriber is told, and when."""

import asyncio
from itertools import permutations

import pytest

from atlas.engine.network_source import NetworkSource
from atlas.engine.subscriptions.manager import SubscriptionManager
from atlas.limits import Limits
from tests.subscriptions.listening import NAMESPACE, PREFIX, Listener, clients
from tests.support.waiting import until

BIG_MACHINES = {
    "sparql": PREFIX + "SELECT ?s { ?s :runsOn ?m . ?m :cores ?n FILTER(?n >= 16) }",
    "tpql": PREFIX + "?s : (?s, :runsOn, ?m) AND (?m, :cores, ?n) AND (?n >= 16)",
    "rql": "select S from {S}e:runsOn{M}.e:cores{N} where N >= 16" + NAMESPACE,
}


@pytest.fixture
def managers(monkeypatch):
    made, make = [], SubscriptionManager.__init__
    monkeypatch.setattr(
        SubscriptionManager,
        "__init__",
        lambda manager, *arguments: made.append(manager) or make(manager, *arguments),
    )
    return made


async def test_answers_come_and_go_once_in_every_language(tmp_path):
    async with clients(tmp_path, 4, shard_bits=4) as (nodes, client):
        a, b, c, d = (node.url for node in nodes)
        await client.update(a, "INSERT DATA { :s0 :runsOn :m0 . :m0 :cores 64 }")
        listeners = [
            await client.listen(url, text) for url, text in zip((b, c, d), BIG_MACHINES.values(), strict=True)
        ]

        async def expect(*services):
            for listener in listeners:
                await listener.reaches((service,) for service in services)

        await expect("s0")
        await asyncio.gather(
            client.update(a, "INSERT DATA { :m1 :cores 16 . :small :cores 2 }"),
            client.update(b, "INSERT DATA { :s1 :runsOn :m1, :m0 . :s2 :runsOn :small }"),
        )
        await expect("s0", "s1")
        await client.update(c, "DELETE DATA { :m0 :cores 64 }")
        await expect("s1")  # which has another derivation
        await client.update(d, "INSERT DATA { :m1 :cores 16 }", secret="second owner")
        await client.update(d, "DELETE DATA { :m1 :cores 16 }")  # still claimed
        await client.update(
            a, "DELETE { :small :cores ?n } INSERT { :small :cores 32 } WHERE { :small :cores ?n }"
        )
        await expect("s1", "s2")
        await client.update(a, "DELETE DATA { :m1 :cores 16 }", secret="second owner")
        await expect("s2")
        for listener in listeners:
            assert listener.events == [
                ("added", {("s1",)}),
                ("removed", {("s0",)}),
                ("added", {("s2",)}),
                ("removed", {("s1",)}),
            ]


async def test_every_route_of_writing_is_seen(tmp_path):
    async with clients(tmp_path, 2, replicas=1, shard_bits=2) as ([one, two], client):
        listener = await client.listen(one.url, PREFIX + "?s : (?s, :p, ?o)")
        turtle, graph = {"Content-Type": "text/turtle"}, {"graph": "http://example.org/g"}

        async def send(method, path, body, expected, **request):
            async with client.session.request(method, two.url + path, data=body, **request) as response:
                assert response.ok, await response.text()
            await listener.reaches((name,) for name in expected)

        await send("POST", "/publish", PREFIX + ":a :p 1 .", "a", headers=turtle)
        await send("PUT", "/store", PREFIX + ":b :p 1 .", "ab", headers=turtle, params=graph)
        await send("PUT", "/store", PREFIX + ":c :p 1 .", "ac", headers=turtle, params=graph)
        await send("POST", "/update", "insert e:p(&http://example.org/d, 1)" + NAMESPACE, "acd")
        await send("DELETE", "/store", None, "ad", params=graph)
        async with client.session.get(two.url + "/dump") as response:
            dump = await response.read()
        await send("POST", "/sparql", {"update": "CLEAR ALL"}, "")
    async with clients(tmp_path / "other", 1) as ([two], client):
        listener = await client.listen(two.url, PREFIX + "?s : (?s, :p, ?o)")
        await send("POST", "/restore", dump, "ad")


@pytest.mark.parametrize("size", [3, 2000])
async def test_each_commit_arrives_whole_and_in_order(tmp_path, size):
    """The larger commits are too large for the log to list their statements."""
    async with clients(tmp_path, 4, shard_bits=3) as (nodes, client):
        listener = await client.listen(nodes[1].url, PREFIX + "SELECT ?s ?n { ?s :in :box ; :round ?n }")
        expected, members = [], [f"s{at}" for at in range(size)]
        for number in range(4):
            added = " ".join(f":{name} :in :box ; :round {number} ." for name in members)
            await client.update(
                nodes[number].url, f"DELETE WHERE {{ ?s :round ?n }}; INSERT DATA {{ {added} }}"
            )
            expected += [("removed", expected[-1][1])] if expected else []
            expected.append(("added", {(name, str(number)) for name in members}))
        await listener.reaches(expected[-1][1])
        assert listener.events == expected


async def test_a_change_runs_a_chain_from_its_bindings_and_other_writes_run_nothing(tmp_path, monkeypatch):
    async with clients(tmp_path, 1) as ([node], client):
        services = " ".join(f":s{at} :runsOn :m{at} . :m{at} :cores 32 ." for at in range(50))
        await client.update(node.url, f"INSERT DATA {{ {services} }}")
        listener = await client.listen(node.url, BIG_MACHINES["sparql"])
        blocked = await client.listen(node.url, PREFIX + "SELECT ?s { ?s :runsOn ?m ; :owner :nobody }")
        seeds, match = [], NetworkSource.match

        def watched(reader, *arguments, seed=None, **options):
            seeds.append(seed and len(seed))
            return match(reader, *arguments, seed=seed, **options)

        monkeypatch.setattr(NetworkSource, "match", watched)
        await client.update(node.url, "INSERT DATA { :m1 :colour :red . :tiny :cores 2 }")
        await client.update(node.url, "INSERT DATA { :new :runsOn :m7 }")
        await until(lambda: listener.events)
        assert (listener.events, seeds) == ([("added", {("new",)})], [1])
        await client.update(node.url, "INSERT DATA { :new :owner :nobody }")
        await blocked.reaches({("new",)})


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
async def test_the_statements_of_an_answer_may_arrive_in_any_order(tmp_path, order):
    statements = [":s :runsOn :m", ":m :cores 32", ":s :name 'blast'"]
    async with clients(tmp_path, 1, shard_bits=2) as ([node], client):
        query = (
            "?s : (?s, :runsOn, ?m) AND (?m, :cores, ?n) AND (?s, :name, ?t) AND (?n > 16) AND (?t LIKE 'b*')"
        )
        listener = await client.listen(node.url, PREFIX + query)
        for at in order:
            await client.update(node.url, f"INSERT DATA {{ :other{at} :name 'no' ; :cores 16 }}")
            await client.update(node.url, f"INSERT DATA {{ {statements[at]} }}")
            await asyncio.sleep(0.02)
        await listener.reaches({("s",)})
        await client.update(node.url, f"DELETE DATA {{ {statements[order[0]]} }}")
        await listener.reaches(())


async def test_subscriptions_follow_the_schema(tmp_path):
    async with clients(tmp_path, 3, replicas=1, shard_bits=3) as ([one, two, three], client):
        await client.update(one.url, "INSERT DATA { :a a :Service . :b a :Soap . :c :calls :d }")
        rql = await client.listen(two.url, "select X from Service{X}")
        rdfs = await client.listen(three.url, PREFIX + "SELECT ?x { ?x a :Service }", inference="rdfs")
        for change, stated, entailed in [
            ("INSERT DATA { :Soap rdfs:subClassOf :Service }", "ab", "ab"),
            ("INSERT DATA { :e a :Soap . :calls rdfs:range :Soap }", "abe", "abde"),
            ("INSERT DATA { :kindOf rdfs:subPropertyOf rdfs:subClassOf . :f a :Rest }", "abe", "abde"),
            ("INSERT DATA { :Rest :kindOf :Service }", "abef", "abdef"),
            ("DELETE DATA { :Soap rdfs:subClassOf :Service }", "af", "af"),
        ]:
            await client.update(one.url, change)
            await rql.reaches(map(tuple, stated))
            await rdfs.reaches(map(tuple, entailed))


async def test_other_forms_are_refused_by_name(tmp_path):
    async with clients(tmp_path, 1) as ([node], client):
        for text, name in [
            ("ASK { ?s ?p ?o }", "ASK"),
            ("CONSTRUCT WHERE { ?s ?p ?o }", "CONSTRUCT"),
            ("DESCRIBE <urn:a>", "DESCRIBE"),
            ("SELECT (COUNT(*) AS ?n) { ?s ?p ?o }", "aggregate"),
            ("SELECT * { ?s ?p ?o } LIMIT 3", "LIMIT"),
            ("SELECT * { ?s ?p ?o } ORDER BY ?s", "ORDER BY"),
            ("SELECT * { ?s ?p ?o OPTIONAL { ?o ?q ?r } }", "OPTIONAL"),
            ("SELECT * { ?s ?p ?o MINUS { ?o ?q ?r } }", "MINUS"),
            ("SELECT * { ?s ?p ?o FILTER NOT EXISTS { ?o ?q ?r } }", "NOT EXISTS"),
            ("SELECT * { ?s <urn:p>+ ?o }", "property path"),
            ("SELECT * { ?s ?p ?o FILTER(?o < NOW()) }", "NOW()"),
            ("SELECT * { GRAPH ?g {} }", "GRAPH"),
            ("count(select X from {X}&urn:p {Y})", "aggregate"),
            ("SELECT * { ?s ?p }", "line"),
        ]:
            async with await client.subscribe(node.url, text) as response:
                assert (response.status, name in await response.text()) == (400, True), text


async def test_a_bare_rql_aggregate_or_condition_is_refused_with_a_remedy_that_works(tmp_path):
    async with clients(tmp_path, 1) as ([node], client):
        await client.update(node.url, "INSERT DATA { :a a :Book }")
        listeners = []
        for text in ("count(Book)", "count(Book) > 1"):
            async with await client.subscribe(node.url, text) as response:
                detail = (await response.json(content_type=None))["detail"]
            assert response.status == 400 and "select N from (count(Book)){N}" in detail
            listeners.append(await client.listen(node.url, f"select N from ({text}){{N}}"))
        await client.update(node.url, "INSERT DATA { :b a :Book }")
        for listener, value in zip(listeners, ("2", "true"), strict=True):
            await listener.reaches([(value,)])


async def test_the_limit_holds_and_a_vanished_subscriber_is_cleaned_up(tmp_path, managers):
    async with clients(tmp_path, 2, replicas=1, shard_bits=2, limits=Limits(max_subscriptions=2)) as (
        nodes,
        client,
    ):
        listeners = [await client.listen(nodes[0].url, f"?s : (?s, <urn:p{at}>, ?o)") for at in range(2)]
        assert [manager.watch_count for manager in managers] == [2, 0]
        async with await client.subscribe(nodes[0].url, "?s : (?s, ?p, ?o)") as refused:
            assert (refused.status, "--max-subscriptions is 2" in await refused.text()) == (413, True)
        for listener in listeners:
            listener.close()
        await until(lambda: not any(len(manager) or manager.watch_count for manager in managers))
        await client.listen(nodes[0].url, "?s : (?s, ?p, ?o)")


async def test_a_subscriber_is_told_when_its_node_stops(tmp_path):
    async with clients(tmp_path, 2, replicas=1, shard_bits=2) as (nodes, client):
        listener = await client.listen(nodes[0].url, "?s : (?s, ?p, ?o)")
        await nodes.pop(0).stop()
        await listener.task
        assert listener.error["status"] == 503


async def test_a_slow_subscriber_is_told_and_dropped(tmp_path, managers, monkeypatch):
    monkeypatch.setattr("atlas.engine.subscriptions.outbox.MAX_BACKLOG", 1 << 20)
    async with clients(tmp_path, 1) as ([node], client):
        response = await client.subscribe(
            node.url, PREFIX + "SELECT ?n ?text { :log :entry ?n . :log :text ?text }"
        )
        response.connection.transport.pause_reading()
        await client.update(node.url, f"INSERT DATA {{ :log :text '{'x' * (1 << 19)}' }}")
        sent = 0
        while managers[0].watch_count:
            await client.update(node.url, f"INSERT DATA {{ :log :entry {sent} }}")
            await asyncio.sleep(0.02)
            sent += 1
        response.connection.transport.resume_reading()
        listener = Listener(response)
        await listener.task
        assert "too slow" in listener.error["detail"]
        numbers = sorted(int(number) for number, _ in listener.rows)
        assert numbers == list(range(len(numbers))) and len(numbers) < sent
