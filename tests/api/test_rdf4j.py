"""RDF4J's REST API, through rdflib's client where that has a call for it."""

import httpx
import pytest
from rdflib import BNode, Dataset, Graph, Literal, Namespace
from rdflib.contrib.rdf4j import RDF4JClient
from rdflib.contrib.rdf4j.exceptions import RepositoryNotFoundError, TransactionCommitError
from rdflib.graph import DATASET_DEFAULT_GRAPH_ID as DEFAULT

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:rdflib")

E = Namespace("http://example.org/")
REPOSITORY = "/repositories/atlas"
QUADS = f"""<{E.a}> <{E.p}> "two\\nlines"@en .
<{E.a}> <{E.p}> <{E.b}> <{E.g}> .
<{E.b}> <{E.p}> "1"^^<http://www.w3.org/2001/XMLSchema#integer> <{E.g}> .
<{E.a}> <{E.p}> <{E.b}> <{E["h,i"]}> .
"""
ONE = f"<{E.x}> <{E.y}> <{E.z}> .\n"
VALUES = "SELECT ?o { ?s ?p ?o }"


@pytest.fixture
def client(atlas):
    with RDF4JClient(atlas.url, auth=("anyone", "a secret")) as client:
        yield client


@pytest.fixture
def repository(client):
    repository = client.repositories.get("atlas")
    repository.upload(QUADS)
    return repository


def quads(dataset):
    return set(dataset.quads())


def test_there_is_one_repository(client, atlas):
    (listed,) = client.repositories.list()
    assert (client.protocol, listed.identifier, listed.uri) == (12, "atlas", atlas.url + REPOSITORY)
    with pytest.raises(RepositoryNotFoundError):
        client.repositories.get("another")


@pytest.mark.parametrize("graphs", [None, E.g, DEFAULT, [E["h,i"], DEFAULT], E.absent])
@pytest.mark.parametrize(
    "match",
    [(None, None, None), (E.a, None, None), (E.a, E.p, E.b), (None, None, Literal("two\nlines", "en"))],
)
def test_statements_are_read_counted_and_removed_by_a_match(repository, match, graphs):
    stored = quads(Dataset().parse(data=QUADS, format="nquads"))
    chosen = {
        each for each in stored if graphs is None or each[3] in (graphs if type(graphs) is list else [graphs])
    }
    matching = {each for each in chosen if all(t in (None, u) for t, u in zip(match, each, strict=False))}
    assert repository.size(graphs) == len(chosen)
    assert quads(repository.get(*match, graphs)) == matching
    repository.delete(*match, graphs)
    assert quads(repository.get()) == stored - matching


def test_documents_go_to_their_own_graphs_or_to_the_contexts(repository):
    assert repository.graph_names() == [E.g, E["h,i"]]
    assert len(repository.get(content_type="text/turtle")) == 3
    repository.overwrite(f"<x> <y> <z> . <{E.other}> {{ <x> <y> 1 }}", [E.g, DEFAULT], E, "application/trig")
    assert [repository.size(graph) for graph in (E.g, DEFAULT, E["h,i"], E.other)] == [2, 2, 1, 0]
    assert (E.x, E.y, E.z, E.g) in quads(repository.get())
    copy = repository.get()
    repository.overwrite(ONE)
    assert quads(repository.get()) == {(E.x, E.y, E.z, DEFAULT)}
    with pytest.raises(httpx.HTTPStatusError, match="400"):
        repository.overwrite(ONE + "not RDF\n")
    assert repository.size() == 1
    repository.overwrite(copy)
    assert quads(repository.get()) == quads(copy)


@pytest.mark.parametrize("name", [E.g, DEFAULT])
def test_graphs(repository, name):
    graphs, others = repository.graphs, repository.size() - repository.size(name)
    graphs.overwrite(name, ONE)
    graphs.add(name, Graph().add((BNode(), E.y, E.z)))
    assert len(graphs.get(name)) == 2
    for _ in range(2):
        graphs.clear(name)
    assert (len(graphs.get(name)), repository.size()) == (0, others)


def test_a_graph_may_be_named_by_its_url(atlas):
    atlas.send("PUT", f"{REPOSITORY}/rdf-graphs/mine", ONE).ok()
    assert atlas.rows("SELECT ?g { GRAPH ?g {} }") == [(f"<{atlas.url}{REPOSITORY}/rdf-graphs/mine>",)]


def test_the_default_graph_is_the_union_unless_the_request_says_otherwise(repository):
    assert len(repository.query(VALUES)) == 3
    assert len(repository.query(VALUES, **{"union-default-graph": "false"})) == 1
    assert len(repository.query(VALUES, **{"default-graph-uri": "null"})) == 1
    assert len(repository.query("CONSTRUCT WHERE { ?s ?p ?o }", limit=2, queryLn="SPARQL", timeout=0)) == 2
    ordered = "SELECT ?s { ?s ?p ?o } ORDER BY ?s"
    assert [row.s for row in repository.query(ordered, distinct="true", offset=1)] == [E.b]
    assert repository.query("ASK { ?s <p> ?o }", baseURI=str(E), **{"$s": E.b.n3()}).askAnswer
    repository.update(f"DELETE WHERE {{ <{E.a}> ?p ?o }}")
    assert repository.size() == 1


def test_an_update_takes_its_graphs_from_the_request(repository, atlas):
    moving = f"DELETE {{ ?s ?p <{E.b}> }} INSERT {{ ?s ?p <{E.c}> }} WHERE {{ ?s ?p <{E.b}> }}"
    graphs = {"remove-graph-uri": E.g, "insert-graph-uri": E.new}
    assert atlas.using("a secret").post(f"{REPOSITORY}/statements", update=moving, **graphs).status == 204
    found = {(o, g) for _, _, o, g in quads(repository.get(E.a)) if g != DEFAULT}
    assert found == {(E.b, E["h,i"]), (E.c, E.new)}


@pytest.mark.parametrize(
    "wrong",
    [{"context": ""}, {"context": E.g}, {"subj": '"a"'}, {"pred": "_:b"}, {"obj": ""}, {"graph": E.g}],
)
def test_a_wrong_match_removes_nothing(repository, atlas, wrong):
    atlas.using("a secret").send("DELETE", f"{REPOSITORY}/statements", **wrong).problem(400)
    assert repository.size() == 4


def test_namespaces(repository, atlas):
    namespaces = repository.namespaces
    for prefix, name in (("ex", "urn:old:"), ("ex", str(E)), ("é", "urn:e:"), ("ex", str(E))):
        namespaces.set(prefix, name)
    assert [(each.prefix, each.namespace) for each in namespaces.list()] == [("ex", str(E)), ("é", "urn:e:")]
    assert atlas.clients[2].get(f"{REPOSITORY}/namespaces/ex").text == str(E)
    atlas.using("another").send("PUT", f"{REPOSITORY}/namespaces/ex", "urn:mine:").problem(403)
    atlas.send("PUT", f"{REPOSITORY}/namespaces/1x", "urn:x:").problem(400)
    atlas.send("PUT", f"{REPOSITORY}/namespaces/x", "no IRI").problem(400)
    assert repository.size() == 4
    namespaces.remove("é")
    assert (namespaces.get("é"), namespaces.get("ex")) == (None, str(E))
    namespaces.clear()
    assert namespaces.list() == []


def test_a_transaction_sees_its_changes_and_commits_them_together(repository):
    with repository.transaction() as tx:
        tx.ping()
        tx.upload(ONE)
        tx.delete(f"<{E.a}> <{E.p}> <{E.b}> .\n")
        tx.update(f"INSERT {{ GRAPH <{E.new}> {{ ?s ?p 5 }} }} WHERE {{ ?s ?p <{E.z}> }}")
        seen = quads(tx.get())
        assert (tx.size(), tx.size(E.g), len(tx.query(VALUES)), len(seen)) == (4, 1, 4, 4)
        assert quads(repository.get()) == quads(Dataset().parse(data=QUADS, format="nquads"))
    assert quads(repository.get()) == seen and (E.x, E.y, Literal(5), E.new) in seen


def test_wildcards_in_a_transactions_removal(repository):
    anything = "<http://www.openrdf.org/schema/sesame#wildcard>"
    with repository.transaction() as tx:
        tx.delete(f"<{E.a}> {anything} {anything} <http://rdf4j.org/schema/rdf4j#nil> .\n")
        assert tx.size() == 3
        tx.delete(f"{anything} {anything} {anything} <{E.g}> .\n")
    assert quads(repository.get()) == {(E.a, E.p, E.b, E["h,i"])}


def test_a_rollback_leaves_nothing(repository):
    with pytest.raises(ZeroDivisionError), repository.transaction() as tx:
        tx.update("CLEAR ALL")
        tx.upload("".join(f"<a:s> <a:p> <a:{n}> .\n" for n in range(500)))
        assert tx.size() == 500
        raise ZeroDivisionError
    assert tx.is_closed and repository.size() == 4


def test_a_conflict_fails_the_commit_and_a_rollback_may_follow(repository):
    with pytest.raises(TransactionCommitError, match="409"), repository.transaction() as tx:
        repository.upload(ONE)
        assert tx.size() == 4
        tx.upload(f'<{E.size}> <{E.y}> "4" .\n')
    tx.rollback()
    assert repository.size() == 5
