"""A request takes effect wholly or not at all, as if it ran alone."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from atlas.engine.updates.claim_sink import ClaimSink
from atlas.errors import DiskFull
from atlas.rdf.reading import ReadOptions, lines
from atlas.server.api.routes import publish
from atlas.shards.transactions import Transaction
from tests.support.waiting import wait_for

TURTLE, TRIG = {"Content-Type": "text/turtle"}, {"Content-Type": "application/trig"}
NQUADS = {"Content-Type": "application/n-quads"}
G = {"graph": "a:g"}
MASHUP = json.dumps({"subject": {"restrictions": [{"property": "a:p", "object": {"variable": "O"}}]}})


def numbered(count, mark="old"):
    return "".join(f'<a:s{n}> <a:p> "{mark}" .\n' for n in range(count))


def everything(client):
    return sorted(client.get("/store", {"Accept": NQUADS["Content-Type"]}).ok().text.splitlines())


def at_once(atlas, work, clients=4):
    with ThreadPoolExecutor(clients) as pool:
        return list(pool.map(lambda number: work(atlas.clients[number % 3], number), range(clients)))


@pytest.fixture
def writes(monkeypatch):
    """The size of each write that a transaction has taken."""
    sizes, write = [], Transaction.write

    async def noting(transaction, claims):
        await write(transaction, claims)
        sizes.append(len(claims))

    monkeypatch.setattr(Transaction, "write", noting)
    return sizes


def test_a_client_that_hangs_up_during_a_put_changes_nothing(atlas, monkeypatch):
    atlas.publish(numbered(300), **G)
    before, change, stored = everything(atlas), ClaimSink.change, threading.Event()

    async def change_and_wait(writer, **changes):
        await change(writer, **changes)
        stored.set()
        await asyncio.sleep(60)

    monkeypatch.setattr(ClaimSink, "change", change_and_wait)
    connection = atlas.connect()
    connection.request("PUT", "/store?graph=a:g", numbered(300, "new"), TURTLE)
    assert stored.wait(60)
    assert everything(atlas.clients[1]) == before
    connection.close()
    wait_for(lambda: not atlas.nodes[0].engine.shards.transactions.open)
    assert everything(atlas.clients[2]) == before


def test_reads_during_puts_see_one_whole_graph(atlas):
    atlas.publish(numbered(300), **G)
    done = threading.Event()

    def work(client, number):
        if number == 0:
            for round in range(6):
                client.send("PUT", "/store", numbered(300, round), TURTLE, **G).ok()
            done.set()
        while not done.is_set():
            rows = client.rows("SELECT ?o { ?s ?p ?o }", **G)
            assert (len(rows), len(set(rows))) == (300, 1)

    at_once(atlas, work, 3)


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("DROP GRAPH <a:g> ; LOAD <http://127.0.0.1:1/missing> INTO GRAPH <a:g>", 403),
        ("DROP GRAPH <a:g> ; COPY <a:absent> TO <a:g>", 400),
        ("DROP GRAPH <a:g> ; DELETE DATA { <a:x> a <a:Guarded> }", 403),
    ],
)
def test_a_failed_operation_takes_back_those_before_it(atlas, writes, text, status):
    atlas.publish(numbered(300), **G)
    atlas.using("ann").publish("<a:x> a <a:Guarded> .")
    before = everything(atlas)
    writes.clear()
    atlas.clients[1].post("/update", text).problem(status)
    assert writes and everything(atlas) == before


def test_a_rul_replacement_that_fails_has_removed_nothing(atlas, writes, monkeypatch):
    async def no_room(*_):
        raise DiskFull("no room")

    atlas.publish(numbered(300))
    before = everything(atlas)
    writes.clear()
    monkeypatch.setattr(ClaimSink, "_insert", no_room)
    atlas.post("/update", 'replace &<a:p>(S, O <- "new") from {S}&<a:p>{O}').problem(503)
    assert writes == [300] and everything(atlas) == before


def test_no_increment_is_lost(atlas):
    atlas.publish("<a:s> <a:p> 0 .")
    increment = "DELETE { ?s ?p ?n } INSERT { ?s ?p ?m } WHERE { ?s ?p ?n BIND(?n + 1 AS ?m) }"
    at_once(atlas, lambda client, _: [client.update(increment) for _ in range(25)])
    assert atlas.rows("SELECT (STR(?o) AS ?n) { ?s ?p ?o }") == [('"100"',)]


def test_insert_if_absent_has_one_winner(atlas):
    def claim(seat, client, number):
        free = f"FILTER NOT EXISTS {{ <a:seat{seat}> <a:p> ?anyone }}"
        return client.update(f"INSERT {{ <a:seat{seat}> <a:p> {number} }} WHERE {{ {free} }}")["inserted"]

    assert [sum(at_once(atlas, partial(claim, seat), 6)) for seat in range(5)] == [1] * 5
    assert len(everything(atlas)) == 5


@pytest.mark.parametrize(("method", "path"), [("POST", "/publish"), ("PUT", "/store")])
def test_a_document_that_is_bad_after_several_batches_stores_nothing(
    atlas, writes, monkeypatch, method, path
):
    atlas.publish(numbered(3), **G)
    before = everything(atlas)
    monkeypatch.setattr(publish, "ReadOptions", partial(ReadOptions, batch_statements=100))
    monkeypatch.setattr(lines, "CHUNK_SIZE", 1 << 16)
    writes.clear()
    atlas.send(method, path, numbered(3_000, "long " * 80) + "not RDF", NQUADS, **G).problem(400)
    assert len(writes) > 2 and everything(atlas) == before


def test_a_restore_that_fails_late_stores_nothing(atlas, monkeypatch):
    operator = atlas.using(atlas.nodes[0].network_key)
    atlas.publish(numbered(1_000))
    dump, write = operator.get("/dump").body, Transaction.write
    atlas.emptied()
    for damaged in (dump[:-20], dump[:-60] + bytes([dump[-60] ^ 1]) + dump[-59:]):
        operator.post("/restore", damaged).problem(400)

    async def fill_the_disk(transaction, claims):
        await write(transaction, claims)
        if transaction.size > 500:
            raise DiskFull("no room")

    monkeypatch.setattr(Transaction, "write", fill_the_disk)
    operator.post("/restore", dump).problem(503)
    assert everything(atlas) == []


def test_a_mashup_that_cannot_be_saved_keeps_its_earlier_result(atlas, monkeypatch):
    def saved():
        return sorted(atlas.get("/mashups/kept").ok().text.splitlines()), atlas.get("/mashups").json

    async def refuse_insertions(writer, remove=None, insert=None):
        report = await change(writer, remove, insert)
        if insert:
            raise DiskFull("no room")
        return report

    atlas.publish(numbered(3))
    atlas.send("PUT", "/mashups/kept", MASHUP).ok()
    before, change = saved(), ClaimSink.change
    atlas.publish(numbered(3, "new"))
    with monkeypatch.context() as patched:
        patched.setattr(ClaimSink, "change", refuse_insertions)
        atlas.post("/mashups/kept").problem(503)
    assert saved() == before
    atlas.send("DELETE", "/mashups/kept").ok()


def test_etags(atlas):
    def put(client, mark, **conditions):
        headers = {name.replace("_", "-"): tag for name, tag in conditions.items()}
        return client.send("PUT", "/store", numbered(2, mark), TURTLE | headers, **G)

    put(atlas, "first", If_Match="*").problem(412)
    tag = put(atlas, "first", If_None_Match="*").ok().headers["ETag"]
    put(atlas, "second", If_None_Match="*").problem(412)
    atlas.publish(numbered(2), graph="a:other")
    assert {client.send("HEAD", "/store", **G).headers["ETag"] for client in atlas.clients} == {tag}
    assert atlas.get("/store", {"If-None-Match": tag}, **G).status == 304

    replies = at_once(atlas, lambda client, number: put(client, number, If_Match=tag))
    assert sorted(reply.status for reply in replies) == [200, 412, 412, 412]
    for method in ("POST", "DELETE"):
        atlas.send(method, "/store", numbered(1), {**TURTLE, "If-Match": tag}, **G).problem(412)
    current = atlas.get("/store", {"If-None-Match": tag}, **G).headers["ETag"]
    assert [reply.headers["ETag"] for reply in replies if reply.status == 200] == [current]
    whole = {"If-Match": atlas.get("/store").headers["ETag"]}
    atlas.send("DELETE", "/store", None, {"If-Match": f"{tag}, {current}"}, **G).ok()
    atlas.send("PUT", "/store", "", NQUADS | whole).problem(412)


def test_a_put_of_one_graph_refuses_statements_of_another(atlas):
    atlas.publish(numbered(2), **G)
    before = everything(atlas)
    assert "<a:h>" in atlas.send("PUT", "/store", "<a:h> { <a:a> <a:p> 3 }", TRIG, **G).problem(400)
    assert everything(atlas) == before


def test_a_put_with_no_graph_replaces_the_dataset_under_the_rule_of_secrets(atlas):
    atlas.using("ann").publish(numbered(2), **G)
    before, document = everything(atlas), "<a:s> <a:p> <a:o> .\n<a:s> <a:p> <a:o> <a:h> .\n"
    atlas.using("bo").send("PUT", "/store", document, NQUADS).problem(403)
    atlas.using("ann").send("PUT", "/store", numbered(1), TURTLE).problem(400)
    assert everything(atlas) == before
    atlas.using("ann").send("PUT", "/store", document, NQUADS).ok()
    assert everything(atlas) == document.splitlines()


def test_the_graph_store_protocol_at_sparql(atlas):
    assert atlas.send("PUT", "/sparql", numbered(1), TURTLE, **G).status == 201
    atlas.post("/sparql", numbered(2), TURTLE, **G).ok()
    atlas.post("/sparql", numbered(3), TURTLE).ok()
    atlas.post("/sparql", "<a:h> { <a:s> <a:p> 1 }", TRIG).ok()
    accept = {"Accept": "application/n-triples"}
    named = [G, {"default": ""}, {"graph": "a:h"}]
    assert [len(atlas.get("/sparql", accept, **each).text.splitlines()) for each in named] == [2, 3, 1]
    atlas.send("HEAD", "/sparql", **G).ok()
    atlas.send("DELETE", "/sparql", **G).ok()
    atlas.get("/sparql", **G).problem(404)


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("CLEAR DEFAULT", {"": "default", "<a:h>": "h"}),
        ("COPY DEFAULT TO <a:h>", {"": "default", "<a:g>": "g", "<a:h>": "g"}),
        ("MOVE DEFAULT TO <a:h>", {"": "default", "<a:h>": "g"}),
        ("MOVE <a:h> TO DEFAULT", {"": "default", "<a:g>": "h"}),
    ],
)
def test_default_means_the_graph_of_the_request(atlas, text, left):
    atlas.publish('<a:s> <a:p> "default" . <a:g> { <a:s> <a:p> "g" } <a:h> { <a:s> <a:p> "h" }')
    atlas.update(text, **G)
    rows = atlas.rows("SELECT ?g ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }")
    assert rows == [(graph, f'"{mark}"') for graph, mark in left.items()]
