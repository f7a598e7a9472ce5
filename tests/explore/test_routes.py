"""MashQL, suggestions and saved queries over HTTP, on three real nodes."""

import json
from pathlib import Path

import aiohttp
import pytest

import atlas
from atlas.rdf.terms import literal
from tests.explore.graphs import EX, ex, judge, n_quads, random_graph
from tests.support.nodes import network
from tests.support.waiting import until

QUADS = random_graph(3)
SAVED = "atlas://local/mashups/"


class Client:
    def __init__(self, session, nodes):
        self.session, self.nodes, self.turn = session, nodes, 0

    async def __call__(
        self, method, path, body=None, /, *, secret=None, accept="application/json", status=200, **params
    ):
        """Each request goes to the next node."""
        self.turn += 1
        headers = {"Accept": accept, **({"Authorization": f"Bearer {secret}"} if secret else {})}
        data = json.dumps({"prefixes": {"": EX}, **body}) if isinstance(body, dict) else body
        url = self.nodes[self.turn % len(self.nodes)].url + path
        async with self.session.request(method, url, data=data, headers=headers, params=params) as response:
            text = await response.text()
            assert response.status == status, text
            return json.loads(text) if "json" in response.content_type else text


@pytest.fixture
async def ask(tmp_path):
    async with network(tmp_path, 3, replicas=2) as nodes, aiohttp.ClientSession() as session:
        headers = {"Content-Type": "application/n-quads"}
        await session.post(
            nodes[0].url + "/publish", data=n_quads(QUADS), headers=headers, raise_for_status=True
        )
        yield Client(session, nodes)


def having(name, sources=(), **target):
    subject = {"variable": "S", "restrictions": [{"property": name, "object": target}]}
    return {"subject": subject, **({"from": list(sources)} if sources else {})}


async def test_queries_and_suggestions(ask):
    query, tsv = having(":age", filter={"moreThan": 2}), "text/tab-separated-values"
    expected = [row[0] for row in judge(QUADS, "SELECT DISTINCT ?S { ?S :age ?a FILTER(?a > 2) }")]
    sparql = await ask("POST", "/mashql/sparql", query)
    for body, params in ((query, {}), (query, {"lang": "mashql"}), (sparql, {"union-default-graph": "true"})):
        assert sorted((await ask("POST", "/query", body, accept=tsv, **params)).split()[1:]) == expected
    assert (await ask("POST", "/query", '{"subject":\n ?}', status=400))["line"] == 2
    assert (await ask("GET", "/mashql/schema.json"))["title"] == "MashQL query"

    where = "{ ?x a :A; (:p|:q) [ ?item ?o ] }"
    judged = judge(QUADS, f"SELECT ?item (STR(COUNT(DISTINCT ?x)) AS ?n) {where} GROUP BY ?item")

    async def summarised():
        reply = await ask("GET", "/suggest", what="properties", type=EX + "A", path=f"{EX}p|{EX}q")
        found = [(f"<{item['term']['value']}>", literal(str(item["count"]))) for item in reply["items"]]
        assert sorted(found, key=str) == judged
        return reply["from"] == "signature"

    await until(summarised, 60)
    (item,) = (await ask("GET", "/suggest", what="subjects", search="first cl"))["items"]
    assert (item["term"], item["label"]) == ({"type": "uri", "value": EX + "A"}, "First class")
    reply = await ask("GET", "/suggest", what="objects", subject=EX + "A", path="^*", graph=EX + "g1")
    assert reply["total"] == len(judge(QUADS, "SELECT DISTINCT ?x { ?x a :A }", {ex("g1")})) > 0
    for wrong in ({}, {"what": "verbs"}, {"what": "types", "path": "p"}, {"what": "types", "limit": "-1"}):
        await ask("GET", "/suggest", status=400, **wrong)


async def test_saved_queries_are_sources_that_refresh_and_refuse_cycles(ask):
    async def statements(name):
        return set((await ask("GET", f"/mashups/{name}", accept="application/n-triples")).splitlines())

    ages = set(n_quads(quad[:3] for quad in QUADS if quad[1] == ex("age")).splitlines())
    saved = await ask("PUT", "/mashups/ages", having(":age"), secret="mine", status=201)
    assert (saved["graph"], saved["statements"]) == (SAVED + "ages", len(ages))
    assert await statements("ages") == ages
    assert (await ask("GET", "/mashups/ages"))["subject"] == having(":age")["subject"]

    await ask(
        "PUT", "/mashups/named", having(":age", [SAVED + "ages"], filter={"equals": "Malta"}), status=201
    )
    assert await statements("named") == {line for line in ages if "Malta" in line} != set()
    refusal = await ask("PUT", "/mashups/ages", having(":age", [SAVED + "named"]), secret="mine", status=400)
    assert "ages reads named reads ages" in refusal["detail"]
    await ask("PUT", "/mashups/own", having(":age", [SAVED + "own"]), status=400)
    await ask("PUT", "/mashups/lost", having(":age", [SAVED + "absent"]), status=400)
    await ask("PUT", "/mashups/a%3Eb", having(":age"), status=400)

    # Neither its own earlier result nor the copy in `named` keeps a deleted statement alive.
    gone = "?s <http://example.org/age> 'Malta'"
    graphs = "".join(f"; DELETE WHERE {{ GRAPH {ex(graph)} {{ {gone} }} }}" for graph in ("g1", "g2"))
    await ask("POST", "/update", f"DELETE WHERE {{ {gone} }}{graphs}")
    for method, body in (("POST", None), ("PUT", having(":p")), ("DELETE", None)):
        await ask(method, "/mashups/ages", body, secret="theirs", status=403)
        await ask(method, "/mashups/ages", body, status=403)
    assert await statements("ages") == ages
    await ask("POST", "/mashups/ages", secret="mine")
    assert await statements("ages") == {line for line in ages if "Malta" not in line}
    assert (await ask("POST", "/mashups/named"))["statements"] == 0

    await ask.nodes[2].shards.leave()
    ask.nodes = ask.nodes[:2]
    assert [item["name"] for item in (await ask("GET", "/mashups"))["items"]] == ["ages", "named"]
    await ask("DELETE", "/mashups/ages", secret="mine", status=204)
    await ask("GET", "/mashups/ages", status=404)
    assert not (await ask("POST", "/query", f"ASK {{ GRAPH <{SAVED}ages> {{ ?s ?p ?o }} }}"))["boolean"]


def test_the_sdk_runs_the_example_in_the_manual(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "mashql.md").read_text()
    example = json.loads(manual.split("```json")[1].split("```")[0])
    with atlas.open(tmp_path) as store:
        store.publish(f"""@prefix : <{EX}> .
            :a a :Article; :title "Kept"; :published 2009; :author [ :country "Malta" ] .
            :b a :Article; :title "Gone"; :year 2009; :author [ :country "Malta" ]; :retracted true .""")
        assert [str(row.Title) for row in store.query(example)] == ["Kept"]
