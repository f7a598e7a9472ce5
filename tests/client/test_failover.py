"""Several URLs: work goes on when a node fails, and nothing is done twice."""

import socket
import threading
from contextlib import contextmanager, suppress
from select import select

import pytest
from rdflib import Literal

import atlas
from atlas.client import failover
from tests.support.clients import connect_awaiting
from tests.support.processes import Cluster, free_port
from tests.support.served import served

INCREMENT = "DELETE { ?s ?p ?n } INSERT { ?s ?p ?m } WHERE { ?s ?p ?n BIND(?n + 1 AS ?m) }"
VALUES = "SELECT ?o { ?s ?p ?o }"


@contextmanager
def unreliable(url, path, keep=0):
    """A way to the node that delivers requests that mention `path`, but only `keep` bytes of each reply."""
    listener = socket.create_server(("127.0.0.1", 0))

    def relay(client):
        cutting, left = False, keep
        node = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))
        with suppress(OSError), client, node:
            while data := (side := select([client, node], [], [])[0][0]).recv(1 << 16):
                if side is client:
                    cutting = cutting or path.encode() in data
                    node.sendall(data)
                    continue
                client.sendall(data[:left] if cutting else data)
                if cutting and (left := left - len(data)) <= 0:
                    return

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=relay, args=[listener.accept()[0]], daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    with listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


def test_a_publish_whose_reply_is_lost_makes_its_blank_nodes_once(url, graph, connect):
    with unreliable(url, "/publish") as first, connect(first, url) as store:
        assert store.publish("_:n <a:p> [ <a:q> (1) ] .", graph=graph).statements == 4
        assert len(store.query(VALUES, graph=graph)) == 4


@pytest.mark.parametrize("idempotent", [False, True])
def test_an_update_whose_reply_is_lost_is_applied_once(url, graph, connect, idempotent):
    with unreliable(url, "/update") as first, connect(first, url) as store:
        store.publish("<a:s> <a:p> 0 .", graph=graph)
        assert store.update(f"WITH <{graph}> {INCREMENT}", idempotent=idempotent) == atlas.Updated(1, 1, 0)
        assert list(store.query(VALUES, graph=graph)) == [(Literal(1),)]


def test_a_write_that_no_node_confirms_is_said_to_be_in_doubt(url, graph, connect):
    with unreliable(url, "/update") as only, connect(only) as store:
        store.publish("<a:s> <a:p> 0 .", graph=graph)
        with pytest.raises(atlas.Unreachable, match="may or may not"):
            store.update(f"WITH <{graph}> {INCREMENT}")
        assert list(store.query(VALUES, graph=graph)) == [(Literal(1),)]


def test_a_commit_whose_reply_is_lost_is_asked_about_again(url, graph, connect):
    with unreliable(url, "action=COMMIT") as first, connect(first, url) as store:
        with store.transaction() as tx:
            tx.update("INSERT DATA { [] <a:p> 1 }", graph=graph)
        assert len(store.query(VALUES, graph=graph, at=tx.version)) == 1
        assert not store.query(VALUES, graph=graph, at=tx.version - 1)
    with unreliable(url, "action=COMMIT") as only, connect(only) as store:
        with pytest.raises(atlas.WriteInDoubt, match="may or may not"), store.transaction() as tx:
            tx.update("INSERT DATA { [] <a:p> 2 }", graph=graph)
        assert len(store.query(VALUES, graph=graph)) == 2


def test_a_transaction_whose_write_is_unconfirmed_is_not_committed(tmp_path, graph, connect):
    # The transaction stays open until it expires, so it must not be on the node that the tests share.
    with (
        served(tmp_path) as node,
        unreliable(node.url, "action=UPDATE") as first,
        connect(first, node.url) as store,
    ):
        with pytest.raises(atlas.TransactionLost, match="run again"), store.transaction() as tx:
            tx.publish("<a:s> <a:p> 1 .", graph=graph)
            with pytest.raises(atlas.TransactionLost):
                tx.update("INSERT DATA { <a:s> <a:p> 2 }", graph=graph)
        assert not store.query(VALUES, graph=graph)


@pytest.mark.parametrize("rows", [100, 2_000], ids=["sized", "chunked"])
def test_a_cut_answer_never_looks_whole(url, connect, rows):
    text = f"SELECT * {{ VALUES ?n {{ {' '.join(map(str, range(rows)))} }} }}"
    with unreliable(url, "/query", keep=2_000) as first:
        with connect(first) as store, pytest.raises(atlas.Unreachable):
            store.query(text)
        with connect(first, url) as store:
            assert len(store.query(text)) == rows


def test_a_cut_dump_leaves_the_last_one_in_place(url, graph, connect, tmp_path):
    (backup := tmp_path / "backup").write_text("the last one")
    with unreliable(url, "/dump", keep=600) as first, connect(first) as store:
        store.publish("".join(f"<a:s> <a:p> {n} ." for n in range(500)), graph=graph)
        with pytest.raises(atlas.Unreachable):
            store.dump(backup)
    assert list(tmp_path.iterdir()) == [backup] and backup.read_text() == "the last one"


def test_an_update_passes_over_dead_and_silent_nodes(url, graph, connect, monkeypatch):
    monkeypatch.setattr(failover, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(failover, "HASTY_SECONDS", 1.0)
    dead = f"http://127.0.0.1:{free_port()}"
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        connect(dead, f"127.0.0.1:{silent.getsockname()[1]}", url) as store,
    ):
        assert store.update("INSERT DATA { [] <a:p> 1 }", graph=graph).inserted == 1
    with connect(dead) as store, pytest.raises(atlas.Unreachable, match=f"no node answers at {dead}"):
        store.status()


def test_slow_work_is_not_taken_for_a_frozen_node(url, graph, connect, monkeypatch):
    monkeypatch.setattr(failover, "SILENCE_SECONDS", 0.01)
    with connect(url) as store:
        assert (
            store.publish("".join(f"<a:s> <a:p> {n} ." for n in range(10_000)), graph=graph).statements
            == 10_000
        )


def test_subscriptions_and_queries_outlive_a_frozen_node(tmp_path):
    with (
        Cluster(tmp_path, 3) as cluster,
        atlas.connect(cluster.urls) as blocking,
        connect_awaiting(cluster.urls) as awaiting,
    ):
        blocking.publish("<a:s> <a:p> 1, 2 .")
        subscriptions = [blocking.subscribe(VALUES), awaiting.subscribe(VALUES)]
        assert [len(next(changes).rows) for changes in subscriptions] == [2, 2]
        cluster.nodes[0].freeze()
        blocking.update("DELETE DATA { <a:s> <a:p> 1 } ; INSERT DATA { <a:s> <a:p> 3 }")
        for changes in subscriptions:
            missed = [next(changes), next(changes)]
            assert [(change.kind, [row.o.toPython() for row in change.rows]) for change in missed] == [
                ("removed", [1]),
                ("added", [3]),
            ]
        assert len(awaiting.query(VALUES)) == 2
