"""Every answer has a version, earlier ones can be read, and a repeated write is applied once."""

import json
import time
from datetime import UTC, datetime

import pytest

from tests.support.served import served
from tests.support.waiting import wait_for
from tests.support.websites import website

REPOSITORY = "/repositories/atlas"
TURTLE = {"Content-Type": "text/turtle"}
PREFIXES = "@prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> . "
OLD = (
    PREFIXES
    + """<a:x> <a:p> <a:y> ; a <a:C> . <a:C> rdfs:subClassOf <a:D> .
    <a:g> { <a:y> <a:p> <a:z> } <a:h> { <a:z> <a:p> <a:end> }"""
)
NEW = (
    PREFIXES
    + """<a:x> <a:q> <a:w> . <a:v> a <a:C> ; <a:p> <a:x> . <a:C> rdfs:subClassOf <a:E> .
    <a:g> { <a:w> <a:p> <a:end>, <a:u> } <a:i> { <a:x> <a:p> <a:end> }"""
)
MASHUP = json.dumps({"subject": {"restrictions": [{"property": "a:p", "object": {"variable": "O"}}]}})
JOIN = "SELECT * { ?a <a:p> ?b . ?b <a:p> ?c } ORDER BY ?a ?b ?c"
ENDS = {"from": "a:x", "to": "a:end"}

READS = [
    *(
        ("/query", {"query": JOIN, "algorithm": each, "union-default-graph": 1})
        for each in ("auto", "qc", "sbv")
    ),
    ("/query", {"query": "SELECT ?s { ?s a <a:D> }", "inference": "rdfs"}),
    ("/query", {"query": "select X from &<a:C>{X}"}),
    ("/query", {"query": "SELECT * { <a:x> <a:p>+ ?o }"}),
    ("/query", {"query": "DESCRIBE <a:x>"}),
    ("/query", {"query": MASHUP}),
    ("/sparql", {"query": "ASK { <a:x> <a:p> <a:y> }"}),
    ("/sparql", {"graph": "a:g"}),
    *(("/paths", {**ENDS, "algorithm": each}) for each in ("auto", "bibfs", "dfs", "borders")),
    ("/neighbours", {"resource": "a:x"}),
    ("/suggest", {"what": "properties"}),
    ("/suggest", {"what": "objects", "type": "a:C", "path": "a:p"}),
    ("/store", {"graph": "a:g"}),
    ("/store", {}),
    ("/mashups", {}),
    ("/mashups/saved", {}),
    ("/sources", {}),
    (REPOSITORY, {"query": JOIN}),
    *((f"{REPOSITORY}/{name}", {}) for name in ("statements", "size", "contexts", "namespaces")),
    (f"{REPOSITORY}/rdf-graphs/service", {"graph": "a:g"}),
]


@pytest.fixture(scope="module")
def site():
    with website() as site:
        site.documents["/one.ttl"] = "[] <a:loaded> 1 ."
        yield site


@pytest.fixture(scope="module")
def network(tmp_path_factory, site):
    settings = {"replicas": 1, "shard_bits": 3, "allow_fetch": (site.url + "/",)}
    with served(tmp_path_factory.mktemp("versions"), 3, **settings) as running:
        yield running


def version(reply):
    return int(reply.ok().headers["Atlas-Version"])


def content(reply):
    """Without what a list of suggestions was made from, which depends on the node's caches."""
    return sorted(reply.ok().body.partition(b', "from": "')[0].splitlines())


def replace_all(client, document):
    return client.send("PUT", "/store", document, {"Content-Type": "application/trig"})


def test_every_read_has_a_version_and_can_be_repeated_at_it(network, site, tmp_path):
    first, second, third = network.emptied().clients
    replace_all(first, OLD).ok()
    old = version(first.send("PUT", "/mashups/saved", MASHUP))
    answers = [second.get(path, **given) for path, given in READS]
    assert {version(reply) for reply in answers} == {old}
    time.sleep(0.01)
    then = datetime.now(UTC).isoformat()
    time.sleep(0.01)

    replace_all(first, NEW).ok()
    first.send("PUT", "/mashups/saved", MASHUP).ok()
    first.post("/sources", url=f"{site.url}/one.ttl").ok()
    new = version(first.send("PUT", f"{REPOSITORY}/namespaces/a", "a:"))
    for (path, given), answer in zip(READS, answers, strict=True):
        # The second node has cached what it derived from each version, and the third has not.
        for client, at in ((second, old), (third, then)):
            latest, earlier = client.get(path, **given), client.get(path, at=at, **given)
            assert (version(latest), version(earlier)) == (new, old), (path, given)
            assert content(earlier) == content(answer) != content(latest), (path, given)
            assert content(client.get(path, **given)) == content(latest), (path, given)

    dump = third.get("/dump", at=old)
    with served(tmp_path) as restored:
        restored.post("/restore", dump.body).ok()
        assert content(restored.get("/store")) == content(first.get("/store", at=version(dump)))
    assert version(dump) == old


def test_a_subscription_may_begin_at_an_earlier_version(network):
    old = version(network.emptied().post("/publish", "<a:s> <a:p> <a:old> ."))
    new = version(network.post("/update", "DELETE WHERE { ?s ?p ?o } ; INSERT DATA { <a:s> <a:p> <a:new> }"))
    connection = network.clients[1].connect()
    connection.request("GET", f"/subscribe?query=SELECT+?o+%7B?s+?p+?o%7D&at={old}")
    response = connection.getresponse()
    lines = (line for line in response if line.startswith(b"data:"))
    events = [json.loads(next(lines)[5:]) for _ in range(3)]
    connection.close()
    assert int(response.headers["Atlas-Version"]) == old
    assert [(e["version"], e["complete"], e["results"]["bindings"][0]["o"]["value"]) for e in events] == [
        (old, True, "a:old"),
        (new, False, "a:old"),
        (new, True, "a:new"),
    ]


def test_a_version_that_cannot_be_read(tmp_path):
    with served(tmp_path, keep_history=0.2) as atlas:
        old = version(replace_all(atlas, OLD))
        new = version(replace_all(atlas, NEW))
        wait_for(lambda: atlas.get("/store", at=old).status == 410)
        for path, given in [*READS, ("/dump", {}), ("/subscribe", {"query": "SELECT * { ?s ?p ?o }"})]:
            refusal = atlas.get(path, at=old, **given)
            assert (refusal.status, refusal.json["title"]) == (410, "VersionGone"), path
        assert version(atlas.get("/store", at=new)) == new
        atlas.get("/store", at="2001-01-01T00:00:00Z").problem(410)
        assert "no version" in atlas.get("/store", at=new + 100).problem(400)
        atlas.get("/store", at="yesterday").problem(400)
        atlas.post("/update", "CLEAR ALL", at=new).problem(400)


def test_every_write_has_a_version_and_is_applied_once_through_any_node(network, site):
    blank, update, url = "[] <a:p> 1 .", "INSERT DATA { [] <a:p> 1 }", f"{site.url}/one.ttl"
    network.emptied().publish(blank)
    as_update = {"Content-Type": "application/sparql-update"}
    writes = [
        ("POST", "/restore", network.get("/dump").body, {}),
        ("POST", "/publish", blank, {}),
        ("POST", "/publish?graph=a:g&group=ours", blank, {}),
        ("POST", "/update", update, {}),
        ("POST", "/update", f"LOAD <{url}>", {}),
        ("POST", "/update", "INSERT &<a:C>(&<a:x>)", {}),
        ("POST", "/update", "MOVE <a:g> TO <a:h>", {}),
        ("POST", "/sparql", update, as_update),
        ("POST", "/sparql?graph=a:g", blank, TURTLE),
        ("POST", "/store", blank, TURTLE),
        ("POST", "/store?graph=a:new", blank, TURTLE),
        ("PUT", "/store?graph=a:put", blank, {**TURTLE, "If-None-Match": "*"}),
        ("DELETE", "/store?graph=a:put", None, {}),
        ("PUT", "/mashups/once", MASHUP, {}),
        ("POST", "/mashups/once", None, {}),
        ("DELETE", "/mashups/once", None, {}),
        ("POST", f"/sources?url={url}", None, {}),
        ("DELETE", f"/sources?url={url}", None, {}),
        ("POST", f"{REPOSITORY}/statements", blank, TURTLE),
        ("POST", f"{REPOSITORY}/statements", update, as_update),
        ("PUT", f"{REPOSITORY}/statements?context=null", blank, TURTLE),
        ("DELETE", f"{REPOSITORY}/statements?pred=%3Ca:p%3E", None, {}),
        ("PUT", f"{REPOSITORY}/rdf-graphs/service?graph=a:g", blank, TURTLE),
        ("DELETE", f"{REPOSITORY}/rdf-graphs/service?graph=a:g", None, {}),
        ("PUT", f"{REPOSITORY}/namespaces/once", "a:", {}),
        ("DELETE", f"{REPOSITORY}/namespaces", None, {}),
    ]

    def send(client, number):
        method, path, body, headers = writes[number]
        reply = client.send(method, path, body, {**headers, "Idempotency-Key": f"write {number}"})
        return version(reply), reply.status, reply.body, reply.headers["Location"]

    replies = []
    for number, write in enumerate(writes):
        before = version(network.get("/store"))
        replies.append(send(network, number))
        assert before < replies[-1][0] == version(network.clients[2].get("/store")), write
        assert send(network.clients[1], number) == replies[-1], write
    assert [send(network.clients[2], number) for number in range(len(writes))] == replies
    assert version(network.get("/store")) == replies[-1][0]


def test_a_key_does_not_hide_another_request(network):
    key, count = {"Idempotency-Key": "reused"}, "SELECT * { ?s ?p ?o }"
    network.emptied()
    for client, value in ((network, 1), (network, 2), (network, 2)):
        client.post("/update", f"INSERT DATA {{ [] <a:p> {value} }}", key).ok()
    network.using("ann").post("/update", "INSERT DATA { [] <a:p> 2 }", key).ok()
    assert len(network.rows(count)) == 3
    network.using("ann").update("CLEAR ALL")
