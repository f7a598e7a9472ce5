"""The tools that people already have work unchanged."""

import json
import shutil
import subprocess

import pytest
import SPARQLWrapper as wrapper
from rdflib import Dataset, Graph, Literal, Namespace
from rdflib.plugins.stores.sparqlstore import SPARQLUpdateStore

EX = Namespace("http://example.org/")

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:rdflib", "ignore::DeprecationWarning:SPARQLWrapper"
)


def store(atlas, **options):
    return SPARQLUpdateStore(atlas.url + "/sparql", atlas.url + "/sparql", **options)


@pytest.mark.parametrize("method", ["GET", "POST", "POST_FORM"])
def test_rdflib_graph(atlas, method):
    graph = Graph(store(atlas, method=method, auth=("anyone", "rdflib's secret")), identifier=EX.g)
    statements = {
        (EX.a, EX.p, Literal('żółw "🐢"\n', lang="pl")),
        (EX.a, EX.q, Literal(7)),
        (EX.b, EX.p, EX.a),
    }
    for statement in statements:
        graph.add(statement)
    assert set(graph) == statements
    assert len(graph) == 3
    assert set(graph.query("CONSTRUCT WHERE { ?s ?p ?o }").graph) == statements
    assert [row.o for row in graph.query("SELECT ?o { ?s ?p ?o }", initBindings={"s": EX.b})] == [EX.a]
    atlas.post("/update", "CLEAR ALL").problem(403)
    graph.remove((EX.a, None, None))
    graph.update("INSERT { ?o ?p ?s } WHERE { ?s ?p ?o }")
    assert set(graph) == {(EX.b, EX.p, EX.a), (EX.a, EX.p, EX.b)}


def test_rdflib_dataset(atlas):
    dataset = Dataset(store(atlas))
    dataset.add((EX.a, EX.p, Literal("default")))
    named = dataset.graph(EX.g)
    named.add((EX.a, EX.p, Literal("named")))
    assert atlas.rows("SELECT ?o { ?s ?p ?o }") == [('"default"',)]
    assert atlas.rows("SELECT ?g { GRAPH ?g {} }") == [("<http://example.org/g>",)]
    assert EX.g in {graph.identifier for graph in dataset.graphs()}
    assert list(dataset.default_graph.objects()) == [Literal("default")]
    assert [row.o for row in dataset.query("SELECT ?o { ?s ?p ?o }")] == [Literal("default")]
    assert [row.o for row in dataset.query("SELECT ?o { GRAPH ?g { ?s ?p ?o } }")] == [Literal("named")]
    dataset.update("INSERT { ?s ?p 1 } WHERE { ?s ?p ?o }")
    assert len(dataset.default_graph) == 2
    dataset.remove_graph(named)
    dataset.default_graph.remove((None, None, None))
    assert not atlas.ask("ASK { ?s ?p ?o }", **{"union-default-graph": "true"})


def test_sparqlwrapper(atlas):
    def run(text, format=wrapper.JSON, method=wrapper.GET):
        client = wrapper.SPARQLWrapper(atlas.url + "/sparql", returnFormat=format)
        client.setCredentials("anyone", "wrapper's secret")
        client.setMethod(method)
        client.setQuery(text)
        return client.queryAndConvert()

    run('INSERT DATA { <http://example.org/a> <http://example.org/p> "1+1" }', method=wrapper.POST)
    select = "SELECT ?o { ?s ?p ?o }"
    assert run(select)["results"]["bindings"] == [{"o": {"type": "literal", "value": "1+1"}}]
    assert run(select, wrapper.XML).getElementsByTagName("literal")[0].firstChild.data == "1+1"
    assert run(select, wrapper.CSV, wrapper.POST) == b"o\r\n1+1\r\n"
    assert run("ASK { ?s ?p ?o }")["boolean"] is True
    for format in (wrapper.XML, wrapper.JSONLD):
        assert set(run("CONSTRUCT WHERE { ?s ?p ?o }", format).objects()) == {Literal("1+1")}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_curl(atlas, tmp_path):
    def curl(path, *arguments):
        command = ["curl", "-sS", "--fail", "--noproxy", "*", "--compressed", *arguments, atlas.url + path]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    document = tmp_path / "DATA.TTL"
    document.write_text("@prefix : <http://example.org/> .\n" + "".join(f":s :p {n} .\n" for n in range(300)))
    assert json.loads(curl("/publish", "--data-binary", f"@{document}")) == {"statements": 300, "skipped": []}
    assert json.loads(curl("/publish?graph=urn:form", "-F", f"file=@{document}"))["statements"] == 300
    assert json.loads(curl("/store?graph=urn:put", "-T", str(document)))["statements"] == 300
    count = "SELECT (COUNT(*) + 0 AS ?n) { ?s ?p ?o FILTER (?o > 9 && ?o != 20) }"
    as_csv = ("-H", "Accept: text/csv")
    assert curl("/query", "-d", count, *as_csv) == "n\n289\n"
    assert curl("/sparql", "--data-urlencode", f"query={count}", *as_csv) == "n\n289\n"
    assert curl("/query?graph=urn:put", "-G", "--data-urlencode", f"query={count}", *as_csv) == "n\n289\n"
    assert json.loads(curl("/update", "-u", ":s3", "-d", "DELETE WHERE { ?s ?p ?o }"))["removed"] == 300
    assert curl("/store?graph=urn:form", "-H", "Accept: application/n-triples").count("\n") == 300
