"""Transactions that a client holds over HTTP: whose they are, and every way in which they end."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from atlas.engine.updates.claim_sink import ClaimSink
from atlas.limits import Limits
from atlas.server.requests import held_transactions
from tests.support.served import served
from tests.support.waiting import wait_for

BEGIN = "/repositories/atlas/transactions"
ANYTHING = "ASK { ?s ?p ?o }"
INSERT = "INSERT DATA { [] <a:p> 1 }"


def numbers(count):
    return "".join(f"<a:s{n}> <a:p> {n} .\n" for n in range(count))


class Held:
    def __init__(self, client):
        self.client = client
        reply = client.post(BEGIN)
        assert reply.status == 201, reply.body
        self.path = reply.headers["Location"].removeprefix(client.url)

    def __call__(self, action, body="", headers=None, through=None, **parameters):
        return (through or self.client).send("PUT", self.path, body, headers, action=action, **parameters)


def is_forgotten(network):
    return not any(node.engine.shards.transactions.open for node in network.nodes)


def test_it_reads_the_version_at_which_it_began(atlas):
    before = atlas.post("/update", INSERT).headers["Atlas-Version"]
    held = Held(atlas.clients[1])
    atlas.update(INSERT)
    for reply in (held("SIZE"), held("QUERY", ANYTHING), held("PING"), held("COMMIT")):
        assert reply.ok().headers["Atlas-Version"] == before
    assert is_forgotten(atlas)


def test_of_two_that_each_rely_on_the_others_data_one_commits(atlas):
    atlas.publish("<a:ann> <a:on> true . <a:bo> <a:on> true .")
    both = Held(atlas.clients[0]), Held(atlas.clients[1])
    for held, name in zip(both, ("ann", "bo"), strict=True):
        assert held("SIZE").text == "2"
        held("UPDATE", f"DELETE DATA {{ <a:{name}> <a:on> true }}").ok()
    both[0]("COMMIT").ok()
    for _ in range(2):
        refusal = both[1]("COMMIT")
        assert (refusal.status, refusal.json["title"]) == (409, "Conflict")
    assert atlas.rows("SELECT ?s { ?s ?p ?o }") == [("<a:bo>",)] and is_forgotten(atlas)


def test_writes_and_the_commit_are_applied_once(atlas):
    held, key = Held(atlas), {"Idempotency-Key": "one"}
    for _ in range(2):
        assert held("UPDATE", INSERT, key).json["inserted"] == 1
    versions = {held("COMMIT", "", key, client).ok().headers["Atlas-Version"] for client in atlas.clients * 2}
    assert len(versions) == len(atlas.rows("SELECT * { ?s ?p ?o }")) == 1
    held("COMMIT", "", key, atlas.clients[1].using("another")).problem(404)
    atlas.send("DELETE", held.path).problem(404)


def test_once_another_node_has_said_that_it_did_not_commit_it_never_does(atlas):
    held = Held(atlas)
    held("ADD", numbers(300)).ok()
    for client in (atlas.clients[1], atlas.clients[2], atlas):
        assert "may be run again" in held("COMMIT", through=client).problem(404)
    assert not atlas.ask(ANYTHING) and is_forgotten(atlas)


def test_a_refused_request_ends_it_only_if_it_had_written(atlas):
    atlas.using("ann").publish("<a:s> <a:p> <a:ann> .")
    held, refused = Held(atlas), "DELETE DATA { <a:s> <a:p> <a:ann> }"
    held("UPDATE", INSERT).ok()
    held("UPDATE", refused).problem(403)
    held("ADD", "not RDF").problem(400)
    held("QUERY", ANYTHING, at=1).problem(400)
    held("SHOUT").problem(400)
    assert held("SIZE").text == "2"
    held("UPDATE", f"{INSERT} ; {refused}").problem(403)
    for action in ("SIZE", "COMMIT"):
        assert "begun to write" in held(action).problem(404)
    assert len(atlas.rows("SELECT * { ?s ?p ?o }")) == 1 and is_forgotten(atlas)


def test_a_request_that_is_cut_off_after_writing_ends_it(atlas, monkeypatch):
    reached = []

    async def hang(*_):
        reached.append(True)
        await asyncio.sleep(60)

    held, connection = Held(atlas), atlas.connect()
    monkeypatch.setattr(ClaimSink, "clear", hang)
    connection.request("PUT", f"{held.path}?action=UPDATE", f"{INSERT} ; CLEAR NAMED")
    wait_for(lambda: reached)
    connection.close()
    assert "cut off" in held("COMMIT").problem(404)
    assert not atlas.ask(ANYTHING)


def test_its_requests_take_turns(atlas):
    atlas.publish("<a:s> <a:p> 0 .")
    held = Held(atlas)
    increment = "DELETE { ?s ?p ?n } INSERT { ?s ?p ?m } WHERE { ?s ?p ?n BIND(?n + 1 AS ?m) }"
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: held("UPDATE", increment).ok(), range(12)))
    held("COMMIT").ok()
    assert atlas.rows("SELECT (STR(?o) AS ?n) { ?s ?p ?o }") == [('"12"',)]


def test_an_idle_one_ends(atlas, monkeypatch):
    held = Held(atlas)
    held("ADD", numbers(300)).ok()
    monkeypatch.setattr(held_transactions, "IDLE_SECONDS", 0.05)
    assert held("PING").text == "50"
    wait_for(lambda: is_forgotten(atlas))
    assert "idle" in held("COMMIT").problem(404)
    assert not atlas.ask(ANYTHING)


def test_a_busy_one_ends_at_its_greatest_age(tmp_path):
    with served(tmp_path, limits=Limits(max_transaction_seconds=1)) as network:
        queried, pinged, uploading = (Held(network) for _ in range(3))
        queried("UPDATE", INSERT).ok()
        with closing(network.connect()) as connection:
            connection.request("PUT", f"{uploading.path}?action=ADD", "<a:s>", {"Content-Length": "99"})
            wait_for(lambda: {queried("SIZE").status, pinged("PING").status} == {404}, 20)
            reply = connection.getresponse()
            assert reply.status == 404 and b"--max-transaction-seconds" in reply.read()
        for held in (queried, pinged, uploading):
            assert "open for 1 seconds, which is --max-transaction-seconds" in held("COMMIT").problem(404)
        assert is_forgotten(network) and not network.ask(ANYTHING)


def test_access_limits_and_shutdown(tmp_path):
    (tmp_path / "publishers").write_text("ann\nbo\n")
    limits = Limits(max_transactions=2, max_transaction_size=10)
    with served(tmp_path, publishers=tmp_path / "publishers", limits=limits) as network:
        ann, bo = network.using("ann"), network.using("bo")
        reading = Held(network)
        assert "--max-transactions" in network.post(BEGIN).problem(503)
        reading("UPDATE", INSERT).problem(401)
        reading("QUERY", ANYTHING).ok()
        held = Held(ann)
        ann.post(BEGIN).problem(503)
        assert ann.get("/status").json["transactions"] == 2
        for action in ("SIZE", "PING", "COMMIT", "ROLLBACK"):
            for stranger in (bo, network):
                held(action, through=stranger).problem(403)
        held("ADD", numbers(10)).ok()
        assert "--max-transaction-size" in held("UPDATE", INSERT).problem(413)
        assert ann.send("DELETE", held.path).status == 204
        Held(bo)("ADD", numbers(3)).ok()
        assert ann.publish(numbers(11))["statements"] == 11
    assert is_forgotten(network)


@pytest.mark.parametrize("name", ["x", "1-" + "0" * 32, "9" * 18 + "-" + "0" * 32])
def test_an_unknown_one(atlas, name):
    for action in ("SIZE", "PING", "ROLLBACK", "COMMIT"):
        assert atlas.send("PUT", f"{BEGIN}/{name}", action=action).status in (404, 410)


def test_a_graph_that_is_named_the_wrong_way_is_refused(atlas):
    atlas.publish(statement := "<a:s> <a:p> 1 .", graph="a:g")
    held = Held(atlas)
    assert "context=" in held("DELETE", statement, graph="a:h").problem(400)
    assert "IRI or blank node" in held("ADD", statement, context="<<( <a:s> <a:p> <a:o> )>>").problem(400)
    held("COMMIT")
    assert atlas.ask("ASK { GRAPH <a:g> { ?s ?p ?o } }")
