"""Transactions and versions in the SDKs."""

import json
import pickle
import random
import time
from datetime import datetime

import pytest
from rdflib import Literal

import atlas
import atlas.aio
from atlas.client import calls
from atlas.client.subscription import EventReader
from atlas.shards.transactions import Transaction
from tests.support.clients import Awaiting
from tests.support.served import served

VALUES = "SELECT ?o { ?s ?p ?o } ORDER BY ?o"
INCREMENT = "DELETE { ?s ?p ?n } INSERT { ?s ?p ?m } WHERE { ?s ?p ?n BIND(?n + 1 AS ?m) }"


def values(reader, graph=None, **options):
    return [row.o.toPython() for row in reader.query(VALUES, graph=graph, **options)]


def test_leaving_commits_and_an_exception_rolls_back(url, graph, connect):
    with connect(url) as store:
        with store.transaction() as tx:
            began = tx.version
            assert tx.publish("<a:s> <a:p> 1 .", graph=graph).statements == 1
            assert tx.update(INCREMENT, graph=graph, parameters={"n": 1}) == atlas.Updated(1, 1, 0)
            assert (values(tx, graph), values(store, graph)) == ([2], [])
            assert not tx.query("ASK { <a:s> <a:p> 2 }") and tx.query(VALUES).version == began
            with pytest.raises(atlas.BadQuery):
                tx.update("INSERT nonsense")
        assert values(store, graph) == [2] and store.query(VALUES).version == tx.version > began
        with pytest.raises(atlas.TransactionEnded):
            tx.query(VALUES)

        with pytest.raises(KeyError), store.transaction() as tx:
            tx.update(INCREMENT, graph=graph)
            raise KeyError
        with store.transaction() as tx:
            tx.update(INCREMENT, graph=graph)
            tx.rollback()
        assert values(store, graph) == [2] and store.status()["transactions"] == 0


def test_a_conflict_is_raised_on_leaving_unless_it_has_only_read(url, graph, connect):
    with connect(url) as store:
        store.publish("<a:s> <a:p> 0 .", graph=graph)
        with pytest.raises(atlas.Conflict), store.transaction() as tx:
            tx.update(INCREMENT, graph=graph)
            store.update(INCREMENT, graph=graph)
        with store.transaction() as tx:
            store.update(INCREMENT, graph=graph)
            assert values(tx, graph) == [1]
        assert values(store, graph) == [2] and store.status()["transactions"] == 0


def test_results_have_versions_and_reads_take_them(url, graph, connect, tmp_path):
    with connect(url) as store:
        old = store.publish("<a:s> <a:p> <a:old> .", graph=graph).version
        time.sleep(0.01)
        then = datetime.now()
        time.sleep(0.01)
        new = store.update(f"CLEAR GRAPH <{graph}>").version
        results = [
            store.query(VALUES, graph=graph, at=then),
            store.paths("a:s", "a:old", graph=graph, at=old),
            store.subgraph("a:s", "a:old", graph=graph, at=old),
            store.neighbours("a:s", graph=graph, at=old),
        ]
        assert [len(result) for result in results] == [1] * 4
        results += [store.explain(VALUES, at=old), store.sources(at=old), store.dump(tmp_path / "d", at=old)]
        assert {pickle.loads(pickle.dumps(result)).version for result in results} == {old}
        assert len(list(store.iter_paths("a:s", "a:old", graph=graph, at=old))) == 1
        assert store.query(VALUES).version == new > old


@pytest.mark.parametrize("open", [atlas.open, lambda *a, **k: Awaiting(atlas.aio.open(*a, **k))])
def test_an_embedded_store(open, tmp_path):
    with open(tmp_path / "data", keep_history=0) as store:
        with store.transaction() as tx:
            tx.publish("<a:s> <a:p> 1 .")
        store.dump(tmp_path / "backup")
        store.update(INCREMENT)
        with pytest.raises(atlas.VersionGone):
            store.query(VALUES, at=tx.version)
        assert store.restore(tmp_path / "backup").version == store.query(VALUES).version
        assert store.verify()["unrepaired"] == {}
        assert values(store) == [1, 2]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with served(tmp_path_factory.mktemp("held"), 3, replicas=1, shard_bits=3, keep_history=0) as running:
        yield running


@pytest.mark.parametrize("seed", range(3))
def test_a_transaction_sees_what_its_requests_would_make_one_by_one(network, seed):
    chance, subclass = random.Random(seed), "<http://www.w3.org/2000/01/rdf-schema#subClassOf>"

    def statement():
        s, o = (f"<a:{chance.randrange(6)}>" for _ in "so")
        return f"{s} {chance.choice(['a', '<a:p>', '<a:p>', subclass])} {o} ."

    def write():
        many = " ".join(f"<a:many{n}> <a:q> {chance.randrange(9)} ." for n in range(250))
        return chance.choice(
            [
                f"INSERT DATA {{ {statement()} {statement()} GRAPH <a:g> {{ {statement()} }} }}",
                f"INSERT DATA {{ {statement()} {many} }}",
                f"DELETE WHERE {{ <a:{chance.randrange(6)}> ?p ?o }}",
                "DELETE { ?s <a:p> ?o } INSERT { ?o <a:p> ?s } WHERE { ?s <a:p> ?o }",
                "DELETE { ?s <a:q> ?n } WHERE { ?s <a:q> ?n FILTER(?n > 3) }",
                chance.choice(["ADD SILENT <a:g> TO DEFAULT", "COPY DEFAULT TO <a:g>", "CLEAR DEFAULT"]),
            ]
        )

    def answers(reader):
        queries = [
            ("SELECT * { ?s a ?c }", {"inference": "rdfs"}),
            ("SELECT * { ?a <a:p> ?b . ?b ?p ?c }", {"algorithm": "sbv"}),
            ("SELECT * { <a:1> <a:p>* ?o }", {"union_default_graph": True}),
            ("SELECT (COUNT(*) AS ?n) { ?s <a:q> ?v FILTER(?v > 2) }", {}),
            ("SELECT ?g (COUNT(*) AS ?n) { GRAPH ?g { ?s ?p ?o } } GROUP BY ?g", {}),
        ]
        return [sorted(reader.query(text, **options)) for text, options in queries]

    with atlas.connect(network.emptied().url) as store:
        store.publish(" ".join(statement() for _ in range(12)))
        before, steps = answers(store), []
        with store.transaction() as tx:
            for text in (write() for _ in range(6)):
                steps.append((text, tx.update(text), answers(tx)))
            if seed == 0:  # it waits for the history to pass
                store.compact()
            assert (answers(store), answers(tx)) == (before, steps[-1][2])
            tx.rollback()
        for text, report, seen in steps:
            assert (store.update(text), answers(store)) == (report, seen), text


def test_a_commit_that_is_refused_says_why(network, monkeypatch):
    async def no_room(*_):
        raise atlas.DiskFull("no room")

    with atlas.connect(node.url for node in network.emptied().nodes) as store:
        with monkeypatch.context() as patched:
            patched.setattr(Transaction, "_submit", no_room)
            with pytest.raises(atlas.DiskFull), store.transaction() as tx:
                tx.publish("<a:s> <a:p> 1 .")
        assert values(store) == []


def test_losing_a_node_loses_only_its_transactions(tmp_path):
    with served(tmp_path, 3, shard_bits=2) as network, atlas.connect(n.url for n in network.nodes) as store:
        store.publish("<a:s> <a:p> 0 .")
        alone = atlas.connect(network.url)
        going_on, committing, reading, unaided = (each.transaction() for each in (store, store, store, alone))
        for tx in (going_on, committing, unaided):
            tx.update(INCREMENT)
        network.run(network.nodes[0].stop())
        for step in (lambda: going_on.query(VALUES), going_on.commit, committing.commit, unaided.commit):
            with pytest.raises(atlas.TransactionLost, match="may be run again"):
                step()
        reading.commit()
        store.update(INCREMENT)
        with store.transaction() as tx:
            tx.update(INCREMENT)
        assert values(store) == [2]


def test_a_subscriber_is_told_when_a_commit_is_whole(url, graph, connect):
    with connect(url) as store:
        first = store.publish("<a:s> <a:p> 0 .", graph=graph).version
        changes = store.subscribe("SELECT ?o { ?s ?p ?o }", graph=graph)
        seen = [next(changes)]
        second = store.update(INCREMENT, graph=graph).version
        seen += [next(changes), next(changes)]
    assert [(each.kind, each.version, each.rows.version, each.complete) for each in seen] == [
        ("snapshot", first, first, True),
        ("removed", second, second, False),
        ("added", second, second, True),
    ]


def test_a_broken_connection_never_splits_a_commit():
    def told(kind, value, version, complete=True):
        bindings = [{"o": {"type": "literal", "value": value}}]
        data = {
            "version": version,
            "complete": complete,
            "head": {"vars": ["o"]},
            "results": {"bindings": bindings},
        }
        changes = follower.feed(f"event: {kind}\ndata: {json.dumps(data)}\n\n".encode())
        return [(each.kind, each.rows[0].o, each.version, each.complete) for each in changes]

    follower = EventReader(calls.subscribe(VALUES, at=1))
    told("snapshot", "a", 1)
    assert told("removed", "a", 2, complete=False) == []
    follower.lost(atlas.Unreachable("gone"))
    assert "at=" not in follower.request.target
    assert told("snapshot", "c", 3) == [("removed", Literal("a"), 3, False), ("added", Literal("c"), 3, True)]
